import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from jaxvol._util.compat import enable_x64
from jaxvol.kernels.laws.bessel import bessel, bessel_ratio, log_bessel_i

ORDERS = [0, 1, 2, 3, 5, 8, 15, 16, 30, 100, 333, 1000]
ARGUMENTS = [*np.logspace(-8, 5, 27), 0.099, 0.101, 5.0, 7.0, 13.0, 20.0, 700.0]
N, Z = (grid.ravel() for grid in np.meshgrid(np.array(ORDERS, float), ARGUMENTS))


@pytest.fixture(scope="module")
def exact():
    """log I, the ratio, its gap from 1, and the two derivatives of log I."""

    def row(n, z):
        z = mpmath.mpf(z)
        value, above = (mpmath.besseli(k, z, maxterms=10**6) for k in (n, n + 1))
        r = above / value
        return mpmath.log(value), r, 1 - r, n / z + r, 1 - r * r - (2 * n + 1) * r / z - n / z**2

    with mpmath.workdps(50):
        return np.array([row(int(n), z) for n, z in zip(N, Z, strict=True)], float).T


def test_values_agree_with_mpmath(exact, x64):
    values = jax.jit(log_bessel_i)(N, Z)
    np.testing.assert_allclose(values, exact[0], rtol=0, atol=1e-10)
    np.testing.assert_allclose(values, exact[0], rtol=1e-10)
    np.testing.assert_allclose(jax.jit(bessel_ratio)(N, Z), exact[1], rtol=1e-10)


def test_derivatives_agree_with_mpmath(exact, x64):
    first = jax.grad(log_bessel_i, 1)
    slope, curvature = jax.jit(jax.vmap(jax.value_and_grad(first, 1)))(N, Z)
    np.testing.assert_allclose(slope, exact[3], rtol=1e-10, atol=1e-14)
    np.testing.assert_allclose(curvature, exact[4], rtol=1e-8, atol=1e-11)


@pytest.mark.parametrize("double", [False, True])
def test_the_ratio_has_two_finite_derivatives(double):
    with enable_x64(double):
        both = jax.jit(jax.vmap(jax.value_and_grad(jax.grad(bessel_ratio, 1), 1)))(N, Z)
    assert np.isfinite(both).all()


def test_derivatives_of_the_ratio_do_not_cancel_at_huge_arguments(x64):
    n, z = np.array([0.0, 3.0, 3.0, 40.0]), np.array([9e4, 2e5, 1e8, 7e10])
    slope, bend = jax.vmap(jax.value_and_grad(jax.grad(bessel_ratio, 1), 1))(n, z)
    np.testing.assert_allclose([slope * z**2, -bend * z**3 / 2], [n + 0.5] * 2, rtol=1e-3)


def test_single_precision_keeps_the_gap(exact):
    at = jax.jit(bessel)(jnp.float32(N), jnp.float32(Z))
    assert at.gap.dtype == np.float32
    np.testing.assert_allclose(at.log_scaled, exact[0] - Z, rtol=3e-6, atol=3e-6)
    np.testing.assert_allclose(at.gap, exact[2], rtol=2e-5)
