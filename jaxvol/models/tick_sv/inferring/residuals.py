"""Each observation against the distribution that the bins before it foretold."""

import numpy as np

from jaxvol.inference.contract import Residuals
from jaxvol.inference.devices import Placement
from jaxvol.models.tick_sv.inferring.moments import moments
from jaxvol.models.tick_sv.inferring.requests import Fitted, request
from jaxvol.models.tick_sv.measuring.sample import Measured

# Taking out the noise blurs small values, even below zero. So values count as at least the first
# of these, and probability transforms below the second only as being that small.
_SMALLEST_VALUE, _BLURRED = 0.02, 0.25
_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(12)


def residuals(fitted: Fitted, measured: Measured) -> Residuals:
    """Return one asset's residuals, one for each bin with an observation."""
    from scipy.special import gammainc

    table, calendar = measured.table, measured.calendar
    asked, seen = request("rolling", fitted, table, calendar, calendar.grid), table.shape[0] > 0
    _, centre, variance = (x[seen] for x in moments([asked], Placement.current())[0].moments)
    value, shape, floor = (x[0, seen] for x in (table.value, table.shape, table.floor))
    centre = centre - (table.log_local[0] + np.log(calendar.seconds))[seen]
    expected = np.exp(centre + np.sqrt(variance) * _NODES[:, None]) + floor
    masses = _MASSES / _MASSES.sum()
    mean = masses @ expected
    spread = np.sqrt(masses @ expected**2 * (1 + 1 / shape) - mean**2)
    uniform = masses @ gammainc(shape, shape * np.maximum(value, _SMALLEST_VALUE) / expected)
    spread_out = np.random.default_rng(0).uniform(0, _BLURRED, len(uniform))
    return Residuals((value - mean) / spread, np.where(uniform < _BLURRED, spread_out, uniform))
