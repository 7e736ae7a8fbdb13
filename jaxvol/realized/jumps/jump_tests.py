"""Tests for jumps in a day's prices."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxvol._util.arguments import check_choice, check_count, check_flag, check_probability
from jaxvol.data.sessions import Step
from jaxvol.errors import DataError, DataWarning, warn
from jaxvol.realized.noise import preaverage
from jaxvol.realized.power import bipower_variation, realized_variance, tripower_quarticity
from jaxvol.realized.returns import Returns, ReturnsLike, ratio
from jaxvol.realized.sampling import (
    Prices,
    Sampler,
    as_ticks,
    check_step,
    daily_returns,
    refuse_sampling,
    step_of,
)

# Beyond this share of zero returns, a day's prices count as stale.
STALE_SHARE = 0.2
# The size at a time of day is the mean of at least this many days, each capped at so many times
# its day's typical return, lest a jump pass for the time's habit.
_DIURNAL_DAYS, _DIURNAL_CAP = 20, 5.0
# The variance of BV over the squared variance, times the number of returns. That of RV is 2.
BIPOWER_VARIANCE = math.pi**2 / 4 + math.pi - 3

# Ait-Sahalia, Jacod and Li: A_gg - 8 A_gh + 16 A_hh by w, and the rho that remove the noise.
_OVERLAP = np.array([1, -8, 16]) @ np.array(
    [
        [3.6, 1.2214246, 0.3706356, 0.03503929, 0.002315374],
        [2.7257697, 0.5893343, 0.1226865, 0.007755996, 0.0003479234],
        [30.217754, 2.5350503, 0.1882687, 0.004415380, 0.00007239117],
    ]
)
_RHO = ((1,), (1, -0.5), (1, -3, 0.75), (1, -7.5, 11.25, -1.875), (1, -14, 52.5, -52.5, 6.5625))
_NORMAL_MOMENTS = (1, 1, 3, 15, 105)
# A window beyond this many deviations may hold a jump, and is left out of the test's variance.
_WINDOW_DEVIATIONS = 5


def stale_share(returns: Returns) -> np.ndarray:
    """Return the share of each series' returns that are exactly zero."""
    return ratio(returns.total(returns.values == 0), returns.count)


def warn_if_stale(returns: Returns, limit: float | np.ndarray = STALE_SHARE) -> None:
    """Warn of days on which too many prices repeat."""
    share = stale_share(returns)
    if (stale := share > limit).any():
        warn(
            f"Prices are stale on {stale.sum():,} of {len(stale):,} days, where "
            f"{share[stale].mean():.0%} of returns are zero: jump-robust measures run low and "
            "jump tests reject too often there. Sample less often.",
            DataWarning,
        )


def _verdict(returns: Returns, z: np.ndarray, tail: int, level: float) -> pd.DataFrame:
    from scipy.special import ndtr

    check_probability("level", level, 0.5)
    p_value = ndtr(-tail * z)
    return pd.DataFrame({"z": z, "p_value": p_value, "jump": p_value < 1 - level}, returns.index)


def ratio_statistic(
    returns: Returns,
    level: float,
    *,
    stagger: bool = True,
    form: str = "max",
    finite_sample: bool = True,
) -> pd.DataFrame:
    """Return `z`, `p_value` and `jump` of `ratio_test`."""
    check_choice("form", form, ("max", "ratio", "linear", "log"))
    n, rv = returns.count, realized_variance(returns)
    bv = bipower_variation(returns, stagger=stagger)
    tq = tripower_quarticity(returns, stagger=stagger)
    if not check_flag("finite_sample", finite_sample):
        bv = bv * ratio(n - (2 if stagger else 1), n)
    kurtosis = ratio(tq, bv**2)
    if form in ("max", "log"):  # A lone move in a flat day has BV = 0, and is a jump.
        kurtosis = np.where(np.isnan(tq), np.nan, np.fmax(kurtosis, 1.0))
    base = bv if form == "linear" else rv
    gap = np.log(ratio(rv, bv)) if form == "log" else ratio(rv - bv, base)
    z = ratio(gap * np.sqrt(n), np.sqrt((BIPOWER_VARIANCE - 2) * kurtosis))
    return _verdict(returns, z, 1, level)


