"""The `diurnal` option of models whose curve has a number of terms."""

from numbers import Integral

import numpy as np

from jaxvol._util.arguments import check_count
from jaxvol.errors import DataError

# One term for every few minutes of a session is already far more than any sample supports.
_MOST_TERMS = 100


def diurnal_terms(diurnal: object, usual: int) -> int:
    """Return the number of terms that True, False or a whole number asks for."""
    if isinstance(diurnal, bool | np.bool_):
        return usual if diurnal else 0
    if not isinstance(diurnal, Integral):
        raise DataError(f"diurnal must be True, False or a number of terms, not {diurnal!r}.")
    return check_count("diurnal", diurnal, 0, most=_MOST_TERMS)
