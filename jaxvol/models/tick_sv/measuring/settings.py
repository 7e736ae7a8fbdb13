"""The calibrations of some assets as arrays with a row for each, and the state before any bin."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxvol._util.saving import saveable
from jaxvol.models.tick_sv.binning.bins import Samplings
from jaxvol.models.tick_sv.binning.rows import Calendar
from jaxvol.models.tick_sv.binning.running import across_assets
from jaxvol.models.tick_sv.calibration import PROXIES, Calibration, Drift, Proxy
from jaxvol.models.tick_sv.measuring.history import JUMP_MEMORIES, LATEST_WEIGHTS, History
from jaxvol.models.tick_sv.measuring.proxies import Column, ProxySettings, ProxyState
from jaxvol.models.tick_sv.measuring.returns import ReturnSettings, ReturnState
from jaxvol.models.tick_sv.measuring.tracking import Walk

# The variance of a first bin's log level about the sample's.
_FIRST_LEVEL = 1.0


class Constants(NamedTuple):
    """What the compiled update reads of a `Calibration`."""

    returns: ReturnSettings
    proxies: ProxySettings
    own_share: np.ndarray
    step_bias: np.ndarray
    excess: np.ndarray
    small_jumps: np.ndarray


class Settings(NamedTuple):
    """The calibrations of assets that share their hours and bins."""

    sampling: Samplings
    constants: Constants
    curves: np.ndarray
    patterns: np.ndarray
    weekdays: np.ndarray

    @classmethod
    def of(cls, calibrations: Sequence[Calibration]) -> "Settings":
        return cls(
            Samplings.of([each.sampling for each in calibrations]),
            across_assets(*map(_constants, calibrations)),
            np.array(np.broadcast_arrays(*(each.curve for each in calibrations))),
            np.array(np.broadcast_arrays(*(each.pattern for each in calibrations))),
            np.array([each.weekdays for each in calibrations]),
        )

    def season(self, calendar: Calendar) -> np.ndarray:
        """Return the usual log variance of some bins, `(assets, bins)`."""
        return self.curves.take(calendar.slot, axis=1, mode="clip") + self.pattern(calendar)

    def pattern(self, calendar: Calendar) -> np.ndarray:
        """Return the part of `season` that is no spline. The model fits its own spline."""
        by_slot = self.patterns.take(calendar.slot, axis=1, mode="clip")
        return by_slot + self.weekdays[:, calendar.weekday]


@saveable
class Measuring(NamedTuple):
    """What earlier bins have left. `has_moved` is that of the last."""

    returns: ReturnState
    proxies: ProxyState
    history: History
    has_moved: np.ndarray

    @classmethod
    def fresh(cls, calibration: Calibration) -> "Measuring":
        """Return one asset's state before any bin."""
        level, noise, zero = _walk(calibration.level, _FIRST_LEVEL), calibration.noise, np.zeros(1)
        unit = np.exp(calibration.level) / noise.leak
        rest = _walk(noise.rest.start, noise.rest.start_variance * unit**2)
        biases = [proxy.bias for proxy in _all_proxies(calibration)]
        bias = _walk([each.start for each in biases], [each.start_variance for each in biases])
        none, sums = np.zeros((1, len(PROXIES))), np.zeros((1, len(LATEST_WEIGHTS)))
        jump_rates = np.full((1, len(JUMP_MEMORIES)), calibration.jump_rate)
        return cls(
            ReturnState(level, rest),
            ProxyState._make([bias, *[none] * 4, Column._make([none] * len(Column._fields))]),
            History._make([level, zero, zero, sums, sums, level.mean, zero, jump_rates]),
            np.zeros(1, bool),
        )


def _walk(mean: float | list[float], variance: float | list[float]) -> Walk:
    return Walk._make(np.array([[mean], [variance]], float))


def _all_proxies(calibration: Calibration) -> list[Proxy]:
    used = {proxy.name: proxy for proxy in calibration.proxies}
    return [used.get(name, Proxy(name, 1.0, 1.0, 1.0, Drift(), 1.0, 0.0, 0.0)) for name in PROXIES]


def _constants(calibration: Calibration) -> Constants:
    noise = calibration.noise
    drifts = noise.rest.per_bin, noise.rest.per_night
    returns = [calibration.moving, noise.leak, noise.proportional, *drifts]
    fields = [vars(proxy) | vars(proxy.bias) for proxy in _all_proxies(calibration)]
    return Constants(
        ReturnSettings._make(np.array(returns, float)[:, None]),
        ProxySettings._make(
            np.array([[x[name] for x in fields]]) for name in ProxySettings._fields
        ),
        *np.array(
            [
                [calibration.own_share],
                [calibration.sampling.step_bias],
                [calibration.excess],
                [calibration.small_jumps],
            ]
        ),
    )
