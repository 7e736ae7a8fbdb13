"""Signs that an input was read in a way that its owner did not mean."""

import numpy as np

from jaxvol.data.sessions import NAT, SECOND, Sessions
from jaxvol.data.ticks import Ticks
from jaxvol.reading.columns.raw_rows import RawRows
from jaxvol.reading.findings import Findings

_SAMPLE = 50_000


def check_files_agree(parts: list[RawRows]) -> None:
    """Refuse files without symbols that cover the same time with different rows."""
    spans = []
    for part in parts:
        time = part.rows["time"]
        if (time != NAT).any():
            spans.append((time[time != NAT].min(), time.max(), part))
    spans.sort(key=lambda span: span[0])
    reach, earlier = NAT, parts[0]
    for first, last, part in spans:
        if first < reach:
            a, b = (_between(p, first, min(reach, last)) for p in (earlier, part))
            if min(len(a), len(b)) > 0 and max(np.isin(a, b).mean(), np.isin(b, a).mean()) < 0.5:
                raise part.findings.error(
                    f"it covers the same time as {earlier.findings.name} with other prices, so "
                    "they look like two assets. Use read_panel, or pick one with symbol=. If they "
                    "are one, give them a column of symbols."
                )
        if last > reach:
            reach, earlier = last, part


def _between(part: RawRows, first: int, last: int) -> np.ndarray:
    rows = part.rows
    inside = np.flatnonzero((rows["time"] >= first) & (rows["time"] <= last))[:_SAMPLE]
    price = rows["price" if "price" in rows else "bid"]
    return rows["time"][inside] ^ price[inside].view(np.int64)


def check_one_asset(price: np.ndarray, findings: Findings) -> None:
    """Prices of several assets, interleaved, move as much in one tick as in fifty."""
    x = np.log(price[:_SAMPLE])
    lag = min(50, len(x) // 4)
    if lag < 5:
        return
    near, far = (np.quantile(np.abs(x[k:] - x[:-k]), 0.8) for k in (1, lag))
    levels = np.unique(x)
    bounces = len(levels) < 2 or near < 8 * np.median(np.diff(levels))
    if near > 0.005 and far < 1.5 * near and not bounces:
        problem = (
            f"The price keeps leaping by {np.expm1(min(near, 20)):.1%} and back, as if several "
            "assets were mixed. If a column names them, pass columns={'symbol': NAME}."
        )
        if near > 0.1:
            raise findings.error(problem[0].lower() + problem[1:])
        findings.doubt(problem)


def describe_outside(time: np.ndarray, hours: Sessions, zone: str | None) -> str:
    """Say how the data's hours differ from the session's. `zone` is that of naive stamps."""
    local = hours.localize(time[:: len(time) // 5000 + 1])
    minutes = np.quantile(local.hour * 60 + local.minute, [0.02, 0.98]).astype(int)
    first, last = (f"{m // 60:02}:{m % 60:02}" for m in minutes)
    day = hours.day == hours.day[len(hours.day) // 2]
    opens, closes = hours.localize(np.array([hours.open[day][0], hours.close[day][-1]]))
    covering = f"{minutes[0] // 60:02}:00-{minutes[1] // 60 + 1:02}:00"
    cause = f"pass another session, such as session={covering!r}"
    if zone is not None:
        cause = (
            f"times were read as {zone}. If that is wrong pass tz= (often 'UTC'), or else {cause}"
        )
    if not np.isin(local.tz_localize(None).to_numpy("datetime64[D]"), hours.dates).any():
        return f"{hours.name} is closed on {local[0]:%A %Y-%m-%d}: check the dates and session=."
    return (
        f"The data run from {first} to {last} and {hours.name} from {opens:%H:%M} to "
        f"{closes:%H:%M} in {hours.tz}; {cause}."
    )


def check_result(ticks: Ticks, outside: float, advice: str, findings: Findings) -> None:
    """Warn of sessions that are mostly empty, and of moves too large to believe."""
    sessions, firsts, lasts = ticks.sessions, ticks.offsets[:-1], ticks.offsets[1:] - 1
    covered = np.bincount(sessions.day, (ticks.time[lasts] - ticks.time[firsts]) / SECOND)
    share = covered / np.bincount(sessions.day, sessions.seconds)
    if outside > 0.5 or (outside > 0.1 and np.median(share) < 0.9):
        findings.doubt(
            f"{outside:.0%} of the rows lie outside the sessions and were dropped. {advice}"
        )
    if len(thin := np.flatnonzero(share < 0.5)):
        worst = thin[share[thin].argmin()]
        findings.doubt(
            f"In {len(thin)} of {len(share)} sessions the data cover less than half of the open "
            f"hours ({share[worst]:.1%} on {sessions.dates[worst]}). Models extrapolate over the "
            "rest: drop those days, or give the hours covered, as in session='09:30-11:00'."
        )
    price = ticks.price
    if np.all(np.maximum.reduceat(price, firsts) / 2 <= np.minimum.reduceat(price, firsts)):
        return
    leaps = np.flatnonzero((price[1:] / 2 > price[:-1]) | (price[:-1] / 2 > price[1:])) + 1
    if len(leaps := np.setdiff1d(leaps, firsts)):
        when = sessions.localize(ticks.time[leaps[:1]])[0]
        findings.doubt(
            f"The price goes from {price[leaps[0] - 1]:g} to {price[leaps[0]]:g} at {when}, and "
            f"doubles or halves in one tick {len(leaps):,} times. Check for bad rows, mixed "
            "symbols, or thousands separators (decimal=)."
        )
