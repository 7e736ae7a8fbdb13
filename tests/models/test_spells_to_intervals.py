import numpy as np

from jaxvol.data.sessions import Grid
from jaxvol.models.spells_to_intervals import spreader

GRID = Grid(np.zeros(4, int), np.arange(4) * 10.0, np.arange(1, 5) * 10.0)
SPELLS = np.zeros(2, int), np.array([5.0, 15.0]), np.array([10.0, 20.0])
VARIANCE = np.array([[10.0, 50.0]])


def test_spells_are_spread_and_unwatched_time_gets_the_mean_rate():
    np.testing.assert_allclose(spreader(*SPELLS, GRID)(VARIANCE), [[15, 17.5, 25, 22.5]])


def test_only_spells_known_by_an_intervals_end_are_used():
    spread = spreader(*SPELLS, GRID, known=np.array([15.0, 35.0]))
    np.testing.assert_allclose(spread(VARIANCE), [[10, 10, 10, 22.5]])
