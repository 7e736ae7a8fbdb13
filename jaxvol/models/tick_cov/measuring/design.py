"""What is settled from a sample before the likelihood: the step, delays, factors and groups."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxvol._util.saving import saveable
from jaxvol.data.sessions import Sessions
from jaxvol.data.ticks import Ticks
from jaxvol.errors import DataError
from jaxvol.models.tick_cov.measuring.series import PARTS, Clock, Series, Steps
from jaxvol.models.tick_cov.measuring.variances import Variances, open_time
from jaxvol.realized.covariance.matrices import to_correlations
from jaxvol.realized.covariance.panel import Panel

# Correlations are constant over cells of about this many seconds, which each step here divides.
_CELL = 900
_STEPS = (10, 20, 30, 60, 180, 300, 900, 1800, 3600)
# The filter's work on a day is about its steps times its series, counted as at least _FEW_SERIES.
# This much keeps it near TickSV's own, which is the same for any sample of up to _FEW_DAYS.
_DAILY_WORK, _FEW_SERIES, _FEW_DAYS = 45_000, 12, 32
# Up to _MOST_TOGETHER assets share one filter. More are cut into groups that share factors.
_MOST_TOGETHER, _GROUP, _FACTORS = 64, 28, 4
# A factor has this many ticks a step, which stand for the times of its members'.
_FACTOR_TICKS = 8
# A factor is seen only where over this share of the assets have prices. Made of a few, it would
# pass their own moves off as common to all.
_QUORUM = 0.5
# Delays of up to this many seconds are measured, and count beyond this many standard errors.
_LONGEST_DELAY, _DELAY_ERRORS = 30, 3.0
# First correlations come from returns of this many steps, and rough statistics from clipped ones.
_ROUGH_STEPS, _CLIP = 5, 4.0

# Two assets are of one family if others explain this share of each one's variance, and their
# partial correlation is this high.
_SPANNED, _PARTIAL = 0.8, 0.5


@saveable
@dataclass(frozen=True, eq=False)
class CovDesign:
    """How ticks become observations.

    Attributes:
        step: Seconds over which ticks are averaged.
        roughness: For each asset, what `Series.roughness` gave.
        family: A label for each asset. Assets that nearly span each other, such as two feeds of one
            price or a currency triangle, share theirs. A family has one curve of volatility and
            jumps together, since separate errors would pass for a lack of correlation.
        usual: Each asset's mean log variance per second.
        delays: Seconds by which each asset follows the others.
        portfolios: (asset, factor). The weights of the standardised returns in each factor.
        common: The share of each factor's variance that is not its members' own.
        groups: The assets of each filter.
    """

    step: float
    roughness: np.ndarray
    family: np.ndarray
    usual: np.ndarray
    delays: np.ndarray
    portfolios: np.ndarray
    common: np.ndarray
    groups: tuple[np.ndarray, ...]

    @property
    def cell(self) -> float:
        """Seconds for which correlations are constant."""
        return self.step * max(round(_CELL / self.step), 1)

    @classmethod
    def choose(cls, panel: Panel, variances: Variances, step: float | None) -> "CovDesign":
        count = len(panel.names)
        factors = _FACTORS if count > _MOST_TOGETHER else 0
        width = _GROUP + factors if factors else count
        clock = Clock.of(panel.sessions, step or _step(panel, width))
        raw = (Series.of(t, panel.sessions, variances, k) for k, t in enumerate(panel.ticks))
        roughness = np.array([each.roughness() for each in raw])
        design = cls(
            clock.step,
            roughness,
            family=np.arange(count),
            usual=np.nanmean(np.log(variances.rate), axis=0),
            delays=np.zeros(count),
            portfolios=np.zeros((count, 0)),
            common=np.ones(0),
            groups=(np.arange(count),),
        )
        assets = design.assets(panel.ticks, panel.sessions, variances)
        rough = rough_correlations(assets, clock)
        design = replace(design, family=_families(rough, len(clock.grid.span) / _ROUGH_STEPS))
        if clock.step <= _LONGEST_DELAY and (delays := _delays(assets, clock)).any():
            # Thin assets blur a delay, so what is left of it is measured once more.
            waited = [
                x.delayed(panel.sessions, delays.max() - d)
                for x, d in zip(assets, delays, strict=True)
            ]
            design = replace(design, delays=delays + _delays(waited, clock, delays != 0))
        if not factors:
            return design
        if not _has_quorum(assets, clock).any():
            raise DataError(
                f"No session has prices of over {_QUORUM:.0%} of the {count} assets, as their "
                "factors need: fit those together that trade on the same days."
            )
        values, vectors = (x[..., ::-1] for x in np.linalg.eigh(rough))
        return replace(
            design,
            portfolios=vectors[:, :factors] / np.sqrt(values[:factors]),
            common=1 - values[factors:].mean() / values[:factors],
            groups=_groups(rough - values[0] * np.outer(vectors[:, 0], vectors[:, 0])),
        )

    def tied(self, variances: Variances) -> Variances:
        """Give each family the mean of its members' curves."""
        rate = variances.rate.copy()
        for label in np.flatnonzero(np.bincount(self.family) > 1):
            own = self.family == label
            curves = np.ma.masked_invalid(np.log(rate[:, own]) - self.usual[own])
            shared = np.exp(self.usual[own] + curves.mean(axis=1).filled(0.0)[:, None])
            rate[:, own] = np.where(np.isnan(rate[:, own]), np.nan, shared)
        return variances._replace(rate=rate)

    def assets(
        self, ticks: Sequence[Ticks], sessions: Sessions, variances: Variances
    ) -> list[Series]:
        """Return each asset without jumps. The others wait for the slowest, so none looks ahead."""
        clock, variances = Clock.of(sessions, self.step), self.tied(variances)
        series = [
            Series.of(ticks[k], sessions, variances, k).delayed(sessions, self.delays.max() - delay)
            for k, delay in enumerate(self.delays)
        ]
        jumps = [x.jumps(clock, *rough) for x, rough in zip(series, self.roughness, strict=True)]
        for k, label in enumerate(self.family):
            shared = np.concatenate([jumps[j] for j in np.flatnonzero(self.family == label)])
            series[k] = series[k].without(clock, shared)
        return series

    def samples(
        self, ticks: Sequence[Ticks], sessions: Sessions, variances: Variances
    ) -> list["Sample"]:
        """Return the series of each group: its assets, and then the factors."""
        clock, assets = Clock.of(sessions, self.step), self.assets(ticks, sessions, variances)
        factors = _factors(assets, self.portfolios, clock) if len(self.common) else []
        cells = Clock.of(sessions, self.cell)
        return [Sample([assets[k] for k in own] + factors, clock, cells) for own in self.groups]