def _without_diurnal(returns: Returns) -> Returns:
    """Divide each return by the typical size at its time of day, which all the days estimate."""
    slot: np.ndarray | pd.Index = returns.position
    if isinstance(returns.end, pd.DatetimeIndex):
        clock = returns.end.tz_localize(None)
        slot = clock - clock.normalize()
    typical = np.sqrt(ratio(bipower_variation(returns), returns.count))
    size = np.minimum(ratio(np.abs(returns.values), returns.spread(typical)), _DIURNAL_CAP)
    slots = pd.Series(size).groupby(np.asarray(slot))
    days, factor = (slots.transform(kind).to_numpy() for kind in ("count", "mean"))
    known = (days >= _DIURNAL_DAYS) & (factor > 0)
    if 2 * known.sum() <= len(known):
        raise DataError(f"diurnal=True needs at least {_DIURNAL_DAYS} days on one clock grid.")
    return replace(returns, values=returns.values / np.where(known, factor, factor[known].mean()))


def split_variance(rv: np.ndarray, bv: np.ndarray, jump: np.ndarray) -> dict[str, np.ndarray]:
    """Split RV into `c` and `j`, which is RV - BV on jump days and 0 on others."""
    j = np.where(jump, np.maximum(rv - bv, 0.0), 0.0 * rv)
    return {"c": rv - j, "j": j}


def ratio_test(
    data: Prices | ReturnsLike,
    every: Step | None = None,
    *,
    every_ticks: int | None = None,
    level: float = 0.99,
    stagger: bool = True,
    form: str = "max",
    finite_sample: bool = True,
    diurnal: bool = False,
) -> pd.DataFrame:
    """Test each day for jumps by RV against BV: Andersen, Bollerslev and Huang (2011), eqs. 9-12.

        z = (1 - BV/RV) / sqrt((pi^2/4 + pi - 5) max(1, TQ/BV^2) / n)

    The paper prints a product for this division. The test is one-sided. On a flat day z and
    p_value are NaN.

    Args:
        data: Ticks, bars or returns.
        every, every_ticks: The time (by default "5min") or the number of ticks between prices.
        level: A day has a jump if p_value < 1 - level.
        stagger: Use the staggered BV and TQ, as the paper does.
        form: "max" as above, "ratio" without the maximum, "log" with log(RV/BV) on top, or
            "linear", which is `(RV - BV) / sqrt((pi^2/4 + pi - 5) TQ / n)`.
        finite_sample: Keep BV's factor. highfrequency has neither it nor the stagger.
        diurnal: Test returns divided by the usual size at their time of day, after Boudt, Croux
            and Laurent (2011). Without this, a volatile open makes the test reject too often.
            With it, a day's verdict depends on the other days, later ones included.

    Returns:
        A row a day: `z`, `p_value`, `jump`, and RV split into continuous `c` and jump `j`.
    """
    returns = daily_returns(data, every, every_ticks)
    adjusted = diurnal is not None and check_flag("diurnal", diurnal)
    tested = _without_diurnal(returns) if adjusted else returns
    test = ratio_statistic(tested, level, stagger=stagger, form=form, finite_sample=finite_sample)
    warn_if_stale(returns)
    rv, bv = realized_variance(returns), bipower_variation(returns, stagger=stagger)
    return test.assign(**split_variance(rv, bv, test["jump"].to_numpy()))


