"""The checks of a fit or a posterior."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxvol.inference.results.fit import Fit
from jaxvol.inference.results.posterior import Posterior
from jaxvol.inference.results.residual_tests import (
    autocorrelations,
    normal_scores,
    residual_tests,
)
from jaxvol.models.tick_sv.results import TickSVResult
from jaxvol.report.layout.checks import SIGNIFICANCE, Check, add_checks, of_warnings, p_text
from jaxvol.report.layout.page import Page
from jaxvol.report.pages.fit import charts
from jaxvol.report.summaries import ResidualShapes

_LEAST_RESIDUALS = 10
_LAGS = 20
# In a large sample a test rejects for any departure. So a check fails only if that is large too.
# An autocorrelation of this size foretells 4% of the residuals' variance.
_LARGE_CORRELATION = 0.2
# The share of observations that should lie outside their predicted range, and what is tolerated.
_OUTSIDE, _FEWEST_OUTSIDE, _MOST_OUTSIDE = 0.1, 0.03, 0.15
# Where more of the intervals than this have no tick, the path is largely the model's guess.
_MOST_UNINFORMED = 0.2


class Checks:
    """The checks of a result, whose spot volatility and warnings may be given too.

    Attributes:
        each: The checks, in the order of the page.
    """

    def __init__(
        self, result: Fit | Posterior, spot: pd.DataFrame | None, warnings: Sequence[str]
    ) -> None:
        self._result, self.warnings = result, warnings
        self._fit = (
            result
            if isinstance(result, Fit)
            else result.model.at(
                result.params,
                result.data,
                device=result._placement.devices,
                dtype=result.dtype,
            )
        )
        self._uniform = self._fit.residuals("uniform").to_numpy()
        is_enough = len(self._uniform) >= _LEAST_RESIDUALS
        self._tests = residual_tests(self._uniform) if is_enough else None
        others = [warning for warning in warnings if result.message not in warning]
        self.each = [*self._of_estimates(), *self._of_residuals(), *_coverage(spot)]
        self.each += of_warnings(others)

    def add_to(self, page: Page) -> None:
        """Lay out each check, and the plots and tests behind them."""
        add_checks(page, self.each)
        if self._tests is not None:
            page.hint(
                f"A test rejects if p is below {SIGNIFICANCE}, as in a large sample it does for "
                "any departure. A check fails if, besides, an autocorrelation exceeds "
                f"{_LARGE_CORRELATION}, or the share outside the range is below "
                f"{_FEWEST_OUTSIDE:.0%} or above {_MOST_OUTSIDE:.0%}."
            )
            page.charts(*charts.residual_charts(ResidualShapes.of(self._uniform)), size="narrow")
            page.table(self._tests.rename(columns={"p_value": "p-value"}))
            page.hint(
                "A residual says how surprising an observation was, given those before it. "
                f"Log-likelihood {self._fit.log_likelihood:,.1f} on {self._fit.nobs:,} "
                "observations."
            )
        if isinstance(self._result, Posterior):
            _add_sampler(page, self._result)

    def _of_estimates(self) -> list[Check]:
        result = self._result
        if result.status in ("given", "prior"):
            return []
        passed = result.converged and not (isinstance(result, Fit) and result._doubt())
        name = "Search" if isinstance(result, Fit) else "Sampler"
        return [Check(name, passed, f"The status is {result.status!r}. {result.message}")]

    def _of_residuals(self) -> list[Check]:
        if self._tests is None:
            finding = f"There are only {len(self._uniform)} observations."
            return [Check("Residuals", False, finding, "Give more data.")]
        remedy = (
            "Compare with `jaxvol realized`, and check the hours and prices with `jaxvol inspect`."
            if isinstance(self._result, TickSVResult)
            else "Try the model's other options, or another model."
        )
        p_values, distance = self._tests["p_value"].to_numpy(), self._tests["statistic"].iloc[-1]
        return [
            _dynamics(self._uniform, p_values[:-1], remedy),
            _predictions(self._uniform, distance, p_values[-1], remedy),
        ]


def _dynamics(uniform: np.ndarray, p_values: np.ndarray, remedy: str) -> Check:
    """Judge the autocorrelations of the scores and of their squares, whose p-values are given."""
    scores, lags = normal_scores(uniform), min(_LAGS, len(uniform) // 2)
    largest = np.abs([autocorrelations(x, lags) for x in (scores, scores**2)]).max(axis=1)
    if not np.isfinite(largest).all():
        return Check("Dynamics", False, "The residuals are all alike.", remedy)
    rejects = p_values < SIGNIFICANCE
    finding = (
        f"The residuals' largest autocorrelation is {largest[0]:.2f} ({p_text(p_values[0])}), and "
        f"that of their squares {largest[1]:.2f} ({p_text(p_values[1])})."
    )
    passed = not np.any(rejects & (largest > _LARGE_CORRELATION))
    remedy = f"The model misses some of the swings. {remedy}"
    return Check("Dynamics", passed, finding, remedy, bool(rejects.any()))


def _predictions(uniform: np.ndarray, distance: float, p_value: float, remedy: str) -> Check:
    """Judge how often an observation left its predicted range, and report Kolmogorov's test."""
    from scipy.special import ndtr

    share = float(np.mean(np.abs(uniform - 0.5) > (1 - _OUTSIDE) / 2))
    error = np.sqrt(_OUTSIDE * (1 - _OUTSIDE) / len(uniform))
    p_values = np.array([2 * ndtr(-abs(share - _OUTSIDE) / error), p_value])
    finding = (
        f"{share:.1%} of the observations fell outside the range that the model predicted; "
        f"{_OUTSIDE:.0%} should ({p_text(p_values[0])}). The worst quantile is off by "
        f"{100 * distance:.1f} points ({p_text(p_value)})."
    )
    rejects = p_values < SIGNIFICANCE
    passed = not rejects[0] or _FEWEST_OUTSIDE <= share <= _MOST_OUTSIDE
    remedy = f"The bands may be too {'narrow' if share > _OUTSIDE else 'wide'}. {remedy}"
    return Check("Predictions", passed, finding, remedy, bool(rejects.any()))


def _coverage(spot: pd.DataFrame | None) -> list[Check]:
    if spot is None or "informed" not in spot:
        return []
    share = 1 - float(spot["informed"].mean())
    finding = (
        f"{share:.1%} of the intervals have no tick." if share else "Every interval has a tick."
    )
    remedy = "Those are grey in the chart, and filled in. Check the session, or widen `every`."
    return [Check("Coverage", share <= _MOST_UNINFORMED, finding, remedy)]


def _add_sampler(page: Page, posterior: Posterior) -> None:
    page.heading("Sampler diagnostics")
    advice = " The chains of each parameter should overlap and show no trend."
    page.text(f"{posterior._description}.{advice if 'diverging' in posterior.stats else ''}")
    page.charts(*charts.chain_charts(posterior), size="small")
