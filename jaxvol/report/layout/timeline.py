"""The data of the chart in which price and volatility zoom together. timeline.js draws it.

Its axis is open time, in milliseconds. Columns are packed, so that a year of minutes stays small.
"""

import numpy as np
import pandas as pd

from jaxvol.data.sessions import MILLISECOND, SECOND, Sessions
from jaxvol.data.ticks import Ticks
from jaxvol.data.zones import QUARTER, wall_clock
from jaxvol.report.axes import OpenTime
from jaxvol.report.layout.markup import Link
from jaxvol.report.layout.page import Json, deflated

# The most points of a series in a report: over a year of minutes in a market that never closes.
MOST_POINTS = 550_000
# Prices are thinned to a second, then by these steps while there are many, and last to a minute.
_FINE_STEPS, _FEW_POINTS = (5, 15, 30), 50_000
_PRICE_DIGITS = 7
# Volatility is kept in steps of this share of itself: finer than it is shown, unless it is long.
_FINE_LOG_STEP, _COARSE_LOG_STEP, _LONG = 1e-5, 2e-3, 200_000
_LEAST_VOLATILITY = 1e-9
_PROBABILITY_STEP = 1e-3


def timeline(
    sessions: Sessions,
    daily: pd.DataFrame,
    ticks: Ticks | None,
    jumps: pd.Series | None,
    spot: pd.DataFrame | None = None,
    level: float | None = None,
    changes: pd.Series | None = None,
) -> Json:
    """Return the data that timeline.js reads.

    Args:
        daily, spot: Volatility by session and by interval, with a band if `level` is given.
        jumps, changes: By time, the jumps' sizes and the probabilities of a change of intensity.
    """
    axis = OpenTime(sessions)
    data: dict[str, Json] = {
        "level": None if level is None else f"{100 * level:g}%",
        "perYear": sessions.per_year,
        "dates": sessions.dates.astype(str),
        "spans": {
            "start": _column(1000 * axis.origin),
            "end": _column(1000 * (axis.origin + sessions.seconds)),
            "day": _column(sessions.day),
        },
        "clock": _clock(axis),
        "daily": _band(daily),
    }
    if spot is not None:
        informed = _column(np.asarray(spot.get("informed", np.ones(len(spot)))))
        data["spot"] = {"start": _positions(axis, spot.index), "informed": informed, **_band(spot)}
    if ticks is not None and len(rows := _shown_rows(ticks, sessions)):
        times = sessions.localize(ticks.time[rows]).tz_convert("UTC").ceil("s")
        data["price"] = {"x": _positions(axis, times), "y": _prices(ticks.price[rows])}
        if jumps is not None and len(jumps):
            at = np.searchsorted(ticks.time, jumps.index.as_unit("ns").asi8)
            closing = ticks.offsets[OpenTime(ticks.sessions).place(jumps.index)[1] + 1] - 1
            data["jumps"] = {
                "x": _positions(axis, jumps.index),
                "y": _prices(ticks.price[np.minimum(at, closing)]),
                "size": _column(jumps.to_numpy(), 1e-6),
            }
    if changes is not None:
        # A span's first spell is a change by definition.
        changes = changes[np.diff(axis.place(changes.index)[1], prepend=-1) == 0]
        data["changes"] = {
            "x": _positions(axis, changes.index),
            "y": _column(changes.to_numpy(), _PROBABILITY_STEP),
        }
    return data


def finest_minutes(sessions: Sessions) -> int:
    """Return the shortest step, in whole minutes, at which a report holds a series."""
    return int(np.ceil(sessions.seconds.sum() / 60 / MOST_POINTS))


def session_links(sessions: Sessions, days: np.ndarray) -> list[Link]:
    """Return the sessions at some positions as links that zoom the chart to them."""
    return [Link(str(sessions.dates[day]), f"#day={day}") for day in days]


