import numpy as np

from jaxvol._util.compat import enable_x64
from jaxvol.kernels import matrices


def test_the_algebra_is_numpys():
    a, b = np.random.default_rng(0).standard_normal((2, 20, 3, 3))
    cov, other = a @ a.mT, b @ b.mT
    jittered = cov + matrices.JITTER * np.eye(3)
    with enable_x64():
        inverse, determinant = matrices.inverse_of(matrices.entries(cov))
        np.testing.assert_allclose(matrices.stacked(inverse), np.linalg.inv(jittered), rtol=1e-7)
        np.testing.assert_allclose(determinant, np.linalg.det(jittered), rtol=1e-7)
        product = matrices.times_transposed(matrices.entries(a), matrices.entries(b))
        np.testing.assert_allclose(matrices.stacked(product), a @ b.mT)
    trace = matrices.trace_of_product(matrices.entries(cov), matrices.entries(other))
    np.testing.assert_allclose(trace, np.trace(cov @ other, axis1=1, axis2=2))


def test_a_state_without_variance_has_a_finite_inverse():
    inverse, determinant = matrices.inverse_of(matrices.entries(np.zeros((1, 3, 3))))
    assert np.isfinite(matrices.stacked(inverse)).all() and determinant > 0
