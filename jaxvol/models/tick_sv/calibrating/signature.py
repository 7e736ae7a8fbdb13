"""Choosing the step: the shortest pre-averaging window at which the variance has stopped moving.

Noise that lasts longer than a window, and prices that are stale or adjust slowly, bias the variance
at that step but not at much longer ones.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxvol._util import threads
from jaxvol._util.run_lengths import run_starts
from jaxvol.data.sessions import SECOND
from jaxvol.data.ticks import Ticks
from jaxvol.models.tick_sv.binning import bins as binning, preaveraging
from jaxvol.models.tick_sv.binning.bins import Binning, Bins, Samplings
from jaxvol.models.tick_sv.binning.changes import Changes, changes_of
from jaxvol.models.tick_sv.binning.moves import Moves, ratio
from jaxvol.models.tick_sv.binning.noisy_walk import Statistics
from jaxvol.models.tick_sv.binning.rows import Calendar, Rows
from jaxvol.models.tick_sv.calibrating import sampling as rules
from jaxvol.models.tick_sv.calibrating.first_pass import with_noise
from jaxvol.models.tick_sv.calibrating.sampling import MINUTE
from jaxvol.models.tick_sv.calibration import Sampling

STEPS = (1, 2, 3, 5, 10, 15, 30, 60, 120, 300)
# The step is chosen from about this many bins, 30 sessions of a stock, in windows of this many.
_SAMPLE_BINS, _WINDOW = 12_500, 10
# The first guess of the noise, in one step's variance.
_FIRST_NOISE = 0.5
# Bias fades with the step, so it shows best against steps up to this many times longer.
_NEAR = 12
# Standard errors by which two steps may differ: at first, once a shorter step has failed, and
# for steps far apart.
_CRITICAL, _SUSPICIOUS, _BEYOND_DOUBT = 2.8, 2.2, 4.5
# A bias that halves with each doubling of the step is as large as the last doubling's change. Above
# this share of the variance, it would rule a day's band.
_STILL_MOVING = 0.06
# A bias is borne up to this share of one day's standard error: at the shortest step, and at others.
_BEARABLE_AT_FIRST, _BEARABLE = 0.25, 0.5
# Where the shortest step will not do, the noise lasts, and tests miss a bias of about this share.
_UNSEEN_BIAS = 0.04
# A few windows cannot show their own spread, so it counts as at least this share of the formula's.
_LEAST_SPREAD = 0.8
# A step is useful if this share of the gaps between ticks is no longer, and it is at least this
# share of their mean. Stamps may jitter by this much.
_SHORT_GAPS, _OF_MEAN_GAP, _JITTER = 0.05, 0.25, 0.001
# The squares proxy has at least this step. One second costs twice as much, and holds little more.
_SHORTEST_FOR_SQUARES = 2


class _Estimate(NamedTuple):
    """The variance at one step.

    Attributes:
        windows: The variance per second net of noise in each window, times its share of the time.
        rough: The same from the bins around, which is steadier and always positive.
        error: The relative standard error of the total variance, by formula.
        noise: Its entry of `Sampling.noises`.
    """

    windows: np.ndarray
    rough: np.ndarray
    error: float
    noise: tuple[float, float]


class Signature:
    """The variance without jumps at every useful step, from segments spread over a long sample."""

    def __init__(self, ticks: Ticks) -> None:
        bin, bar, repeats = (
            rules.bin_length(ticks),
            rules.bar_length(ticks),
            rules.allowed_repeats(ticks),
        )
        ticks, fresh = _thinned(ticks, bin), Binning.fresh(1)
        self._calendar = calendar = Calendar.of(ticks.sessions, bin)
        rows, settings = Rows.of(ticks, slice(None)), (np.array([bar]), np.array([repeats]))
        changes = changes_of(fresh.tick, rows, ticks.span, calendar, *settings, smoothed=True)[1]
        self._plain = Sampling(
            bar, bin, (bin, bin), ((0.0, 0.0),) * 2, repeats, rules.run_variance(changes)
        )
        moves = Moves(fresh.moves, changes, bin, smoothed=True)
        is_jump = binning.cut_jumps(moves, np.array([self._plain.run_variance]), smoothed=True)[0]
        self._changes = changes.take(~moves.of_changes(is_jump, len(changes.gap)))
        self._bins = binning.update(
            fresh, rows, ticks.span, calendar, Samplings.of([self._plain]), smoothed=True
        )[1]

        self._found: dict[int, _Estimate] = {}
        gaps = self._changes.gap
        usual = max(np.quantile(gaps, _SHORT_GAPS), _OF_MEAN_GAP * gaps.mean())
        self.steps = [x for x in STEPS if x >= (1 - _JITTER) * min(usual, bin, STEPS[-1])]
        self._windows = np.flatnonzero(calendar.grid.start % (_WINDOW * bin) == 0)
        watched = np.bincount(self._changes.second // bin, gaps, calendar.size)
        self._watched = np.add.reduceat(watched, self._windows)

    def variances(self) -> pd.DataFrame:
        """Return each step's variance per second: net of noise, and the plain realized one."""
        net = [each.windows.mean() for each in self._estimates(self.steps).values()]
        changes = self._changes
        squares = [
            np.sum(np.add.reduceat(changes.change, run_starts(changes.second // step)) ** 2)
            for step in self.steps
        ]
        columns = {
            "net": np.clip(net, 0, None),
            "realized": np.array(squares) / self._watched.sum(),
        }
        return pd.DataFrame(columns, pd.Index(self.steps, name="step"))

    def sampling(self, step: int | None) -> Sampling:
        """Return how to bin the ticks, at a given step or else at the one that they call for."""
        short = max(self.steps[0], _SHORTEST_FOR_SQUARES)
        found = self._estimates(self.steps if step is None else sorted({step, min(short, step)}))
        step = step or self._choose(list(found.values()))
        steps = step, min(short, step)
        noises, bias = (
            (found[step].noise, found[steps[1]].noise),
            _UNSEEN_BIAS**2 if step > self.steps[0] else 0.0,
        )
        contrast = self._contrast(step, found[step])
        return replace(self._plain, steps=steps, noises=noises, step_bias=bias, contrast=contrast)

    def _contrast(self, step: int, estimate: _Estimate) -> float:
        """Return `Sampling.contrast`, by measuring a walk that moves only in every other bin.

        It is seen at the sample's own times, and filtered as if it had the sample's noise.
        """
        changes, calendar, bin = self._changes, self._calendar, self._calendar.bin
        if step > bin:
            return 0.0  # Adjoining bins share their returns.

        def moving_until(second: np.ndarray) -> np.ndarray:
            pairs, rest = np.divmod(second, 2 * bin)
            return pairs * bin + np.minimum(rest, bin)

        end = (changes.rows.time - changes.opened) / SECOND
        seconds = np.maximum(moving_until(end) - moving_until(end - changes.gap), 0.0)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(seconds))
        proportional, rest = estimate.noise
        noises = np.resize([proportional + rest / estimate.rough.mean(), 0.0], (2, 2))
        sums = _sums(changes._replace(change=signs * np.sqrt(seconds)), calendar, [step], noises)[0]
        is_still = calendar.grid.start // bin % 2 == 1
        totals = (np.bincount(is_still, x[0], 2) for x in (sums.signal, sums.info_vv))
        moving, still = ratio(*totals)
        return float(np.clip(ratio(moving - still, moving + still), 0.0, 1.0))

    def _choose(self, found: Sequence[_Estimate]) -> int:
        """Return the first step whose variance agrees with that of the longer ones."""
        for number, step in enumerate(self.steps[:-1]):
            longer, near = np.array(self.steps[number + 1 :]), _SUSPICIOUS if number else _CRITICAL
            critical = np.where(longer <= _NEAR * step, near, _BEYOND_DOUBT)
            if self._agrees(found[number:], critical, _BEARABLE if number else _BEARABLE_AT_FIRST):
                # Where shorter steps failed, this one holds a bias just too small to detect.
                chosen = self.steps[number + 1] if number and step < MINUTE else step
                totals = {x: each.windows.sum() for x, each in zip(self.steps, found, strict=True)}
                if chosen != MINUTE or MINUTE // 2 not in totals:
                    return chosen
                moves = abs(totals[MINUTE // 2] - totals[MINUTE]) > _STILL_MOVING * totals[MINUTE]
                return 2 * MINUTE if moves else MINUTE
        # Nothing can vouch for the longest step, so it is taken only where there is no other.
        return self.steps[-2:][0]

    def _agrees(self, found: Sequence[_Estimate], critical: np.ndarray, bearable: float) -> bool:
        """Test the first estimate against the others, which are those of all longer steps."""
        first, errors = found[0], np.array([each.error for each in found[1:]])
        slack = bearable * first.error * math.sqrt(len(self._calendar.sessions.open))
        least = _LEAST_SPREAD * np.sqrt(np.maximum(errors**2 - first.error**2, 0))
        plain = np.array([each.windows for each in found])
        # Wild windows blunt a test of the totals, and stale ones a test on a common scale.
        for fine, *others in (plain, plain / (first.rough + first.rough.mean() / 4)):
            coarse, total = np.array(others), fine.sum()
            factor = ratio(coarse.sum(axis=1, keepdims=True), total)
            spread = ratio(np.sqrt(((coarse - factor * fine) ** 2).sum(axis=1)), total)
            gap = factor[:, 0] - 1
            # A bias also shows against the next longer step. A fault of the one step does not.
            is_borne_out = np.append(gap[1:] * gap[:-1] > gap[:-1] ** 2 / 2, True)
            if (is_borne_out & (np.abs(gap) > critical * np.maximum(spread, least) + slack)).any():
                return False
        return True

    def _estimates(self, steps: Sequence[int]) -> dict[int, _Estimate]:
        """Return the estimates at some steps. Each is made once."""
        new = [step for step in steps if step not in self._found]
        pairs = threads.each(self._pair, [new[at : at + 2] for at in range(0, len(new), 2)])
        self._found |= zip(new, chain(*pairs), strict=True)
        return {step: self._found[step] for step in steps}

    def _pair(self, steps: Sequence[int]) -> list[_Estimate]:
        """Measure at one step or two: at a first guess of the noise, and then at that found."""
        noises = np.outer(np.resize(steps, 2), [_FIRST_NOISE, 0.0])
        for _ in range(2):
            each = _sums(self._changes, self._calendar, steps, noises)
            found = [self._estimate(self._bins._replace(returns=own)) for own in each]
            noises = np.resize([own.noise for own in found], (2, 2))
        return found

    def _estimate(self, bins: Bins) -> _Estimate:
        calibration, returns = with_noise(bins, self._calendar, self._plain)
        noise = calibration.noise.proportional, calibration.noise.rest.start
        weight, around = returns.precision[0], returns.around[0]
        total, mass, rough, count = (
            np.add.reduceat(x, self._windows)
            for x in (weight * returns.net[0], weight, around, np.ones(len(weight)))
        )
        mean = np.where(mass > 0, ratio(total, mass), rough / count)
        windows = mean * self._watched / self._watched.mean()
        return _Estimate(windows, rough / count, float(weight.sum() ** -0.5), noise)


def _sums(
    changes: Changes, calendar: Calendar, steps: Sequence[int], noises: np.ndarray
) -> list[Statistics]:
    """Return the returns' sums in each bin, at each of one step or two."""
    pair, start = np.resize(steps, (1, 2)), Binning.fresh(1).averaging
    sums = preaveraging.statistics(start, changes, calendar, pair, noises[None])[1]
    sums = preaveraging.centred(sums, calendar, pair)
    return [jax.tree.map(itemgetter((..., k)), sums) for k in range(len(steps))]


def _thinned(ticks: Ticks, bin: int) -> Ticks:
    """Return segments spread evenly over a long sample. Those that never move are left out."""
    moving = np.flatnonzero(
        np.add.reduceat(np.diff(ticks.price, prepend=0.0) != 0, ticks.offsets[:-1]) > 1
    )
    wanted = max(int(_SAMPLE_BINS * bin // ticks.sessions.seconds.max()), 1)
    chosen = moving[np.unique(np.linspace(0, len(moving) - 1, wanted).round().astype(int))]
    rows = np.concatenate([np.arange(*ticks.offsets[each : each + 2]) for each in chosen])
    offsets = np.r_[0, np.cumsum(np.diff(ticks.offsets)[chosen])]
    extra = {name: column[rows] for name, column in ticks.extra.items() if name == "open"}
    return Ticks(ticks.time[rows], ticks.price[rows], ticks.sessions.take(chosen), offsets, extra)
