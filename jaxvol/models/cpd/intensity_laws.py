"""The distributions of the intensity under the change-point model, given durations.

The work is done on the CPU in double precision, a block of events at a time, so memory stays
small and one compiled program serves any amount of data.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol.errors import DataError
from jaxvol.inference.devices import Placement
from jaxvol.inference.parameters import HostParams
from jaxvol.models.cpd import filtering, quadrature

_BLOCK = 1024
OUT_OF_REACH = (
    "The change-point filter cannot integrate accurately at these parameters, which are far from "
    "what the durations suggest. Check the unit of `rate`, or give CPD more `nodes`."
)


class IntensityPrior(NamedTuple):
    """The model's parameters, with the prior as masses at increasing nodes."""

    shape: float
    rate: float
    p: float
    log_intensity: np.ndarray
    prior: np.ndarray

    @classmethod
    def of(
        cls, params: HostParams, log_intensity: np.ndarray, log_weight: np.ndarray
    ) -> "IntensityPrior":
        from scipy.special import gammaln

        shape, rate, p = (float(params[name]) for name in ("shape", "rate", "p"))
        log_prior = filtering.log_prior(shape, rate, log_intensity, np) - gammaln(shape)
        return cls(shape, rate, p, log_intensity, np.exp(log_prior + log_weight))

    def survival(self, before: np.ndarray, keep: float, elapsed: np.ndarray) -> np.ndarray:
        """Return the chance that spells outlast `elapsed`, given their opening distributions."""
        decay = np.exp(-np.multiply.outer(elapsed, np.exp(self.log_intensity)))
        fresh = (1 + elapsed / self.rate) ** -self.shape
        return keep * (before * decay).sum(axis=-1) + (1 - keep) * fresh

    def summary(self, masses: np.ndarray, level: float) -> np.ndarray:
        """Return the mean and the band's ends, `(rows, 3)`, of distributions `(rows, nodes)`."""
        from scipy.special import ndtr, ndtri

        # Between nodes the distribution function is near linear in normal scores.
        edges = (self.log_intensity[1:] + self.log_intensity[:-1]) / 2
        below = np.cumsum(masses[:, :-1], axis=1) + np.diff(masses, axis=1) / 24
        columns = [masses @ np.exp(self.log_intensity)]
        for score in ndtri([(1 - level) / 2, (1 + level) / 2]):
            pair = np.clip((below < ndtr(score)).sum(axis=1), 1, len(edges) - 1)[:, None] + [-1, 0]
            low, high = ndtri(np.clip(np.take_along_axis(below, pair, 1), 1e-300, 1 - 1e-16)).T
            share = np.clip((score - low) / np.maximum(high - low, 1e-12), 0, 1)
            columns.append(np.exp((1 - share) * edges[pair[:, 0]] + share * edges[pair[:, 1]]))
        return np.stack(columns, axis=1)


class BatchFilter:
    """Series of durations, `values[offsets[i]:offsets[i + 1]]`, ready for any parameters.

    Args:
        nodes: The least number of nodes.
        tails: For each series, an unfinished spell that the nodes must also serve.
    """

    def __init__(
        self, values: np.ndarray, offsets: np.ndarray, nodes: int, tails: np.ndarray | None = None
    ) -> None:
        self.values, self.first = values, np.isin(np.arange(len(values)), offsets)
        if tails is not None:
            long = tails >= np.median(values if len(values) else tails)
            values = np.insert(values, offsets[1:][long], np.maximum(tails[long], 1e-9))
            offsets = offsets + np.r_[0, np.cumsum(long)]
        self._stretches = quadrature.stretches(values, offsets)
        self._count = max(nodes, quadrature.node_count(self._stretches, np.median(values)))
        self._cpu = Placement.choose(dtype="float64")

    def law(self, params: HostParams, fineness: int = 1) -> IntensityPrior:
        """Return the parameters with their nodes, `fineness` times as many as integrals need."""
        point = (float(params[name]) for name in ("shape", "rate", "p"))
        with self._cpu.active():
            grid = quadrature.nodes(*point, self._stretches, count=fineness * self._count)
        if np.isnan(grid.log_weight).any():
            raise DataError(OUT_OF_REACH)
        return IntensityPrior.of(params, *map(np.asarray, grid))

    def keep(self, law: IntensityPrior) -> np.ndarray:
        """Return the chance that each spell has the intensity of the one before."""
        return np.where(self.first, 0.0, 1 - law.p)

    def predict(
        self, law: IntensityPrior, after: np.ndarray, elapsed: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Return each duration's log density, and the log survival of some running spells.

        Args:
            after: The event that each running spell follows, or -1 if it begins a series.
            elapsed: How long each has lasted.
        """
        density = np.empty(len(self.values))
        survival = (1 + elapsed / law.rate) ** -law.shape
        order = np.argsort(after, kind="stable")
        ordered = after[order]
        for rows, _, filtered, density[rows] in self._forward(law):
            inside = order[slice(*np.searchsorted(ordered, [rows.start, rows.stop]))]
            for part in np.split(inside, np.arange(_BLOCK, len(inside), _BLOCK)):
                before = filtered[after[part] - rows.start]
                survival[part] = law.survival(before, 1 - law.p, elapsed[part])
        return np.log(density), np.log(np.maximum(survival, np.finfo(float).tiny))

    def table(self, params: HostParams, level: float, *, smoothed: bool) -> pd.DataFrame:
        """Return each spell's mean intensity, its band, and the chance that it is a new draw."""
        law = self.law(params, fineness=3)
        keep, result = self.keep(law), np.empty((len(self.values), 4))
        checkpoints = []
        for rows, before, filtered, density in self._forward(law):
            checkpoints.append((rows, before))
            if not smoothed:
                values = self.values[rows]
                fresh = law.shape / (law.rate + values) * (1 + values / law.rate) ** -law.shape
                result[rows, :3] = law.summary(filtered, level)
                result[rows, 3] = np.minimum((1 - keep[rows]) * fresh / density, 1)
        if smoothed:
            after, following = law.prior / law.prior.sum(), np.r_[keep[1:], 0.0]
            for rows, before in reversed(checkpoints):
                filtered = self._block(law, rows, before, keep)[0]
                with self._cpu.active():
                    both = filtering.smooth_block(
                        after, law.prior, filtered, _padded(following[rows])
                    )
                masses, change = (np.asarray(part)[: rows.stop - rows.start] for part in both)
                result[rows] = np.column_stack([law.summary(masses, level), change])
                after = masses[0]
            result[:, 3] = np.roll(result[:, 3], 1)
        result[self.first, 3] = 1.0
        return pd.DataFrame(result, columns=["intensity", "lower", "upper", "change_probability"])

    def _forward(
        self, law: IntensityPrior
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
        """Yield each block's rows, its prior, its filtered distributions and its densities."""
        before, keep = law.prior, self.keep(law)
        for start in range(0, len(self.values), _BLOCK):
            rows = slice(start, min(start + _BLOCK, len(self.values)))
            filtered, density = self._block(law, rows, before, keep)
            yield rows, before, filtered[: rows.stop - start], density[: rows.stop - start]
            before = filtered[-1].copy()

    def _block(
        self, law: IntensityPrior, rows: slice, before: np.ndarray, keep: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        values, kept = _padded(self.values[rows]), _padded(keep[rows])
        with self._cpu.active():
            both = filtering.filter_block(
                before, law.prior, np.exp(law.log_intensity), values, kept
            )
        return tuple(map(np.asarray, both))


def _padded(block: np.ndarray) -> np.ndarray:
    return block if len(block) == _BLOCK else np.pad(block, (0, _BLOCK - len(block)))
