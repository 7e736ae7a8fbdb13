"""The fit of one filter's series: their level, and how their covariance moves about it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxvol._util.saving import saveable
from jaxvol.models.tick_cov.measuring.design import Sample
from jaxvol.models.tick_cov.measuring.series import PARTS, Clock, Steps
from jaxvol.models.tick_cov.states import frames, kalman, levels, motion
from jaxvol.models.tick_cov.states.frames import Columns
from jaxvol.models.tick_cov.states.motion import CovEvidence, CovMotion, Track

# The likelihood is linearised this many times: about the smoothed path, or the predicted one.
_PASSES, _FILTERED_PASSES = 3, 2
# A reading counts as at most this many errors, and needs this many returns' worth of precision.
_MOST_ERRORS, _LEAST_PRECISION = 6.0, 0.05
# No variance in any direction moves further than this from the level's, in logarithms.
_FURTHEST = 4.0


def cell_places(cells: Clock) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's place in its day, and that day."""
    day = cells.sessions.day[cells.grid.span]
    return np.arange(len(day)) - np.searchsorted(day, day), day


def frames_at(frame: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Return `frames.moved`, within the limit on E."""
    return frame @ frames.spectral(lambda x: np.exp(np.clip(x, -_FURTHEST, _FURTHEST) / 2), change)


@saveable
@dataclass(frozen=True, eq=False)
class CovGroup:
    """The estimates of one filter.

    Attributes:
        frame: The level's frame at the filter's own step.
        calibration: What `levels.calibration` gave.
        precision: The mean precision of each entry of E.
        noise: (kind, series), as `Steps` has the kinds.
        corrected, doubt, long_step: What `levels.corrected` gave.
    """

    frame: np.ndarray
    calibration: np.ndarray
    precision: np.ndarray
    noise: np.ndarray
    motion: CovMotion
    corrected: np.ndarray
    doubt: np.ndarray
    long_step: float
    converged: bool

    @cached_property
    def columns(self) -> Columns:
        return Columns.of(self.frame, self.precision)

    @classmethod
    def fit(cls, sample: Sample) -> tuple["CovGroup", CovEvidence]:
        """Estimate everything, and return the sample's smoothed readings too."""
        steps = Steps.of(sample.series, sample.clock)
        level = levels.fit(sample, steps)
        calibration = levels.calibration(steps, level)
        count = calibration * frames.information(level.frame, level.scores).mean(axis=0)
        precision = frames.precisions(count)
        columns = Columns.of(level.frame, precision)
        reader = _Reader(sample, steps, level.frame, level.noise, calibration, columns)
        evidence = reader.read(np.zeros(len(columns.kinds)))
        moves = motion.learn(evidence, columns, sample.cells.step)
        for _ in range(_PASSES - 1):
            evidence = reader.read(Track(moves, evidence).smoothed().mean)
            moves = motion.with_level(moves, evidence)
        moves = motion.learn(evidence, columns, sample.cells.step)
        longer = levels.corrected(sample, level, columns, moves.dispersion)
        own = level.frame, calibration, precision, level.noise, moves
        group = cls(*own, *longer, level.converged)
        return group, group.read(sample, smoothed=True)

    def read(self, sample: Sample, *, smoothed: bool) -> CovEvidence:
        """Return a sample's readings at these estimates. Filtered ones use no later tick.

        A day is linearised about a path from its own ticks, so that its readings never change when
        days are added.
        """
        steps = Steps.of(sample.series, sample.clock)
        own = self.frame, self.noise, self.calibration, self.columns
        reader = _Reader(sample, steps, *own, causal=not smoothed)
        evidence = reader.read(self.motion.level)
        for _ in range((_PASSES if smoothed else _FILTERED_PASSES) - 1):
            track = Track(self.motion, evidence, apart=True)
            evidence = reader.read(track.smoothed().mean if smoothed else track.predicted())
        return evidence


@dataclass(frozen=True)
class _Reader:
    sample: Sample
    steps: Steps
    frame: np.ndarray
    noise: np.ndarray
    calibration: np.ndarray
    columns: Columns
    causal: bool = False

    def read(self, path: np.ndarray) -> CovEvidence:
        """Take a scoring step in each cell from a path of the columns."""
        grid, cells = self.sample.clock.grid, self.sample.cells
        places = cell_places(cells)
        shape = (places[0].max() + 1, places[1][-1] + 1, len(self.columns.kinds))
        change = self.columns.join(np.broadcast_to(path, shape)[places])
        change = frames.spectral(lambda x: np.clip(x, -_FURTHEST, _FURTHEST), change)
        local = frames.moved(self.frame, change)
        cell = cells.part_at(grid.span, (grid.start + grid.end) / 2) // PARTS
        scores = kalman.scores(
            self.steps, cell, frames.square(local), self.noise, causal=self.causal
        )
        count = self.calibration * frames.information(local, scores)
        precision = frames.precisions(count)
        move = frames.entries(local.swapaxes(1, 2) @ scores.score @ local / count)
        limit = _MOST_ERRORS / np.sqrt(precision)
        found = self.columns.split(frames.entries(change) + np.clip(move, -limit, limit), precision)
        value, known = np.zeros((2, *shape))
        value[places], known[places] = (np.where(found[1] > _LEAST_PRECISION, x, 0) for x in found)
        return CovEvidence(value, known)
