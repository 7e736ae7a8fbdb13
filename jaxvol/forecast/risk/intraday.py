"""The risk from a price within a day: its own model's to the close, and PooledHAR's from there."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from jaxvol.data.sessions import Sessions, Step
from jaxvol.errors import DataError
from jaxvol.forecast.daily_series import DailySeries
from jaxvol.forecast.pooled.inputs import inputs_of
from jaxvol.forecast.pooled.panel import REALIZED, DailyAsset
from jaxvol.forecast.pooled.prior import prior_for
from jaxvol.forecast.risk import daily, ends
from jaxvol.forecast.risk.announced import AnnouncedNights
from jaxvol.forecast.risk.daily import Past, Risk
from jaxvol.forecast.risk.ends import Ends
from jaxvol.models.tick_sv.diary import Diary
from jaxvol.models.tick_sv.inferring.standing import Asked, Standing


def _pasts_of(diary: Diary, hours: Sessions) -> list[Past]:
    """Return each asset's days with PooledHAR's forecasts, at the coefficients of its prior."""
    days, labels = [], diary.dates.astype("datetime64[ns]")
    for columns in zip(*diary[1:], strict=True):
        named = dict(zip(("rv", "return", "overnight"), columns, strict=True))
        days.append(DailySeries(labels, named).take(named["rv"] > 0))
        if not len(days[-1]):
            raise DataError("No session has a variance to forecast from: give more data.")
    is_market = len(days) > 1
    coefficients = prior_for(REALIZED).coefficients(len(days) if is_market else None)
    pasts = [
        Past(DailyAsset(own, REALIZED, hours), partial(x.mean_variance, coefficients), False)
        for own, x in zip(days, inputs_of(days, market=is_market), strict=True)
    ]
    return daily.in_panel(pasts) if is_market else pasts


def day_variances(diary: Diary, hours: Sessions, count: int) -> np.ndarray:
    """Supply the hook of that name. On a day that an asset lacks, its last forecast stands."""
    found, labels = [], diary.dates.astype("datetime64[ns]")
    for past in _pasts_of(diary, hours):
        every_day = replace(past.asset, days=DailySeries(labels, {}))
        latest = np.searchsorted(past.asset.days.labels, labels, "right")
        parts = [np.append(np.nan, x)[latest] for x in past.parts(count)]
        found.append(daily.variances(parts, ends.after_each_day(every_day, count)))
    return np.swapaxes(found, 0, 1)


def risk_tables(
    standing: Standing, asked: Asked, assets: Sequence[int]
) -> tuple[list[pd.DataFrame], np.ndarray]:
    """Supply the hook of that name."""
    found = ends.ends_in(standing.sessions, standing.now, asked)
    nights = AnnouncedNights.of(standing, found)
    pasts = _pasts_of(standing.diary.without_nights(nights.past.sum(axis=0) > 0), standing.sessions)
    stretches = [
        found.stretch._replace(
            open=_later_shares(standing, asset, found),
            announced=nights.added(past, standing.diary.of_asset(asset)),
        )
        for asset, past in enumerate(pasts)
    ]
    later, years = daily.ahead_of(pasts, stretches, asked), standing.sessions.per_year
    each = (
        _rest_of_day(standing, k, found).then(later[k]._replace(years=found.stretch.open / years))
        for k in assets
    )
    return [risk.to_frame(found.index) for risk in each], found.stretch.nights


def _later_shares(standing: Standing, asset: int, found: Ends) -> np.ndarray:
    """Return `Stretch.open` in usual days' variance, by the time of day and the announcements."""
    sessions = found.sessions
    assert sessions is not None and found.times is not None
    edges, shares = standing.shares(asset, sessions)
    # Each open is an edge too, so that nothing is spread over a night.
    order = np.argsort(edges := np.append(edges, sessions.open), kind="stable")
    totals = np.cumsum(np.append(shares, np.zeros(len(sessions.open)))[order])
    close = sessions.close[sessions.day == 0][-1]
    reached = np.interp(np.append(close, found.times) - close, edges[order] - close, totals)
    return np.maximum(reached[1:] - reached[0], 0.0)


def _rest_of_day(standing: Standing, asset: int, found: Ends) -> Risk:
    """Return the risk from the last price to each end, or to the close if that comes first."""
    sessions = found.sessions
    assert sessions is not None and found.times is not None
    today = sessions.take(np.flatnonzero(sessions.day == 0))
    seconds = ends.open_seconds(today, standing.now, found.times)
    table = np.zeros((len(Risk._fields), len(seconds)))
    for wanted in np.unique(seconds[seconds > 0]):
        own = _within(partial(standing.forecast, asset), wanted, today.year_seconds)
        table[:, seconds == wanted] = np.c_[[*own, wanted / today.year_seconds]]
    return Risk._make(table)


def _within(
    forecast: Callable[[Step | None], pd.DataFrame], seconds: float, year: float
) -> list[float]:
    """Return the first five fields of `Risk`, for so many open seconds.

    A forecast begins with the next whole bin, so it is stretched over what is left of this one.
    """
    rows = forecast(None)
    if seconds < (rows["variance"] / rows["volatility"] ** 2).sum() * year - 1:
        rows = forecast(pd.Timedelta(seconds=round(seconds, 3)))
    lengths = rows["variance"] / rows["volatility"] ** 2
    factor = seconds / (lengths.sum() * year)
    band = [factor * (rows[name] ** 2 * lengths).sum() for name in ("volatility", "lower", "upper")]
    falls = (rows[name] for name in ("value_at_risk", "expected_shortfall"))
    return [*band, *(np.sqrt(factor * (fall**2).sum()) for fall in falls)]