class Sample(NamedTuple):
    """The series of one filter, its steps, and the cells of constant correlation."""

    series: list[Series]
    clock: Clock
    cells: Clock


def rough_correlations(series: Sequence[Series], clock: Clock) -> np.ndarray:
    """Return the correlations of standardised returns over a few steps."""
    starts = np.arange(0, len(clock.grid.span), _ROUGH_STEPS)
    sums = [np.add.reduceat(each.standard_returns(clock), starts) for each in series]
    returns = np.array([_clipped(each) for each in sums])
    return np.nan_to_num(to_correlations(returns @ returns.T))


def _clipped(returns: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.mean(returns**2))
    return np.clip(returns / scale, -_CLIP, _CLIP) if scale else returns


def _step(panel: Panel, width: int) -> float:
    """Return the shortest step that the busier assets fill and that is not too much work."""
    sessions = panel.sessions
    work = _DAILY_WORK * min(np.sqrt(_FEW_DAYS / len(sessions.dates)), 1.0)
    affordable = sessions.open_seconds * max(width, _FEW_SERIES) / work
    least = max(np.quantile(panel.usual_gaps(), 0.25, method="lower"), affordable)
    return float(next((step for step in _STEPS if step >= least), _STEPS[-1]))


def _delays(series: Sequence[Series], clock: Clock, late: np.ndarray | bool = False) -> np.ndarray:
    """Measure how late each asset is, from the asymmetry of its lagged correlations.

    Over steps of length T, T (lagged[i, j] - lagged[j, i]) is correlation[i, j] times the
    difference of the delays. Interpolating between ticks keeps a thin asset from seeming late.
    A delay counts if it is clear, or if the asset is known to be `late`.
    """
    sessions, edges = clock.sessions, (slow := Clock.of(clock.sessions, _LONGEST_DELAY)).edges
    returns = np.empty((len(series), len(edges) - 1), np.float32)
    for row, each in zip(returns, series, strict=True):
        time = open_time(sessions, each.span, each.seconds)
        moves = np.diff(np.interp(edges, time, each.changes.cumsum()))
        row[:] = _clipped(moves / np.sqrt(each.step_variances(slow)))
    count = returns.shape[1]
    now, lagged = returns @ returns.T / count, returns[:, 1:] @ returns[:, :-1].T / count
    links = (now + lagged + lagged.T).astype(float)
    np.fill_diagonal(links, 0.0)
    weight = np.sum(links**2, axis=1)
    pulls = slow.step * np.sum(links * (lagged - lagged.T), axis=1)
    delays = np.linalg.lstsq(np.diag(weight) - links**2, pulls, rcond=None)[0]
    delays -= np.quantile(delays, 0.5, method="lower")
    spread = slow.step * np.sqrt(2 / count * np.abs(np.sum(links @ now * links, axis=1)))
    is_clear = late | (np.abs(delays) * weight > _DELAY_ERRORS * spread)
    return np.where(is_clear, np.clip(delays, -slow.step, slow.step), 0.0)