def ait_sahalia_jacod_li_test(
    data: Prices | ReturnsLike,
    every: Step | None = None,
    *,
    every_ticks: int | None = None,
    level: float = 0.99,
    window: int | None = None,
) -> pd.DataFrame:
    """Test each day of dense, noisy prices for jumps: Ait-Sahalia, Jacod and Li (2012).

    The ratio of fourth powers of returns pre-averaged over k and k/2 steps, each freed of noise,
    tends to 2 without jumps and to 1 with them. The test is one-sided and needs thousands of
    returns a day. On a flat day it is NaN.

    Two departures keep it from rejecting too often. z tests the ratio's log, which is less skewed.
    Its variance leaves out windows beyond five of the day's standard deviations only if they are
    also beyond five local ones, which keeps a volatile open in.

    Args:
        data: Ticks, bars or returns.
        every, every_ticks: The time or the number of ticks (by default 1) between prices.
        level: A day has a jump if p_value < 1 - level.
        window: k, a multiple of 4. By default 100 for 23,400 returns, and in step with sqrt n.

    Returns:
        A row a day: `ratio`, `z`, `p_value` and `jump`.
    """
    returns = daily_returns(data, every, every_ticks, "tick")
    n = returns.count
    if window is None:
        k = 4 * np.maximum(np.rint(25 * np.sqrt(n / 23_400)), 2).astype(int)
    elif check_count("window", window, 8) % 4:
        raise DataError(f"window must be a multiple of 4, not {window}.")
    else:
        k = np.full(len(n), window)

    def powers(width: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """B^2, H and V. B leaves out the last return that H covers."""
        b2 = returns.lag(preaverage(returns, width), 1) ** 2
        h = returns.moving_sum(returns.values**2, width) / returns.spread(width**2)
        # Windows of both widths share their centres, so both see the same part of the day.
        terms = returns.lag(b2 * (b2 - 3 * h) + 0.75 * h**2, (k - width) // 2)
        return b2, h, returns.total(terms, k - 1)

    (b2, h, wide), (*_, narrow) = powers(k), powers(k // 2)
    typical = returns.spread(returns.total(b2 - h / 2, k - 1) * ratio(1.0, n) ** 0.98)
    products = np.sqrt(b2 * returns.lag(b2, k))
    local = math.pi / 2 * _local_mean(returns, products, 2 * k - 1, 5 * k)
    kept = b2 <= _WINDOW_DEVIATIONS**2 * np.maximum(typical, local)
    sums = [returns.total(np.where(kept, b2 ** (4 - j) * h**j, 0.0), k - 1) for j in range(5)]
    variance = k * sum(
        _OVERLAP[w] * 12**w / (_NORMAL_MOMENTS[w] * 2 ** (4 - w)) * rho * sums[4 + step - w]
        for w in range(5)
        for step, rho in enumerate(_RHO[w])
    )
    statistic = ratio(wide, 2 * narrow)
    gap = -statistic * np.log(ratio(2.0, statistic))
    z = ratio(gap * wide / 2, np.sqrt(np.maximum(variance, 0.0)))
    test = _verdict(returns, z, -1, level)
    test.insert(0, "ratio", statistic)
    warn_if_stale(returns, 1 - 4 / k)
    return test


def _local_mean(
    returns: Returns, terms: np.ndarray, skip: np.ndarray, reach: np.ndarray
) -> np.ndarray:
    """Average the terms within `reach` places of each, but for a series' first `skip`."""
    place, running = returns.position, returns.running(terms)
    last = np.minimum(place + returns.spread(reach), returns.spread(returns.count) - 1)
    first = np.minimum(np.maximum(place - returns.spread(reach), returns.spread(skip) - 1), last)
    start = np.arange(len(terms)) - place
    return ratio(running[start + last] - running[start + first], last - first)


def lee_mykland_test(
    data: Prices | ReturnsLike,
    every: Step | None = None,
    *,
    every_ticks: int | None = None,
    per_day: int | None = None,
    subsample: int = 1,
    level: float = 0.99,
    window: int | None = None,
) -> pd.DataFrame:
    """Find when jumps happened, by each return against local volatility: Lee and Mykland (2008).

    Two departures hold the size on a day's few returns. The bipower window is centred on the
    return, leaves it out and stays inside the day, so it follows the day's U shape. The largest
    of n Student-t ratios, with the window's degrees of freedom, replaces the Gumbel limit.

    Args:
        data: Ticks, bars or returns.
        every, every_ticks: The time (by default "5min") or the number of ticks between prices.
        per_day: Instead of those, this many returns a day, of equal numbers of ticks.
        subsample: Test this many evenly shifted grids, so that none need split a jump in two.
            Of flagged returns that overlap, only the least likely counts as a `jump`.
        level: The chance that a day without jumps has no return flagged. With `subsample` it is
            at least that, since the grids' tests are taken to be independent.
        window: The number of neighbours, by default 2 sqrt n.

    Returns:
        A row for each return, indexed by its end if times are known: `day`, `return`, `z`,
        `p_value` (which allows for all the day's tests) and `jump`.
    """
    check_probability("level", level, 0.5)
    shifts = np.arange(check_count("subsample", subsample)) / subsample
    if (ticks := as_ticks(data)) is None:
        refuse_sampling(per_day=per_day, subsample=None if subsample == 1 else subsample)
        grids = [daily_returns(data, every, every_ticks)]
    else:
        sampler, step = Sampler.of(ticks), step_of(ticks, check_step(every, every_ticks), per_day)
        grids = [sampler.returns(step, shift) for shift in shifts]
    warn_if_stale(grids[0])
    tests = sum(grid.count for grid in grids)
    table = pd.concat([_against_neighbours(grid, window, np.asarray(tests)) for grid in grids])
    table["jump"] = table["p_value"] < 1 - level
    if subsample == 1:
        return table
    left, right = np.concatenate([sampler.steps(step, shift)[1:3] for shift in shifts], axis=1)
    table["jump"] = _apart(table["p_value"].to_numpy(), table["jump"].to_numpy(), left, right)
    return table.sort_index(kind="stable")


def _apart(
    p_value: np.ndarray, flagged: np.ndarray, left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """Keep the flagged returns that share no price change with a less likely one that is kept."""
    kept, is_taken = np.zeros(len(flagged), bool), np.zeros(right.max(initial=0), bool)
    for row in sorted(np.flatnonzero(flagged).tolist(), key=p_value.__getitem__):
        if not is_taken[left[row] : right[row]].any():
            kept[row] = is_taken[left[row] : right[row]] = True
    return kept


def _against_neighbours(returns: Returns, window: int | None, tests: np.ndarray) -> pd.DataFrame:
    """Return Lee and Mykland's statistics, with p-values that allow for so many tests a day."""
    from scipy.special import stdtr

    size, place, n = np.abs(returns.values), returns.position, returns.spread(returns.count)
    width = np.ceil(2 * np.sqrt(n)) if window is None else check_count("window", window, 4)
    width = np.minimum(width, n - 1).astype(int)
    before = np.clip(width // 2, place + width - n + 1, place)
    after, here = width - before, np.arange(len(size))
    running = returns.running(size * returns.lag(size, 1))
    products = running[here - np.minimum(before, 1)] - running[here - before]
    products += running[here + after] - running[here + np.minimum(after, 1)]
    pairs = np.maximum(before - 1, 0) + np.maximum(after - 1, 0)
    z = ratio(returns.values, np.sqrt(math.pi / 2 * ratio(products, pairs)))
    single = 2 * stdtr(2 * pairs / BIPOWER_VARIANCE, -np.abs(z))
    with np.errstate(divide="ignore"):
        p_value = -np.expm1(returns.spread(tests) * np.log1p(-single))
    columns = {"day": returns.index[returns.row], "return": returns.values, "z": z}
    return pd.DataFrame({**columns, "p_value": p_value}, returns.end)
