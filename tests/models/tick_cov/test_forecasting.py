import numpy as np

from jaxvol.models.tick_cov.forecasting import Outlook, daily_rates
from jaxvol.models.tick_cov.measuring.variances import Variances


def outlook(rates):
    """Take rates as (day, interval, asset), in intervals of 10 s."""
    flat = rates.reshape(-1, rates.shape[2])
    edges = 10.0 * np.arange(len(flat) + 1)
    return Outlook(daily_rates(Variances(edges, flat, flat), edges[:: rates.shape[1]]))


def test_a_day_that_repeats_is_forecast_exactly_even_with_missing_days():
    deviations = np.array([[3.0, 1.0, 2.0], [1.0, 3.0, 2.0]])
    rates = np.tile(deviations**2, (5, 1, 1))
    rates[[0, 3], :, 1] = np.nan
    first, *later = outlook(rates).rolling()
    assert np.isnan(first[1]).all() and np.isnan(first).sum() == 5 and len(later) == 3
    for found in (*later, *outlook(rates).ahead(2)):
        np.testing.assert_allclose(found, deviations.T @ deviations / 2)


def test_pairs_with_different_days_give_a_valid_matrix():
    nan = np.nan
    rates = np.array([[[1, 1, nan]] * 2, [[nan, 1, 1]] * 2, [[9, nan, 0.1], [0.1, nan, 9]]])
    assert np.linalg.eigvalsh(next(outlook(rates).ahead(1))).min() > -1e-12