def _factors(assets: Sequence[Series], portfolios: np.ndarray, clock: Clock) -> list[Series]:
    """Return the portfolios as series that are neither stale nor smoother than they seem.

    A step's move comes from the assets that traded in both it and the step before. Its price is
    repeated at times that are spread over the step as the assets' ticks are.
    """
    span, start, end = clock.grid
    moves, covered = np.zeros((2, portfolios.shape[1], len(span)))
    shares = np.zeros((len(span), PARTS))
    for weights, each in zip(portfolios, assets, strict=True):
        steps = Steps.of([each], clock)
        seen = steps.shares[:, 0, 0] > 0
        fresh = seen & np.append(False, seen[:-1])
        moves += np.outer(weights, np.where(fresh, (steps.change / steps.deviation)[:, 0], 0.0))
        covered += np.outer(weights**2, fresh)
        shares += steps.shares[:, 0]
    moves *= np.sum(portfolios**2, axis=0)[:, None] / np.where(covered > 0, covered, np.inf)
    levels = (np.arange(_FACTOR_TICKS, 0, -1) - 0.5) / _FACTOR_TICKS
    parts = np.sum(shares[:, None] >= (shares[:, :1] * levels)[..., None], axis=2)
    seconds = np.minimum(start[:, None] + (parts - 0.5) * clock.step / PARTS, end[:, None])
    span, edges = span.repeat(_FACTOR_TICKS), clock.edges
    prices = moves.cumsum(axis=1).repeat(_FACTOR_TICKS, axis=1)
    kept = _has_quorum(assets, clock)[span]
    times = span[kept], seconds.ravel()[kept]
    return [Series(*times, price[kept], edges, edges / clock.step) for price in prices]


def _has_quorum(assets: Sequence[Series], clock: Clock) -> np.ndarray:
    """Tell in which trading segments enough assets have prices to make the factors."""
    held = [np.bincount(each.span, minlength=len(clock.sessions.open)) > 0 for each in assets]
    return np.mean(held, axis=0) > _QUORUM


def _families(rough: np.ndarray, returns: float) -> np.ndarray:
    from scipy.sparse.csgraph import connected_components

    # The ridge keeps a short sample of many assets from seeming to span each of them.
    inverse = np.linalg.inv(rough + len(rough) / returns * np.eye(len(rough)))
    spanned = np.diag(inverse) * (1 - _SPANNED) > 1
    linked = np.outer(spanned, spanned) & (np.abs(to_correlations(inverse)) > _PARTIAL)
    return connected_components(linked | (rough**2 > _SPANNED), directed=False)[1]


def _groups(residual: np.ndarray) -> tuple[np.ndarray, ...]:
    """Cut the assets into groups of equal size, with those together that move alike."""
    from scipy.cluster.hierarchy import leaves_list, linkage

    count = len(residual)
    distance = 1 - np.nan_to_num(to_correlations(residual))[np.triu_indices(count, 1)]
    order = leaves_list(linkage(np.maximum(distance, 0), "average"))
    # Each cut moves to the weakest link nearby, so that it does not part twins.
    parts = -(-count // _GROUP)
    links = residual[order[:-1], order[1:]]
    cuts = [k * count // parts for k in range(1, parts)]
    cuts = [cut - 1 + int(links[cut - 2 : cut + 1].argmin()) for cut in cuts]
    return tuple(np.sort(own) for own in np.split(order, cuts))
