"""The covariance of each interval, put together from the groups, and its uncertainty."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxvol.data.sessions import Sessions
from jaxvol.models.tick_cov.measuring.design import CovDesign
from jaxvol.models.tick_cov.measuring.series import Clock
from jaxvol.models.tick_cov.measuring.variances import Variances
from jaxvol.models.tick_cov.states import frames
from jaxvol.models.tick_cov.states.group import CovGroup, cell_places, frames_at
from jaxvol.models.tick_cov.states.motion import Path, Track
from jaxvol.realized.covariance.matrices import to_correlations


class Assembly:
    """Joins the groups' covariances of standardised returns into one.

    Two assets of one group keep their own covariance, and others have that of their factors. The
    variances stay TickSV's, but a family keeps the ratios that the joint likelihood found.
    """

    def __init__(self, design: CovDesign, groups: Sequence[CovGroup]) -> None:
        self.design, self.groups = design, groups

    def parts(self, columns: Sequence[np.ndarray]) -> tuple[list[np.ndarray], np.ndarray]:
        """Return each group's frame at its columns, and the assets' loadings on the factors."""
        found, loadings = [], np.zeros(self.design.portfolios.shape)
        for own, group, values in zip(self.design.groups, self.groups, columns, strict=True):
            frame = frames_at(group.corrected, group.columns.join(values))
            assets, factors = frame[: len(own)], frame[len(own) :]
            family, logs = self.design.family[own], np.log(np.sum(assets**2, axis=1))
            excess = np.bincount(family, logs)[family] / np.bincount(family)[family]
            assets *= np.exp(-excess / 2)[:, None]
            if len(factors):
                factors[:] = np.linalg.solve(np.linalg.cholesky(frames.square(factors)), factors)
                loadings[own] = assets @ factors.T * np.sqrt(self.design.common)
            found.append(frame)
        return found, loadings

    def matrix(self, columns: Sequence[np.ndarray]) -> np.ndarray:
        """Return the covariance of all the assets' standardised returns."""
        found, loadings = self.parts(columns)
        matrix = frames.square(loadings)
        for own, frame in zip(self.design.groups, found, strict=True):
            matrix[np.ix_(own, own)] = frames.square(frame[: len(own)])
        return matrix


class _Share(NamedTuple):
    """The cells of a day that an interval meets, and each one's share of its variance."""

    cells: np.ndarray
    weights: np.ndarray


class Interval:
    """One interval's covariance, and the errors that come from its correlations."""

    def __init__(
        self, covariance: np.ndarray, assembly: Assembly, paths: Sequence[Path], share: _Share
    ) -> None:
        self.covariance = covariance
        self._assembly, self._paths, self._share = assembly, paths, share

    @cached_property
    def correlation(self) -> np.ndarray:
        return to_correlations(self.covariance)

    @cached_property
    def _parts(self) -> tuple[list[np.ndarray], np.ndarray]:
        cells, weights = self._share
        return self._assembly.parts([weights @ path.mean[cells] for path in self._paths])

    def _groups(self) -> Iterator[tuple[np.ndarray, frames.Columns, np.ndarray, np.ndarray]]:
        """Yield each group's assets, columns, frame with unit rows, and columns' variance."""
        assembly = self._assembly
        each = zip(
            assembly.design.groups, assembly.groups, self._parts[0], self._paths, strict=True
        )
        for own, group, frame, path in each:
            yield own, group.columns, _unit(frame), path.variance(*self._share) + group.doubt

    def fisher_errors(self) -> np.ndarray:
        """Return the standard error of each arctanh(correlation).

        A pair from two groups takes the geometric mean of its assets' usual errors.
        """
        blocks, usual = [], np.zeros(len(self.covariance))
        for own, columns, frame, variance in self._groups():
            i, j = np.triu_indices(len(own), 1)
            block = np.zeros((len(own), len(own)))
            spread = columns.spread(
                variance, _unit(frame[i] + frame[j]), _unit(frame[i] - frame[j])
            )
            block[i, j] = block[j, i] = np.sqrt(spread) / 2
            blocks.append((own, block))
            usual[own] = block.sum(axis=1) / (len(own) - 1)
        errors = np.sqrt(np.outer(usual, usual))
        for own, block in blocks:
            errors[np.ix_(own, own)] = block
        return errors

    def portfolio_error(self, exposures: np.ndarray) -> float:
        """Return the error of a portfolio's variance, given its weights times deviations."""
        loadings = self._parts[1]
        separate, market = 0.0, 0.0
        for own, columns, frame, variance in self._groups():
            others = exposures @ loadings - exposures[own] @ loadings[own]
            weights = np.append(exposures[own], others * np.sqrt(self._assembly.design.common))
            whole = weights @ frame
            gradient = np.outer(whole, whole) - frame.T * (weights * (frame @ whole)) @ frame
            total, common = columns.spread_of(variance, gradient)
            # A pair from two groups has a loading in each, and both have the market's error.
            separate += total - common**2
            market += common * _own_share(exposures[own] @ loadings[own], others)
        return float(np.sqrt(max(separate, 0.0) + market**2))


def _own_share(own: np.ndarray, others: np.ndarray) -> float:
    """Return the share of a group's market risk that is not counted again in other groups."""
    inside, across = own @ own, 2 * abs(own @ others)
    return float((inside + across / 2) / (inside + across)) if inside else 1.0


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def intervals(
    assembly: Assembly,
    tracks: Sequence[Track],
    sessions: Sessions,
    variances: Variances,
    edges: np.ndarray,
    *,
    smoothed: bool,
) -> Iterator[Interval]:
    """Yield the intervals between edges in open time, each of which lies within one day."""
    cells = Clock.of(sessions, assembly.design.cell)
    cell_edges, (places, days) = cells.edges, cell_places(cells)
    cuts = np.unique(np.concatenate([edges, cell_edges, variances.edges]))
    cell, row = (np.searchsorted(x, cuts[:-1], "right") - 1 for x in (cell_edges, variances.edges))
    seconds, seen = np.diff(cuts), None
    for first, last in pairwise(np.searchsorted(cuts, edges)):
        own, day = np.unique(cell[first:last]), days[cell[first]]
        is_whole = cell_edges[own[-1] + 1] <= cuts[last]
        known = None if smoothed else places[own[-1]] + (1 if is_whole else 0)
        if seen != (day, known):
            seen, matrices = (day, known), {}
            paths = [t.smoothed(day) if known is None else t.filtered(day, known) for t in tracks]
        deviations = np.sqrt(variances.rate[row[first:last]] * seconds[first:last, None])
        covariance, weights = np.zeros((deviations.shape[1],) * 2), []
        for each in own:
            if each not in matrices:
                matrices = {each: assembly.matrix([path.mean[places[each]] for path in paths])}
            inside = deviations[cell[first:last] == each]
            covariance += matrices[each] * (inside.T @ inside)
            weights.append(np.nansum(inside**2))
        share = _Share(places[own], np.array(weights) / (sum(weights) or 1.0))
        yield Interval(covariance, assembly, paths, share)
