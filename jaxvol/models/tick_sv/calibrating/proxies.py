"""Learning how each proxy follows the variance, and how much weight it deserves."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol.models.tick_sv.binning.moves import ratio
from jaxvol.models.tick_sv.binning.rows import Calendar
from jaxvol.models.tick_sv.calibrating import drifts
from jaxvol.models.tick_sv.calibrating.drifts import CAUTION, Means
from jaxvol.models.tick_sv.calibrating.seasons import by_day, pooled
from jaxvol.models.tick_sv.calibration import ACTIVITY, PROXIES, SQUARES, Drift, Proxy, Usual
from jaxvol.models.tick_sv.measuring.proxies import BREAK_FACTOR, WILDEST, FromProxies, unscaled
from jaxvol.models.tick_sv.measuring.returns import FromReturns

# With fewer bins than this, a proxy's error cannot be told from its bias.
_FEWEST_BINS = 300
# The bins on each side whose readings stand in for a bin's own, and those in a time of day.
_NEIGHBOURS, _TIME_OF_DAY = 4, 6.0
# A proxy of price moves has a loading of 1, as far as this many standard errors explain the rest:
# a test at 10%, since a stricter one leaves much of a real bias in a month of ticks.
# What remains is shrunk by a prior of this deviation, since the wildest bins magnify its error.
_SURE, _LOADING_SD = 1.645, 0.2
# A proxy of trading counts only if the returns follow it by this many standard errors.
_SIGNIFICANT = 4.0
# Below this loading a proxy hardly moves with the variance. Above the other it moves mostly for
# reasons of its own.
_LOADING_LIMITS = (0.25, 1.6)
# A segment whose readings vary this many times as much as usual holds a fault of the column.
_BROKEN = 6.0
# About the variance of the log variance within a day.
_SPREAD_IN_A_DAY = 0.5
# No sample shows a bias constant: the least variance of its step in a minute and in a night.
# Holidays, expiries and index changes move trading, whatever the sample showed.
_LEAST_STEPS, _LEAST_STEPS_OF_ACTIVITY = (1e-7, 5e-5), (3e-5, 0.02)
# A proxy that repeats the returns has no scatter about them, and is given this.
_LEAST_SCATTER = 0.05
# Errors are compared over windows of this many seconds, the usual interval of a result.
_WINDOW = 300
# A bias that changes within minutes costs as much as an error that this many bins share.
_SHARED_BY = 8
# Proxies are used if they cut the returns' variance by a factor. Flattening passes for such a gain:
# a loading that is too high by chance does it a little, and the noise in the squares does it more.
_WORTHWHILE, _SQUARES_WORTHWHILE = 1.5, 1.7
# A proxy of less weight than this is not worth reading.
_LEAST_WEIGHT = 0.03
# Of the change between windows, at most this share is put down to the variance itself.
_MOST_SIGNAL = 0.6
# A panel's usual proxies count as much as an asset's own estimates from this many bins.
_PANEL_BINS = 2000


class FromPanel(NamedTuple):
    """The usual proxies of a panel, by name, and the weight that they have against an asset's."""

    weight: float
    loadings: dict[str, float]
    precisions: dict[str, float]
    own_share: float

    @classmethod
    def of(cls, usual: Usual | None, bins: int) -> "FromPanel":
        if usual is None:
            return cls(0.0, {}, {}, 1.0)
        weight = _PANEL_BINS / (_PANEL_BINS + bins)
        # One that would end below the least weight stands or falls by the asset's own data.
        lent = [each for each in usual.proxies if weight * each[2] >= _LEAST_WEIGHT]
        loadings = {name: loading for name, loading, _ in lent}
        precisions = {name: precision for name, _, precision in lent}
        return cls(weight, loadings, precisions, usual.own_share)

    def shrunk(
        self, usable: Sequence[Proxy], used: Sequence[Proxy], own_share: float
    ) -> tuple[tuple[Proxy, ...], float]:
        """Move what `weigh` made of the `usable` proxies towards the panel's."""
        if not any(each.name in self.precisions for each in usable):
            return tuple(used), own_share
        own, kept = {each.name: each.precision for each in used}, []
        for proxy in usable:
            mine, theirs = own.get(proxy.name, 0.0), self.precisions.get(proxy.name, 0.0)
            if mine or theirs:
                kept.append(replace(proxy, precision=mine + self.weight * (theirs - mine)))
        return tuple(kept), own_share + self.weight * (self.own_share - own_share)


