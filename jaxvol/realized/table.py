"""All the measures in one table, by day or by intraday interval."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypedDict, Unpack

import numpy as np
import pandas as pd

from jaxvol._util.arguments import check_choice, check_count, check_positive, check_probability
from jaxvol.data import calendars
from jaxvol.data.sessions import SECOND, Sessions, Step, step_nanoseconds
from jaxvol.data.ticks import ReadOptions
from jaxvol.errors import DataError, DataWarning, warn
from jaxvol.reading import given
from jaxvol.realized import candles, noise, power
from jaxvol.realized.jumps import jump_tests, splits
from jaxvol.realized.returns import Returns, ReturnsLike, as_returns
from jaxvol.realized.sampling import (
    Prices,
    Sampler,
    as_ticks,
    check_step,
    need_ticks,
    refuse_sampling,
    step_of,
)

SPARSE: dict[str, Callable[..., np.ndarray]] = {
    "rv": power.realized_variance,
    "bv": power.bipower_variation,
    "bv_staggered": partial(power.bipower_variation, stagger=True),
    "trv": power.truncated_rv,
    "minrv": power.min_rv,
    "medrv": power.med_rv,
    "dv": power.differenced_variance,
    "rs_down": power.downside_semivariance,
    "rs_up": power.upside_semivariance,
    "signed_jump": power.signed_jump_variation,
    "rq": power.realized_quarticity,
    "tq": power.tripower_quarticity,
    "tq_staggered": partial(power.tripower_quarticity, stagger=True),
    "qq": power.quadpower_quarticity,
}
TEST = ("z", "p_value", "jump", "c", "j")
DENSE = ("prv", "pbv", "ptrv", "rk", "tsrv")
VARIANCES = ("rv", "bv", "bv_staggered", "trv", "minrv", "medrv", "dv", *DENSE, "ok")
_HURT_BY_STALE = {"bv", "bv_staggered", "trv", "minrv", "medrv", "dv", *TEST}
# The variances that each option of `local_volatility` changes.
_USED_BY = {
    **dict.fromkeys(("every_ticks", "per_day", "subsample"), (*SPARSE, "ok")),
    "truncation": ("trv", "dv", "ptrv"),
    "theta": ("prv", "pbv", "ptrv"),
}
_LONGEST_NIGHT = np.timedelta64(7, "D")
# Futures that trade around the clock pause between sessions for this long, in nanoseconds.
_PAUSE = (60 * SECOND, 3 * 3600 * SECOND)


class _LocalOptions(TypedDict, total=False):
    every_ticks: int
    per_day: int
    subsample: int
    truncation: float
    theta: float


def realized_measures(
    data: given.Source[Prices | ReturnsLike],
    every: Step | None = None,
    *,
    every_ticks: int | None = None,
    per_day: int | None = None,
    subsample: int = 1,
    interval: Step | None = None,
    measures: str | Sequence[str] | None = None,
    level: float = 0.99,
    truncation: float = 3.0,
    theta: float = 0.5,
    adjust: splits.Adjustments = True,
    **reading: Unpack[ReadOptions],
) -> pd.DataFrame:
    """Compute model-free measures of variation, one row a day.

    Variances are those of the row's log return, not annualised. docs/realized.md lists the
    columns, and the function behind each states its finite-sample factor. Only `overnight` and
    `adjustment` depend on other days.

    Args:
        data: Ticks, bars, a path or a frame of either, or log returns: a vector (one day), a matrix
            (a row a day) or a Series indexed by time.
        every: The time between prices. The default is "5min", or each bar if bars are longer.
            `prv`, `pbv`, `ptrv`, `rk` and `tsrv` always use every tick.
        every_ticks: Instead of `every`, the number of ticks between prices.
        per_day: Instead of `every`, this many returns a day, of equal numbers of ticks.
        subsample: Average over this many evenly shifted grids. A shifted grid starts and ends
            with a short return. The jump test uses the unshifted one.
        interval: Give a row to each intraday interval of this length, indexed by its start.
        measures: The columns wanted; by default all that the data allow.
        level: The level of the ratio test that splits `rv` into `c` and `j`.
        truncation: Where `trv`, `dv` and `ptrv` cut, in standard deviations.
        theta: The pre-averaging window over sqrt n.
        adjust: What looks like a split or a roll is taken out of `overnight`, with a warning.
            Overrule that by the first day at the new price: `{"2020-08-31": 4}` for a 4-for-1
            split, 1 for a real move, "roll" for the whole gap. False adjusts nothing.
        **reading: The options of `read_ticks`. With one, a frame or a Series holds prices.
    """
    shifts = np.arange(check_count("subsample", subsample)) / subsample
    check_probability("level", level, 0.5)
    check_positive("truncation", truncation, finite=False)
    check_positive("theta", theta)
    data = given.read(data, "anything", reading)
    ticks = as_ticks(data)
    step: Step | int
    if ticks is None:
        refuse_sampling(every=every, every_ticks=every_ticks, per_day=per_day, interval=interval)
        refuse_sampling(subsample=None if subsample == 1 else subsample)
        sampler, step, grids = None, "", [as_returns(data)]
    else:
        sampler = Sampler.of(ticks, interval)
        step = step_of(ticks, check_step(every, every_ticks), per_day)
        grids = [sampler.returns(step, shift) for shift in shifts]
    names = _names(measures, sampler)
    has_nights = bool({"overnight", "adjustment"} & set(names))
    if splits.is_wanted(adjust) and adjust is not True and not has_nights:
        raise DataError("This table has no overnight returns: leave out adjust.")
    days = grids[0]
    if sampler is not None and interval is not None:
        count = np.bincount(sampler.day, days.count).astype(int)
        days = Returns(days.values, count, sampler.sessions.index)
    if _HURT_BY_STALE.intersection(names):
        jump_tests.warn_if_stale(days)

    sparse = dict(SPARSE)
    if {"trv", "dv"}.intersection(names):
        threshold = _threshold(days, sampler, truncation)
        sparse |= {name: partial(SPARSE[name], threshold=threshold) for name in ("trv", "dv")}
    tested = bool(set(TEST).intersection(names))
    columns: dict[str, np.ndarray] = {
        "n": grids[0].count,
        "stale": jump_tests.stale_share(grids[0]),
    }
    for name in sparse.keys() & {*names, *(("rv", "bv_staggered") if tested else ())}:
        columns[name] = np.sum([sparse[name](grid) for grid in grids], axis=0) / subsample
    if tested:
        test = jump_tests.ratio_statistic(grids[0], level)
        columns |= {name: test[name].to_numpy() for name in test}
        columns |= jump_tests.split_variance(
            columns["rv"], columns["bv_staggered"], columns["jump"]
        )
    if set(DENSE).intersection(names):
        dense = grids[0] if sampler is None else sampler.returns("tick")
        columns |= _dense(dense, names, theta, truncation)
    columns["open_to_close"] = grids[0].total(grids[0].values)
    if sampler is not None and "ok" in names:
        sizes = (candles.candle_sizes(sampler, step, shift) for shift in shifts)
        squares = np.mean([power.realized_variance(size) for size in sizes], axis=0)
        columns["ok"] = squares / (1 + candles.RELATIVE_VARIANCE)
    if sampler is not None and interval is None:
        first, last = sampler.open_and_close()
        columns["open_to_close"] = last - first
        if has_nights:
            columns |= _nights(sampler, power.realized_variance(grids[0]), adjust)
    return pd.DataFrame({name: columns[name] for name in names}, grids[0].index)


def _names(measures: str | Sequence[str] | None, sampler: Sampler | None) -> list[str]:
    known = [*SPARSE, *TEST, *DENSE]
    if sampler is not None and sampler.has_ranges:
        known.append("ok")
    known.append("open_to_close")
    if sampler is not None and sampler.interval is None:
        known += ["overnight", "adjustment"]
    known += ["n", "stale"]
    if measures is None:
        return known
    names = list(measures) if pd.api.types.is_list_like(measures) else [str(measures)]
    for name in names or [""]:
        check_choice("For these data, each measure", name, known)
    return names


def _threshold(days: Returns, sampler: Sampler | None, truncation: float) -> np.ndarray:
    """Cut by the day's MedRV, from one-minute returns where the grid is finer than that."""
    variance = power.med_rv(days)
    if sampler is None:
        return power.truncation_level(variance, days.count, truncation)
    minutes = replace(sampler, interval=None).returns("1min")
    variance = np.where(days.count > minutes.count, power.med_rv(minutes), variance)
    return power.truncation_level(variance, days.count, truncation)[sampler.day]


