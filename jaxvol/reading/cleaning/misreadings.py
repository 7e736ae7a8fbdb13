"""Signs that an input was read in a way that its owner did not mean."""

import numpy as np

from jaxvol.data.sessions import NAT
from jaxvol.data.ticks import Ticks
from jaxvol.reading.columns.raw_rows import HUGE, RawRows, Rows, some_price
from jaxvol.reading.findings import Findings

_SAMPLE = 50_000
# From tick to tick, moves of the log price this large are doubtful, and this large are refused.
_DOUBTFUL_LEAP, _ABSURD_LEAP = 0.005, 0.1
# A move of fewer steps of the prices' grid than this may be the bounce between bid and ask.
_BOUNCE_STEPS = 8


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
    """Return a number for each row between two times, which is equal if time and price are."""
    rows = part.rows
    inside = np.flatnonzero((rows["time"] >= first) & (rows["time"] <= last))[:_SAMPLE]
    return rows["time"][inside] ^ some_price(rows)[inside].view(np.int64)


def check_one_asset(price: np.ndarray, findings: Findings) -> None:
    """Prices of several assets, interleaved, move as much in one tick as in fifty."""
    x = np.log(price[:_SAMPLE])
    lag = min(50, len(x) // 4)
    if lag < 5:
        return
    near, far = (np.quantile(np.abs(x[k:] - x[:-k]), 0.8) for k in (1, lag))
    levels = np.unique(x)
    bounces = len(levels) < 2 or near < _BOUNCE_STEPS * np.median(np.diff(levels))
    if near > _DOUBTFUL_LEAP and far < 1.5 * near and not bounces:
        problem = (
            f"The price keeps leaping by {np.expm1(min(near, 20)):.1%} and back, as if several "
            "assets were mixed. If a column names them, pass columns={'symbol': NAME}."
        )
        if near > _ABSURD_LEAP:
            raise findings.error(problem[0].lower() + problem[1:])
        findings.doubt(problem)


def check_above_zero(rows: Rows, findings: Findings) -> None:
    """Refuse prices that move through zero, unlike the stray ones that mark a missing price."""
    price = rows["price" if "price" in rows else "ask"]
    if not np.any(price < 0):
        return
    price = price[np.abs(price) < HUGE]
    steps, below = np.abs(np.diff(price)), (price[1:] < 0) | (price[:-1] < 0)
    near_zero, elsewhere = (steps[some & (steps > 0)] for some in (below, ~below))
    is_path = len(near_zero) and (
        np.median(near_zero) < 10 * np.median(elsewhere) if len(elsewhere) else np.all(price <= 0)
    )
    if is_path and len(np.unique(price[price < 0])) > 1:
        raise findings.error(
            f"the prices pass through zero: {np.mean(price < 0):.1%} are negative, down to "
            f"{price.min():g}. Spreads, back-adjusted futures and price changes have no log "
            "returns. Use the prices of one contract, or a series that is adjusted by ratio."
        )


def check_leaps(ticks: Ticks, findings: Findings) -> None:
    """Warn of moves too large to believe."""
    sessions, firsts = ticks.sessions, ticks.offsets[:-1]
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
