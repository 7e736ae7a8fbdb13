"""Following a random walk: the Kalman steps that the level, the noise and the biases share."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvol._util.saving import saveable
from jaxvol.kernels.cpu import scans
from jaxvol.kernels.recurrence import led

# The variance of the local level's log: what a second adds, and what a night does. It is no model,
# but a yardstick that follows minute bars within about ten minutes.
_LEVEL_DRIFT, _LEVEL_NIGHT = 0.015 / 60, 0.3
# An estimate net of noise can be negative. It then lowers a factor by at most this much more.
_MOST_FALL = 0.5


@saveable
class Walk(NamedTuple):
    """The mean and the variance of what is known of a random walk."""

    mean: Array
    variance: Array

    def drifted(self, variance: Array) -> "Walk":
        return Walk(self.mean, self.variance + variance)

    def seen(self, error: Array, precision: Array) -> "Walk":
        """Take in an observation that lies `error` above the mean."""
        return self.scored(precision * error, precision)

    def scored(self, score: Array, information: Array) -> "Walk":
        """Take in a normal likelihood with this slope and curvature at the mean."""
        variance = self.variance / (1 + self.variance * information)
        return Walk(self.mean + variance * score, variance)

    def seen_in_ratio(self, found: Array, expected: Array | float, precision: Array) -> "Walk":
        """Take in (6), for a walk that is the log of a factor in a Gamma observation's mean."""
        gain = self.variance * precision
        factor = jnp.maximum(1 + gain * found, _MOST_FALL) / (1 + gain * expected)
        return Walk(self.mean + jnp.log(factor), self.variance / (1 + gain))

    def following(self, found: Array, precision: Array) -> "Walk":
        """Take in a variance over the level's own. A negative one would make it collapse."""
        return self.seen_in_ratio(jnp.maximum(found, 0.0), 1.0, precision)


class Time(NamedTuple):
    """What passes with a bin. Nothing does until the price has moved in its segment.

    Attributes:
        seconds: Its length, or else 0.
        is_morning: Whether it is the first such bin of its segment.
        goes_on: Whether the next bin may be used for it.
        season: The usual log variance at its time of day and week.
    """

    seconds: Array
    is_morning: Array
    goes_on: Array
    season: Array

    def drift(self, per_bin: Array, per_night: Array | float) -> Array:
        """Return the variance that a random walk gains."""
        by_day = jnp.where(self.seconds > 0, per_bin, 0.0)
        return by_day + jnp.where(self.is_morning, per_night, 0.0)

    @property
    def level_drift(self) -> Array:
        return self.drift(_LEVEL_DRIFT * self.seconds, _LEVEL_NIGHT)


def smoothed(path: Walk, drift: Array, goes_on: Array) -> Walk:
    """Condition a filtered path on later bins, as far as it `goes_on` (Rauch et al.)."""

    def step(_: tuple[()], later: Walk, row: tuple[Walk, Array, Array]) -> tuple[Walk, Walk]:
        now, drift, goes_on = row
        gain = jnp.where(goes_on, now.variance / (now.variance + drift), 0.0)
        variance = now.variance + gain**2 * (later.variance - now.variance - drift)
        both = Walk(now.mean + gain * (later.mean - now.mean), variance)
        return both, both

    start = Walk(path.mean[-1], path.variance[-1])
    return scans.loop(step, (), start, (path, led(drift), goes_on), reverse=True)[1]


def divided(top: Array, bottom: Array) -> Array:
    """Return `top / bottom`, and 0 where there is nothing to divide by."""
    return jnp.where(bottom > 0, top / bottom, 0.0)