def _dense(
    returns: Returns, names: list[str], theta: float, truncation: float
) -> dict[str, np.ndarray]:
    measures: dict[str, Callable[..., np.ndarray]] = {
        "prv": partial(noise.preaveraged_rv, theta=theta),
        "pbv": partial(noise.preaveraged_bipower, theta=theta),
        "ptrv": partial(noise.preaveraged_truncated_rv, theta=theta, truncation=truncation),
        "rk": noise.realized_kernel,
        "tsrv": noise.two_scale_rv,
    }
    return {name: measure(returns) for name, measure in measures.items() if name in names}


def _nights(sampler: Sampler, rv: np.ndarray, adjust: splits.Adjustments) -> dict[str, np.ndarray]:
    sessions, (first, last) = sampler.sessions, sampler.open_and_close()
    gap = np.append(np.nan, np.where(_consecutive(sessions), first[1:] - last[:-1], np.nan))
    opening = np.flatnonzero(np.diff(sessions.day)) + 1
    closed = sessions.open[opening] - sessions.close[opening - 1]
    silent = sampler.time[sampler.offsets[opening]] - sampler.time[sampler.offsets[opening] - 1]
    brief = np.append(False, (closed > _PAUSE[0]) & (silent < _PAUSE[1]))
    nights = splits.Nights(sessions.dates, gap, np.sqrt(rv), np.sqrt(rv), brief)
    ratios = splits.price_ratios(nights, adjust, "jv.realized_measures")
    return {"overnight": gap + np.log(ratios), "adjustment": ratios}


