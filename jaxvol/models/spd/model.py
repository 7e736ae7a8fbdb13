"""The stochastic price duration model."""

from dataclasses import dataclass, replace

import numpy as np

from jaxvol._util.arguments import check_positive, check_seed
from jaxvol.data.calendars import simulated_sessions
from jaxvol.data.durations import Durations
from jaxvol.data.sessions import Grid
from jaxvol.errors import DataError
from jaxvol.inference.contract import PathSampler, Reversion
from jaxvol.inference.parameters import HostParams, Params, check_range
from jaxvol.models.event_readings import Running
from jaxvol.models.sizes import DAYS, THRESHOLD, series_lengths
from jaxvol.models.spd import paths
from jaxvol.models.spd.likelihood import SPDLikelihood


@dataclass(frozen=True, kw_only=True)
class SPD(SPDLikelihood):
    """The stochastic price duration model of Pelletier and Wei (2018).

    A spell that begins when the variance of the log price is V per second lasts

        duration = credit * Z / V,      log V = mu + log g(t) + day_sd * e_day + f
        df = -kappa f dt + sigma dW

    where Z is the Brownian exit time, `credit` the squared threshold with any correction, g the
    diurnal curve and e_day one standard normal a day. Time is in seconds. Steps of f are exact,
    and each day starts from its stationary distribution. With `trades` (SPD1), the mean trade
    duration in a spell of M trades is lambda times a Gamma variable of mean 1 and shape
    `shape * M`; log lambda is a second such process (`mu_trade`, `kappa_trade`, `sigma_trade`),
    with shocks of correlation `rho` and a diurnal curve that divides it.

    The paper's model is `SPD(diurnal="quadratic", day_level=False, interpolate=False)`. The
    defaults depart from it in those three options. Also, the log-likelihood is a density of the
    durations, not of their logs, and the unfinished last spell informs the last state.

    With `band="model"` the band of a fit holds state uncertainty only.

    Args:
        trades: Model trade durations too.
        diurnal: True for a spline of five terms, their number, False for no curve, or the
            paper's "quadratic" `g = a1 (t + a2)^2 + 1` (`a3` and `a4` for trades). By default it
            is True if the data have a clock.
        day_level: Give each day a random level.
        likelihood: "gaussian" takes log Z as normal, as the paper does. "mixture" runs a
            Gaussian-sum filter on the exit-time mixture, collapsed after each spell.
        interpolate: Let the variance move within a spell, keeping the spell's total. The paper
            holds it constant, which narrows its own bands. The likelihood is the same.
    """

    def _path_sampler(self, data: Durations, grid: Grid, *, smoothed: bool) -> PathSampler:
        return paths.sampler(self, data, grid, smoothed=smoothed)

    def _reversion(
        self, params: HostParams, data: Durations, span: np.ndarray, time: np.ndarray
    ) -> Reversion:
        return paths.reversion(self, params, data, span, time, Running.at(data, span, time))

    def simulate(
        self,
        params: Params,
        n: int | None = None,
        *,
        days: int | None = None,
        per_day: int | None = None,
        threshold: float = THRESHOLD,
        seed: int = 0,
    ) -> Durations:
        """Simulate price durations. The covariate `true_variance` holds each spell's V.

        Unless `diurnal` was given, the curve is flat if `params` has none.

        Args:
            n: Simulate one series of this many durations, without a clock.
            days: The number of NYSE sessions, 20 by default.
            per_day: Simulate `days` series of this many durations each, without a clock.
            threshold: The move in log price that an event stands for.
        """
        lengths, seed = series_lengths(n, per_day, days), check_seed(seed)
        credit = check_positive("threshold", threshold) ** 2
        model = self
        if self.diurnal == "auto":
            model = replace(self, diurnal="diurnal1" in dict(params))
        values = check_range(params, model._listing(1.0, 0.0, 0.0, 1.0))
        if lengths is None:
            sessions = simulated_sessions(days or DAYS)
            return paths.simulate(model, values, np.full(days or DAYS, credit), sessions, seed)
        if model.diurnal:
            raise DataError("A diurnal curve needs a clock: give days alone.")
        return paths.simulate(model, values, np.full(len(lengths), credit), lengths, seed)

    def _replicate(self, params: HostParams, data: Durations, seed: int) -> Durations:
        credit = np.ones(len(data.tail)) if data.tail_credit is None else data.tail_credit
        extent = np.diff(data.offsets) if data.sessions is None else data.sessions
        return paths.simulate(self, params, credit, extent, seed)
