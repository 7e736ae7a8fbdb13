"""What `jaxvol forecast` found, and its answers in words for the page and the terminal."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol.forecast.har import HARFit
from jaxvol.forecast.harcjn.model import HARCJNFit
from jaxvol.forecast.likelihood.garch import GARCHFit
from jaxvol.forecast.pooled.results import PooledHARFit
from jaxvol.forecast.risk.daily import Past
from jaxvol.forecast.risk.ends import per_year
from jaxvol.forecast.risk.evaluation import evaluate_risk
from jaxvol.reading.findings import first_of
from jaxvol.report.layout.checks import SIGNIFICANCE, Check, of_warnings, p_text

ForecastingFit = PooledHARFit | HARFit | HARCJNFit | GARCHFit

# The chance of a fall beyond the value at risk, and the probability of the band.
RISK, LEVEL = 0.01, 0.9
_ASSETS_NAMED = 5


class Outlook(NamedTuple):
    """A model's forecasts and their tests. Tables of many assets are indexed by asset first.

    Attributes:
        pasts: Each asset's days.
        unit: The log return that 1 in the data's units stands for. The tables are in those units.
        forecast: By horizon, the mean daily `variance` of what the model forecasts.
        risk: By horizon, the table of `risk_forecast`; None if the model gives none.
        has_backtest: Whether the variance was tested out of sample.
        record: By origin, each next day's `value_at_risk` and `return`, out of sample.
    """

    label: str
    fit: ForecastingFit
    pasts: Sequence[Past]
    unit: float
    forecast: pd.DataFrame
    risk: pd.DataFrame | None
    has_backtest: bool
    record: pd.DataFrame | None

    @property
    def is_panel(self) -> bool:
        return self.forecast.index.nlevels > 1

    @property
    def is_whole_day(self) -> bool:
        """Whether `forecast` holds the night."""
        return self.pasts[0].is_whole_day

    def annualised(self, variance: pd.Series, asset: int = 0) -> pd.Series:
        """Turn an asset's daily variances into volatility in percent a year."""
        yearly = variance.where(variance >= 0) * per_year(self.pasts[asset].asset)
        return 100 * self.unit * np.sqrt(yearly)

    def percent(self) -> pd.DataFrame | None:
        """Return `risk` in percent, without its variance."""
        return None if self.risk is None else 100 * self.unit * self.risk.drop(columns="variance")

    def about(self) -> str:
        """Say what was fitted to what."""
        days = [past.asset.days for past in self.pasts]
        first = min(days, key=lambda own: own.labels[0]).name_day(0)
        last = max(days, key=lambda own: own.labels[-1]).name_day(-1)
        size = f"{len(days):,} assets" if self.is_panel else f"{len(days[0]):,} days"
        return f"{self.label} on {size}, {first} to {last}."

    def headline(self) -> str:
        """Say what is expected of the next day."""
        if (risk := self.percent()) is None:
            return "The model gives no volatility or value at risk: see the warnings."
        if self.is_panel:
            first = risk.xs(1, level="horizon")
            volatility, falls = first["volatility"], first["value_at_risk"]
            return (
                f"Tomorrow: volatility {rounded(volatility.median())}% a year for the median "
                f"asset, and from {rounded(volatility.min())} ({volatility.idxmin()}) to "
                f"{rounded(volatility.max())} ({volatility.idxmax()}); {RISK:.0%} value at risk "
                f"{rounded(falls.min())}% to {rounded(falls.max())}%."
            )
        volatility, lower, upper, fall, _ = map(rounded, risk.loc[1])
        return (
            f"Tomorrow, the trading day after {self.pasts[0].asset.days.name_day(-1)}: volatility "
            f"{volatility}% a year, between {lower} and {upper}; {RISK:.0%} value at risk {fall}%."
        )

    def caveats(self) -> list[str]:
        """Say what the value at risk rests on, where that is less than usual."""
        if self.risk is None:
            return []
        has_returns = any(np.isfinite(past.asset.days["return"]).any() for past in self.pasts)
        has_nights = any(np.isfinite(past.asset.days["overnight"]).any() for past in self.pasts)
        found = []
        if not (self.is_whole_day or has_returns or has_nights):
            found.append("The data have no returns, so the night's size is assumed.")
        if self.record is None:
            lacking = "daily returns or closes" if self.has_backtest else "a backtest"
            found.append(f"The value at risk is untested, since that takes {lacking}.")
        return found

    def risk_tests(self) -> pd.DataFrame | None:
        """Return the table of `evaluate_risk`, if there is a record."""
        return None if self.record is None else evaluate_risk(self.record, risk=RISK, days=1)

    def checks(self, warnings: Sequence[str]) -> list[Check]:
        fit, doubt = self.fit, self.fit._doubt()
        finding = f"The status is {fit.status!r}. {fit.message}"
        checks = [Check("Fit", fit.converged and not doubt, finding)]
        if (tests := self.risk_tests()) is not None:
            checks += (_of_many if self.is_panel else _of_one)(tests)
        return checks + of_warnings([each for each in warnings if fit.message not in each])


def rounded(percent: float) -> str:
    """Write a forecast to two digits, since it is no more precise than that."""
    return f"{percent:,.0f}" if percent >= 10 else f"{percent:#.2g}".removesuffix(".")


def rejected(tests: pd.DataFrame) -> pd.Series:
    """Say of each of many assets whether its rate of exceedances is off, allowing for so many."""
    return tests["kupiec_p_value"] < SIGNIFICANCE / len(tests)


def _of_one(tests: pd.DataFrame) -> list[Check]:
    found = tests.iloc[0]
    rate, runs = found["kupiec_p_value"], found["independence_p_value"]
    counted = (
        f"The value at risk was exceeded on {found['exceedances']:,} of {found['n']:,} days, or "
        f"{found['rate']:.1%}; it should be on {RISK:.0%} ({p_text(rate)})."
    )
    fault = f"It has been too {'low' if found['rate'] > RISK else 'high'}: compare other models."
    bunched = "depends" if runs < SIGNIFICANCE else "does not seem to depend"
    finding = f"An exceedance {bunched} on whether the day before had one ({p_text(runs)})."
    remedy = "The forecast is slow to follow a shock: allow more after a large fall."
    return [
        Check("Exceedances", rate >= SIGNIFICANCE, counted, fault),
        Check("Independence", runs >= SIGNIFICANCE, finding, remedy),
    ]


def _of_many(tests: pd.DataFrame) -> list[Check]:
    off, count = list(map(str, tests.index[rejected(tests)])), tests["exceedances"].sum()
    finding = (
        f"The value at risk was exceeded {count:,} times, or on {count / tests['n'].sum():.1%} of "
        f"the days; it should be on {RISK:.0%}. Allowing for their number, the rate is off for "
        f"{first_of(off, _ASSETS_NAMED) if off else 'none of the assets'}."
    )
    return [Check("Exceedances", not off, finding, "Those are red in the table.")]