def zoom_links(sessions: Sessions, times: pd.DatetimeIndex, spelling: str) -> list[Link]:
    """Return times as links that zoom the chart to them."""
    pairs = zip(times.strftime(spelling), OpenTime(sessions).place(times)[0], strict=True)
    return [Link(text, f"#at={1000 * seconds:.0f}") for text, seconds in pairs]


def _clock(axis: OpenTime) -> Json:
    """Return what the clocks read at each open, and where they change while the market is open."""
    sessions = axis.sessions
    opens, lasts = sessions.open, sessions.close - 1
    changing = wall_clock(opens, sessions.tz) - opens != wall_clock(lasts, sessions.tz) - lasts
    quarters = [
        QUARTER * np.arange(first // QUARTER + 1, last // QUARTER + 1)
        for first, last in zip(opens[changing], lasts[changing], strict=True)
    ]
    instants = np.sort(np.concatenate([opens, *quarters]))
    readings = wall_clock(instants, sessions.tz) // MILLISECOND
    return {"x": _positions(axis, sessions.localize(instants)), "reading": readings}


def _shown_rows(ticks: Ticks, sessions: Sessions) -> np.ndarray:
    """Return the last tick of each step of the clock, among those within the sessions."""
    first = np.searchsorted(ticks.time, sessions.open)
    last = np.searchsorted(ticks.time, sessions.close, side="right")
    # Times are shown to the second, so thinning to that comes first and makes the rest quick.
    seconds = -(-ticks.time // SECOND)
    rows = np.flatnonzero(np.diff(seconds, append=seconds[-1] + 1))
    rows = rows[np.searchsorted(first, rows, "right") > np.searchsorted(last, rows, "right")]
    for step in (*_FINE_STEPS, 60 * finest_minutes(sessions)):
        if len(rows) <= _FEW_POINTS:
            break
        steps = -(-seconds[rows] // step)
        rows = rows[np.diff(steps, append=steps[-1] + 1) != 0]
    return rows


def _positions(axis: OpenTime, times: pd.DatetimeIndex) -> Json:
    return _column(1000 * axis.place(times)[0])


def _prices(prices: np.ndarray) -> Json:
    """Pack prices with no more decimals than they have."""
    unit = 10.0 ** (np.ceil(np.log10(prices.max())) - _PRICE_DIGITS)
    divisor = max(int(np.gcd.reduce(np.rint(prices / unit).astype(np.int64))), 1)
    return _column(prices, unit * divisor)


def _band(frame: pd.DataFrame) -> dict[str, Json]:
    """Pack the logs of volatility in percent, and how far the band's ends lie from those.

    A row that is not finite is left out of the chart.
    """
    line = frame["volatility"]
    percent = 100 * np.array([line, frame.get("lower", line), frame.get("upper", line)])
    logs = np.log(np.maximum(np.nan_to_num(percent, posinf=0.0), _LEAST_VOLATILITY))
    step = _COARSE_LOG_STEP if len(frame) > _LONG else _FINE_LOG_STEP
    middle, lower, upper = np.rint(logs / step) * step
    return {
        "logs": _column(middle, step),
        "below": _column(middle - lower, step),
        "above": _column(upper - middle, step),
        "missing": np.flatnonzero(~np.isfinite(percent).all(axis=0)),
    }


def _column(values: np.ndarray, unit: float = 1.0) -> dict[str, Json]:
    """Pack multiples of a unit as their differences, with signs in the lowest bit.

    The differences' first bytes come first, then their second and so on, as `unpack` in
    timeline.js reads them. Most of the later ones are zero.
    """
    steps = np.diff(np.rint(np.nan_to_num(values / unit)).astype(np.int64), prepend=0)
    folded = np.where(steps < 0, -2 * steps - 1, 2 * steps).astype("<u8")
    width = max(-(-int(folded.max(initial=0)).bit_length() // 8), 1)
    planes = folded.view(np.uint8).reshape(-1, 8)[:, :width].T
    return {"packed": deflated(planes.tobytes()), "width": width, "unit": float(unit)}
