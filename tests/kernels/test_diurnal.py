import numpy as np
import pytest

from jaxvol.kernels.diurnal import spline_basis

# The regressors three tenths into the day, as the first release computed them.
RELEASED = {
    1: [0.537993688],
    2: [0.490575789, -0.720294879],
    3: [0.560113573, -0.776167599, -0.641908768],
    8: [
        *(0.528438098, -0.859664803, -0.885333305, 0.495194052),
        *(0.925010123, 0.079013942, -0.387622572, -0.056138318),
    ],
    12: [
        *(0.528250129, -0.860427966, -0.882629194, 0.544452117, 1.155520296, 0.008644512),
        *(-1.188708167, -0.721397362, 0.756974062, 1.085682343, -0.209293825, -0.064111406),
    ],
}


@pytest.mark.parametrize("size", RELEASED)
def test_the_basis_is_the_one_that_saved_fits_were_made_with(size):
    np.testing.assert_allclose(spline_basis(0.3, size), RELEASED[size], 0, 1e-9)


@pytest.mark.parametrize("size", [1, 2, 3, 4, 5, 8, 12, 40])
def test_the_regressors_are_centred_uncorrelated_and_of_unit_variance(size):
    basis = spline_basis((np.arange(2000) + 0.5) / 2000, size)
    np.testing.assert_allclose(basis.mean(axis=0), 0, atol=1e-9)
    np.testing.assert_allclose(basis.T @ basis / 2000, np.eye(size), atol=1e-9)


@pytest.mark.parametrize("size", [0, 8])
@pytest.mark.parametrize("shape", [(), (0,), (3, 130)])
def test_the_regressors_take_a_last_axis(shape, size):
    assert spline_basis(np.full(shape, 0.5), size).shape == (*shape, size)