def describe(
    name: str,
    reading: np.ndarray,
    exposure: np.ndarray,
    returns: FromReturns,
    calendar: Calendar,
    step: int,
    panel: FromPanel,
) -> Proxy | None:
    """Return a proxy with a precision that is yet to be weighed, or None if it is of no use."""
    net, weight = np.asarray(returns.net[0]), np.where(exposure > 0, returns.precision[0], 0.0)
    if np.count_nonzero(weight) < _FEWEST_BINS or not (reading > 0).any():
        return None
    # A return's error reaches into the bins on either side of its own.
    reach = -(-2 * step // calendar.bin) if step > calendar.bin else 1
    loading, error = _loading(name, reading, exposure, net, weight, calendar, reach)
    is_sound = _LOADING_LIMITS[0] <= loading <= _LOADING_LIMITS[1]
    if name in panel.loadings:
        own = 1 - panel.weight if is_sound else 0.0
        loading, error = own * loading + (1 - own) * panel.loadings[name], own * error
    elif not is_sound:
        return None
    typical = float(np.median(reading[reading > 0]))
    # That a proxy of prices drifts must be shown. Trading is taken to.
    caution, plain = 0.0 if name in ACTIVITY else CAUTION, unscaled(reading, typical, loading)
    bias, scatter, passing = _bias(plain, loading, returns, weight, calendar, caution)
    per_minute, per_night = _LEAST_STEPS_OF_ACTIVITY if name in ACTIVITY else _LEAST_STEPS
    per_bin = max(bias.per_bin, per_minute * calendar.bin / 60)
    bias = replace(bias, per_bin=per_bin, per_night=max(bias.per_night, per_night))
    # An error in the loading acts as a bias between a day's calm hours and its wild ones.
    passing += error / loading**2 * _SPREAD_IN_A_DAY
    usual = float(exposure[exposure > 0].mean())
    return Proxy(name, loading, typical, usual, bias, max(scatter, _LEAST_SCATTER), passing, 1.0)


def _loading(
    name: str,
    reading: np.ndarray,
    exposure: np.ndarray,
    net: np.ndarray,
    weight: np.ndarray,
    calendar: Calendar,
    reach: int,
) -> tuple[float, float]:
    """Return the power of the variance that a proxy follows, or 0, and its error's variance.

    Both it and the returns are regressed on its readings in the bins around, whose errors are
    independent of theirs. The loading is the ratio of the slopes.
    """
    exposure, segment = exposure / exposure.max(), calendar.grid.span
    own, other = _relative(reading, exposure, calendar), _relative(net, weight, calendar)
    lags = np.abs(np.arange(-reach - _NEIGHBOURS, reach + _NEIGHBOURS + 1))
    total, mass = (np.convolve(x, lags > reach, "same") + 0.5 for x in (exposure * own, exposure))
    instrument = np.log(np.maximum(total / mass, 1 / WILDEST))
    spread = ratio(*(np.bincount(segment, x) for x in (weight * instrument**2, weight)))
    weight = np.where(
        spread[segment] > _BROKEN * np.median(spread[segment[weight > 0]]), 0.0, weight
    )
    terms = weight * (instrument - np.average(instrument, weights=weight))
    own, other = (terms * (x / np.average(x, weights=weight) - 1) for x in (own, other))
    if not other.sum() > 0:
        return 0.0 if name in ACTIVITY else 1.0, 0.0
    loading, starts = own.sum() / other.sum(), np.arange(0, len(own), len(lags))

    def variance_if(true: float) -> float:
        """Return the loading's variance if it has some value. Neighbours' terms go together."""
        return float(np.sum(np.add.reduceat(own - true * other, starts) ** 2) / other.sum() ** 2)

    if name in ACTIVITY:
        is_followed = other.sum() ** 2 >= _SIGNIFICANT**2 * np.sum(other**2)
        return float(loading) if is_followed else 0.0, variance_if(loading)
    # A ratio of slopes is tested at the supposed value, or a weak one passes for sure (Fieller).
    by_chance = variance_if(1.0)
    certain = max(1 - _SURE**2 * by_chance / (loading - 1) ** 2, 0.0)
    certain /= 1 + by_chance / _LOADING_SD**2
    return float(1 + (loading - 1) * certain), variance_if(loading) * certain


def _relative(values: np.ndarray, weight: np.ndarray, calendar: Calendar) -> np.ndarray:
    """Return values over their mean that day and their mean at that time of day."""
    segment = calendar.grid.span
    level = ratio(np.bincount(segment, weight * values), np.bincount(segment, weight))
    relative = np.clip(ratio(values, level[segment]), -WILDEST, WILDEST)
    total, mass = (by_day(x, calendar).sum(axis=0) for x in (weight * relative, weight))
    curve = (np.maximum(pooled(total, _TIME_OF_DAY), 0.0) + 1) / (pooled(mass, _TIME_OF_DAY) + 1)
    return relative / curve[calendar.slot]


def _bias(
    plain: np.ndarray,
    loading: float,
    returns: FromReturns,
    weight: np.ndarray,
    calendar: Calendar,
    caution: float,
) -> tuple[Drift, float, float]:
    """Return `Proxy.bias`, `scatter` and `passing`, from a constant bias in each segment."""
    net, local, segment = returns.net[0], returns.local[0], calendar.grid.span
    logs = pd.Series(np.where(weight > 0, np.log(local / plain), np.nan))
    bias = logs.groupby(segment).median().fillna(0.0).to_numpy()
    for _ in range(3):
        own = plain * np.exp(bias[segment])
        scale = np.maximum(local, (np.abs(net) + own) / WILDEST)
        found, read = (np.bincount(segment, weight * x / scale) for x in (net, own))
        bias = bias + np.log((np.maximum(found, 0.0) + 1) / (read + 1))

    gap = (net - own) / scale
    days = Means.of(gap, weight, calendar)
    days = days._replace(value=bias[days.segment])
    steps = drifts.steps(drifts.hourly(gap, weight, calendar), days, calendar, caution)
    # The walk starts where the sample did, whatever broke later.
    is_like_first = np.abs(days.value - days.value[0]) < np.log(BREAK_FACTOR) / loading
    early = Means(*(column[is_like_first] for column in days))
    precision = 1 / (early.variance + np.median(early.variance) + np.finfo(float).eps)
    start = float(np.average(early.value, weights=precision))
    drift = Drift(start, early.spread(caution, start) + 2 / float(precision.sum()), *steps)
    passing = Means.of(gap, weight, calendar, _SHARED_BY * calendar.bin).spread(caution)
    return drift, float(np.sum((weight * gap) ** 2) / weight.sum()), passing


def weigh(
    proxies: Sequence[Proxy], returns: FromReturns, found: FromProxies, calendar: Calendar
) -> tuple[tuple[Proxy, ...], float]:
    """Return the proxies that are worth using, and `Calibration.own_share`.

    All estimates follow the variance alike, so the mix that changes least from one window to the
    next has the least error.
    """
    from scipy.optimize import nnls

    columns, size = [PROXIES.index(each.name) for each in proxies], max(_WINDOW // calendar.bin, 1)
    starts = np.flatnonzero(calendar.grid.start % (size * calendar.bin) == 0)
    weights = np.vstack([returns.precision, found.trust[0].T[columns]])
    nets = np.vstack([returns.net, found.net[0].T[columns]])
    mass, total = (np.add.reduceat(x, starts, axis=1) for x in (weights, weights * nets))
    means, segment = ratio(total, mass), calendar.grid.span[starts]
    is_full = (mass[0] > 0) & (mass[1:].min(axis=0) > 1 / 4)
    middle = np.where(is_full, np.abs(means).mean(axis=0), 0.0)
    level = ratio(pooled(middle, 2.0), pooled(is_full.astype(float), 2.0))

    def changes(lag: int) -> np.ndarray:
        both = is_full[lag:] & is_full[:-lag] & (segment[lag:] == segment[:-lag])
        steps = ratio(means[:, lag:] - means[:, :-lag], (level[lag:] + level[:-lag]) / 2)[:, both]
        return steps @ steps.T / max(2 * np.count_nonzero(both), 1)

    if np.count_nonzero(is_full) * size < _FEWEST_BINS or not (near := changes(1))[0, 0] > 0:
        return (), 1.0
    doubts = np.sqrt(np.r_[0.0, np.median(found.bias[0][:, columns], axis=0)])
    cost = near + _SHARED_BY / size * np.outer(doubts, doubts)
    # Proxies that repeat each other would make it singular.
    root = np.linalg.cholesky(cost + 1e-6 * near[0, 0] * np.eye(len(cost)))
    mix = nnls(root.T, np.linalg.solve(root, np.ones(len(cost))))[0]
    mix = np.where(mix >= _LEAST_WEIGHT * mix.sum(), mix, 0.0)
    mix /= mix.sum()

    # The variance's own change grows with the lag: from two thirds of a unit to five thirds.
    change = mix @ near @ mix
    signal = np.clip(2 / 3 * (mix @ changes(2) @ mix - change), 0, _MOST_SIGNAL * change)
    used = {each.name for each, share in zip(proxies, mix[1:], strict=True) if share}
    least = _SQUARES_WORTHWHILE if used == {SQUARES} else _WORTHWHILE
    if near[0, 0] - signal < least * (mix @ cost @ mix - signal):
        return (), 1.0
    gain = (near[0, 0] - signal) / (change - signal)
    precisions = mix * gain / np.mean(1 / mass[0, is_full]) / mass[:, is_full].mean(axis=1)
    weighed = (replace(x, precision=float(p)) for x, p in zip(proxies, precisions[1:], strict=True))
    return tuple(each for each in weighed if each.precision > 0), float(min(mix[0] * gain, 1.0))
