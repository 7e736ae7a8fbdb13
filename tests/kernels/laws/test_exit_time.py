import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

from jaxvol.kernels.laws import exit_time
from jaxvol.kernels.laws.exit_time import ExitTime
from scripts.fit_exit_time_mixture import errors

Z = np.r_[np.geomspace(0.01, 50, 40), 0.6366, 0.6367]


def exact(z):
    """Density, cdf and survival from the small-z series alone, at 80 digits."""
    with mp.workdps(80):
        z, odd = mp.mpf(float(z)), [((-1) ** k, 2 * k + 1) for k in range(80)]
        density = sum(s * m * mp.exp(-(m**2) / (2 * z)) for s, m in odd)
        cdf = 2 * sum(s * mp.erfc(m / mp.sqrt(2 * z)) for s, m in odd)
        return float(2 * density / mp.sqrt(2 * mp.pi * z**3)), float(cdf), float(1 - cdf)


@jax.jit
def round_trip(z):
    return exit_time.quantile_from_logs(exit_time.log_cdf(z), exit_time.log_survival(z))


def test_law_equals_mpmath(x64):
    law = ExitTime(3.0)
    ours = jax.jit(lambda x: (3 * jnp.exp(law.log_prob(x)), law.cdf(x), law.log_survival(x)))(3 * Z)
    ours = np.c_[ours[0], ours[1], np.exp(ours[2])]
    np.testing.assert_allclose(ours, [exact(z) for z in Z], rtol=1e-12)


def test_quantile_inverts_far_into_both_tails(x64):
    z = np.r_[np.geomspace(1e-12, 1e12, 400), np.linspace(0.3, 1, 100)]
    np.testing.assert_allclose(round_trip(z), z, rtol=1e-12)
    np.testing.assert_allclose(round_trip(z.astype(np.float32)), z, rtol=1e-5)


def test_limits(x64):
    quantiles = jax.jit(exit_time.quantile)(np.array([0, 0.5, 1, 1.5, -0.5]))
    np.testing.assert_allclose(quantiles, [0, 0.757495676542791, np.inf, np.nan, np.nan])
    edges = np.array([-1, 0, np.inf])
    np.testing.assert_array_equal(jax.jit(ExitTime().cdf)(edges), [0, 0, 1])
    np.testing.assert_array_equal(jax.jit(exit_time.log_density)(edges), -np.inf)


@pytest.mark.parametrize("name", ["log_density", "log_cdf", "log_survival", "quantile"])
def test_gradient_equals_finite_differences(x64, name):
    at = np.array([1e-4, 0.02, 0.3, 0.6, 0.7, 0.99]) * (1 if name == "quantile" else 2)
    both = jax.jit(jax.vmap(jax.value_and_grad(getattr(exit_time, name))))
    numeric = (both(at * (1 + 1e-7))[0] - both(at * (1 - 1e-7))[0]) / (2e-7 * at)
    np.testing.assert_allclose(both(at)[1], numeric, rtol=1e-6)


def test_draws_follow_the_law(x64):
    law = ExitTime(jnp.array([1.0, 5.0]))
    draws = jax.jit(lambda key: law.sample(key, (20_000,)))(jax.random.key(0))
    np.testing.assert_allclose(draws.mean(0), law.mean, rtol=0.02)
    np.testing.assert_allclose(draws.var(0), law.variance, rtol=0.06)
    assert stats.kstest(np.ravel(jax.jit(law.cdf)(draws)), "uniform").pvalue > 0.01


def test_mixture_has_the_moments_and_the_documented_error():
    mixture = exit_time.MIXTURE_WEIGHTS, exit_time.MIXTURE_MEANS, exit_time.MIXTURE_VARIANCES
    weights, means, variances = map(np.array, mixture)
    moments = weights.sum(), weights @ means, weights @ (variances + (means - weights @ means) ** 2)
    np.testing.assert_allclose(moments, [1, exit_time.MEAN_LOG, exit_time.VAR_LOG], atol=1e-10)
    assert errors(*mixture)["largest error of the cdf"] < 1e-3
