"""How much to simulate."""

import numpy as np

from jaxvol._util.arguments import check_count
from jaxvol.errors import DataError

# Unless told otherwise: the sessions to simulate, and the move in log price that makes an event.
DAYS = 20
THRESHOLD = 0.001
MOST_SIMULATED = 50_000_000


def series_lengths(n: int | None, per_day: int | None, days: int | None) -> np.ndarray | None:
    """Return the length of each series to simulate without a clock; None if only days are given.

    `n` is the length of one series. Beside `days` it is an older spelling of `per_day`.
    """
    count = 1 if days is None else check_count("days", days)
    if n is not None and per_day is not None:
        raise DataError("Give n, the total, or per_day with days, but not both.")
    if n is None and per_day is None:
        return None
    length = check_count("per_day", per_day) if n is None else check_count("n", n)
    if count * length > MOST_SIMULATED:
        raise DataError(f"That makes over {MOST_SIMULATED:,} observations: simulate fewer.")
    return np.full(count, length)
