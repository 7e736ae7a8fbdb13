"""The tables that a command writes and a report shows, computed once for both."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol.data.sessions import Sessions, Step
from jaxvol.inference.results.fit import Fit
from jaxvol.inference.results.posterior import Posterior
from jaxvol.models.tick_sv.results import TickSVResult
from jaxvol.report.layout.timeline import MOST_POINTS, finest_minutes
from jaxvol.report.summaries import session_years


class Request(NamedTuple):
    """The arguments of `spot_volatility`."""

    every: Step
    level: float
    smoothed: bool = True
    seed: int = 0

    def spot(self, result: Fit | Posterior) -> pd.DataFrame:
        """Return spot volatility, with the column `informed` if the model has it."""
        asked = self.every, self.level, self.smoothed
        if isinstance(result, TickSVResult):
            return result.spot_volatility(*asked, seed=self.seed, informed=True)
        return result.spot_volatility(*asked, seed=self.seed)


class Estimates(NamedTuple):
    """A result's spot volatility, daily variance and, if the model finds them, price jumps."""

    result: Fit | Posterior
    request: Request
    spot: pd.DataFrame
    daily: pd.DataFrame
    jumps: pd.DataFrame | None

    @classmethod
    def of(cls, result: Fit | Posterior, request: Request) -> "Estimates":
        spot = request.spot(result)
        daily = result.integrated_variance(request.level, seed=request.seed)
        jumps = result.jumps() if isinstance(result, TickSVResult) else None
        return cls(result, request, spot, daily, jumps)

    @property
    def sessions(self) -> Sessions:
        return self.result.data.sessions

    @property
    def volatility(self) -> float:
        """The root of the sessions' mean variance, annualised."""
        return float(np.sqrt(self.daily["variance"].mean() * self.sessions.per_year))

    def session_volatility(self) -> pd.DataFrame:
        """Return each session's volatility with its band. A short one counts by its own length."""
        volatility = np.sqrt(self.daily.to_numpy() / session_years(self.sessions)[:, None])
        return pd.DataFrame(volatility, self.daily.index, ["volatility", "lower", "upper"])

    def within_size(self) -> "Estimates":
        """Return these or, if a report cannot hold them, those of the finest minutes it can."""
        if len(self.spot) <= MOST_POINTS:
            return self
        request = self.request._replace(every=f"{finest_minutes(self.sessions)}min")
        return self._replace(request=request, spot=request.spot(self.result))
