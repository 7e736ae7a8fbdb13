"""An asset's prices without jumps and delay, and their averages over steps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol.data.sessions import SECOND, Grid, Sessions
from jaxvol.data.ticks import Ticks
from jaxvol.models.tick_cov.measuring.variances import Variances, edges_of, open_time
from jaxvol.models.tick_sv import JUMP_THRESHOLD
from jaxvol.realized.covariance.panel import Panel

# A tick's time is rounded up to one of this many parts of its step.
PARTS = 20
# As in TickSV, a jump exceeds `JUMP_THRESHOLD` deviations, and this many typical price changes.
_JUMP_CHANGES = 3.0


class Clock(NamedTuple):
    """Steps of equal length from each open. A trading segment's last may be short."""

    sessions: Sessions
    step: float
    grid: Grid

    @classmethod
    def of(cls, sessions: Sessions, step: float) -> "Clock":
        return cls(sessions, step, sessions.grid(pd.Timedelta(seconds=step)))

    @property
    def edges(self) -> np.ndarray:
        return edges_of(self.sessions, self.grid)

    def part_at(self, span: np.ndarray, seconds: np.ndarray) -> np.ndarray:
        """Count the parts from the first open to that which holds each time, or ends at it."""
        first = np.searchsorted(self.grid.span, np.arange(len(self.sessions.open)))
        within = np.ceil(seconds * PARTS / self.step).astype(int)
        return first[span] * PARTS + np.maximum(within - 1, 0)


class Series(NamedTuple):
    """Log prices by trading segment and seconds since its open; the variance so far at `edges`."""

    span: np.ndarray
    seconds: np.ndarray
    price: np.ndarray
    edges: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(cls, ticks: Ticks, sessions: Sessions, variances: Variances, asset: int) -> "Series":
        """Take an asset's prices in those trading segments in which it has a variance."""
        edges, rate = variances.edges, variances.rate[:, asset]
        if (is_missing := np.isnan(rate)).all():
            # Any variance would do where no price is seen.
            return cls(np.zeros(0, int), np.zeros(0), np.zeros(0), edges, edges)
        middles = open_time(sessions, np.arange(len(sessions.open)), sessions.seconds / 2)
        is_known = ~is_missing[np.searchsorted(edges, middles) - 1]
        own = Panel((asset,), (ticks.select(str(sessions.dates[0])),), sessions)
        paths = {span: path for span, path in own.paths(0).items() if is_known[span]}
        filled = np.where(is_missing, np.nanmean(rate), rate)
        return cls(
            np.repeat(list(paths), [len(path.time) for path in paths.values()]).astype(int),
            np.concatenate([[], *(path.time for path in paths.values())]) / SECOND,
            np.concatenate([[], *(path.price for path in paths.values())]),
            edges,
            np.append(0.0, np.cumsum(filled * np.diff(edges))),
        )

    @property
    def changes(self) -> np.ndarray:
        """Each price less the one before, or 0 for a trading segment's first."""
        return np.where(np.diff(self.span, prepend=-1) > 0, 0.0, np.diff(self.price, prepend=0.0))

    def step_variances(self, clock: Clock) -> np.ndarray:
        """Return the variance of each step, as if all were of full length."""
        sums = np.diff(np.interp(clock.edges, self.edges, self.variance))
        return sums * clock.step / (clock.grid.end - clock.grid.start)

    def standard_returns(self, clock: Clock) -> np.ndarray:
        """Return each step's change of the last price, in deviations."""
        step = clock.part_at(self.span, self.seconds) // PARTS
        sums = np.bincount(step, self.changes, len(clock.grid.span))
        return sums / np.sqrt(self.step_variances(clock))

    def roughness(self) -> tuple[float, float]:
        """Return the noise variance that the ticks' reversals imply, and the typical change."""
        changes = self.changes
        typical = float(np.median(np.abs(changes[changes != 0])))
        return max(-float(np.mean(changes[1:] * changes[:-1])), 0.0), typical

    def jumps(self, clock: Clock, noise: float, typical: float) -> np.ndarray:
        """Return the steps in which the price moves too far."""
        changes, step = self.changes, clock.part_at(self.span, self.seconds) // PARTS
        starts = np.flatnonzero(np.diff(step, prepend=-1))
        time = open_time(clock.sessions, self.span, self.seconds)
        elapsed = np.diff(np.interp(time, self.edges, self.variance), prepend=0.0)
        elapsed[np.diff(self.span, prepend=-1) > 0] = 0.0
        moves, variance = (np.add.reduceat(x, starts) for x in (changes, elapsed))
        limit = np.maximum(JUMP_THRESHOLD * np.sqrt(variance + 2 * noise), _JUMP_CHANGES * typical)
        return step[starts][np.abs(moves) > limit]

    def without(self, clock: Clock, steps: np.ndarray) -> "Series":
        """Hold the price still through some steps."""
        held = np.isin(clock.part_at(self.span, self.seconds) // PARTS, steps)
        return self._replace(price=np.cumsum(np.where(held, 0.0, self.changes)))

    def delayed(self, sessions: Sessions, seconds: float) -> "Series":
        """Move every tick later, and drop those that pass the close."""
        later = self.seconds + seconds
        kept = later <= sessions.seconds[self.span]
        return self._replace(span=self.span[kept], seconds=later[kept], price=self.price[kept])


class Steps(NamedTuple):
    """What the filter observes, as (step, series), in units of each series' usual step.

    Attributes:
        span: Each step's trading segment.
        change: The mean price less the last such mean in the segment, or 0 if either is lacking.
        shares: For each part of the step, the share of its ticks that come at its end or later.
        deviation: The deviation of the efficient price's change.
        noise: (kind, step, series). The variance that a unit of each kind of noise adds: that of
            each tick, in squared log price, and that which lasts, as a share of a step's variance.
    """

    span: np.ndarray
    change: np.ndarray
    shares: np.ndarray
    deviation: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(cls, series: Sequence[Series], clock: Clock) -> "Steps":
        span = clock.grid.span
        change, deviation, white = np.zeros((3, len(span), len(series)))
        shares = np.zeros((len(span), len(series), PARTS), np.float32)
        for k, each in enumerate(series):
            part, variance = clock.part_at(each.span, each.seconds), each.step_variances(clock)
            later = np.bincount(part, minlength=len(span) * PARTS).reshape(-1, PARTS)
            later = later[:, ::-1].cumsum(axis=1)[:, ::-1]
            seen, unit = np.flatnonzero(later[:, 0]), variance.mean()
            count = later[seen, 0]
            means = np.bincount(part // PARTS, each.price)[seen] / count
            moved = np.where(np.diff(span[seen]) > 0, 0.0, np.diff(means))
            change[seen[1:], k], deviation[:, k] = moved / np.sqrt(unit), np.sqrt(variance / unit)
            shares[seen, k], white[seen, k] = later[seen] / count[:, None], 1 / (count * unit)
        return cls(span, change, shares, deviation, np.stack([white, deviation**2]))
