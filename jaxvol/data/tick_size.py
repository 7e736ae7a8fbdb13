"""The grid on which prices are quoted."""

import numpy as np

from jaxvol.errors import DataError

# The share of the prices that lie on their tick's grid as a rule, and at the least.
USUAL_SHARE, _LEAST_SHARE = 0.6, 0.35
# Of more prices than this, so many runs of neighbours are looked at.
_SAMPLE, _RUNS = 200_000, 100
_DECIMAL = {float(f"{digits}e{power}") for digits in (1, 2, 2.5, 5) for power in range(-10, 5)}
_CANDIDATES = sorted(_DECIMAL | {2.0**-power for power in range(3, 10)}, reverse=True)


def on_grid(price: np.ndarray, tick_size: float) -> np.ndarray:
    """Tell which prices are multiples of the tick, but for short decimals and float32."""
    levels = price / tick_size
    return np.abs(levels - np.rint(levels)) <= np.clip(1.2e-7 * levels, 0.002, 0.05)


def infer_tick_size(price: np.ndarray) -> float:
    """Return the coarsest usual tick that the prices keep to, allowing some prints off it.

    Traders favour round prices, so a grid that holds most prints may still be too coarse. It is
    passed over if the points halfway between its own are visited at least half as often, or if
    many prints are off it and yet keep to a slightly finer grid, as price improvements do not.
    """
    if len(price) > _SAMPLE:
        starts = np.linspace(0, len(price) - _SAMPLE // _RUNS, _RUNS).astype(int)
        price = price[(starts[:, None] + np.arange(_SAMPLE // _RUNS)).ravel()]
    moves = np.count_nonzero(np.diff(price))
    if not moves:
        raise DataError("The price never changes, so it has no tick size: check the price column.")
    for size in _CANDIDATES:
        if not 1e-10 * price.max() < size <= min(price.min(), 1.01 * np.ptp(price)):
            continue
        held = on_grid(price, size)
        if held.mean() < _LEAST_SHARE or on_grid(price, size / 2).mean() > 1.5 * held.mean():
            continue
        if held.mean() < USUAL_SHARE and on_grid(price, size / 20).mean() > 0.9:
            continue
        steps = np.abs(np.diff(np.rint(price[held] / size)))
        steps = steps[steps > 0]
        if len(steps) < 0.1 * moves:
            continue
        # Any decimal print lies on some fine grid, but only a real one restrains the moves.
        if np.median(steps) > 500 and np.mean(steps <= 2) < 0.01:
            break
        return float(f"{size * np.gcd.reduce(steps.astype(np.int64)):.12g}")
    raise DataError(
        "The prices lie on no grid, so they have no tick size; adjusted, averaged and simulated "
        "prices often do not. Give tick_size to round them, or use a duration model."
    )
