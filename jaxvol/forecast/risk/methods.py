"""The risk forecasts that the daily models' fits share."""

from collections.abc import Sequence

import pandas as pd

from jaxvol._util.arguments import check_count
from jaxvol.forecast.risk import daily
from jaxvol.forecast.risk.daily import Past
from jaxvol.models.tick_sv.inferring.standing import Asked, Until


class DailyRisk:
    """A fit that forecasts the variance of days."""

    @property
    def _pasts(self) -> list[Past]:
        raise NotImplementedError

    def _stacked(self, frames: list[pd.DataFrame]) -> pd.DataFrame:
        return frames[0]

    def risk_forecast(
        self,
        days: int | Sequence[int] | None = None,
        until: Until | None = None,
        risk: float = 0.01,
        level: float = 0.9,
    ) -> pd.DataFrame:
        """Forecast the risk of the log return from the last close to some ends, nights included.

        The arguments and the columns are those of TickSV's `risk_forecast`, in the data's units.
        """
        return self._stacked(daily.forecasts(self._pasts, Asked.of(days, until, risk, level)))


class RollingRisk(DailyRisk):
    """Such a fit whose forecasts are known after each of its days."""

    def rolling_risk_forecast(
        self, days: int = 1, risk: float = 0.01, level: float = 0.9
    ) -> pd.DataFrame:
        """Return `risk_forecast` as it stood after each day from the twentieth on, by `origin`.

        The column `return` is the outcome, and origins that lack it are left out. The coefficients
        are the fit's, so for a test out of sample `apply` them to later days.
        """
        asked = Asked.of(check_count("days", days), None, risk, level)
        table = self._stacked(daily.rolling(self._pasts, asked))
        table.attrs = {"days": days, "risk": risk}
        return table