def _consecutive(sessions: Sessions) -> np.ndarray:
    """Say of each session but the first whether the data hold the one before it.

    Without an exchange's calendar, holidays are unknown and any gap of up to a week passes.
    """
    name = sessions.name
    if name.endswith(calendars.INFERRED) or calendars.is_hours(name) or name == "fx":
        return np.diff(sessions.dates) <= _LONGEST_NIGHT
    listed = calendars.schedule(name, sessions.tz, int(sessions.open[0]), int(sessions.close[-1]))
    return np.diff(np.searchsorted(listed.dates, sessions.dates)) <= 1


def local_volatility(
    data: Prices,
    measure: str = "rv",
    *,
    interval: Step = "5min",
    every: Step | None = None,
    **options: Unpack[_LocalOptions],
) -> pd.Series:
    """Estimate annualised spot volatility by a realized measure inside each interval.

    These are the localised estimators of Li, Nolte, Nolte and Yu (2025), section 3.3. The index
    is that of a model's `spot_volatility(every=interval)`.

    Args:
        data: Ticks or bars.
        measure: A variance of `realized_measures`, such as "rv", "bv", "trv" or "pbv".
        interval: The length of each interval.
        every: The step between prices, by default "5s". Noise-robust measures use every tick.
        options: `every_ticks`, `per_day`, `subsample`, `truncation` or `theta`, as in
            `realized_measures`.
    """
    check_choice("measure", measure, VARIANCES)
    step_nanoseconds(interval)
    ticks = need_ticks(data, "local_volatility")
    if measure in DENSE and every is not None:
        raise DataError(f"{measure} uses every tick: leave out every.")
    if unused := [
        name for name, users in _USED_BY.items() if name in options and measure not in users
    ]:
        warn(f"{measure} has no use for {' or '.join(unused)}: leave that out.", DataWarning)
    if every is None and not {"per_day", "every_ticks"} & options.keys():
        every = "tick" if measure in DENSE or ticks.kind == "bars" else "5s"
    table = realized_measures(ticks, every, interval=interval, measures=measure, **options)
    return np.sqrt(table[measure] / Sampler.of(ticks, interval).years).rename("volatility")
