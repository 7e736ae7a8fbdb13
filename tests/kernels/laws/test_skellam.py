import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvol as jv
from jaxvol.kernels.laws.skellam import information, log_pmf_and_score

pytestmark = pytest.mark.usefixtures("x64")


def log_pmf(y, mean, dispersion, inflation=0.0):
    up, down = dispersion / 2 + np.maximum(mean, 0), dispersion / 2 + np.maximum(-mean, 0)
    with np.errstate(divide="ignore"):
        return np.log(inflation * (y == 0) + (1 - inflation) * stats.skellam.pmf(y, up, down))


def score(y, mean, dispersion, inflation=0.0):
    high, low = (log_pmf(y, mean, dispersion * np.exp(h), inflation) for h in (1e-5, -1e-5))
    return (high - low) / 2e-5


@pytest.mark.parametrize(("moving", "inflation"), [(False, None), (True, 0.4)])
def test_probabilities_and_scores_agree_with_scipy(moving, inflation):
    rng = np.random.default_rng(0)
    y = rng.integers(-9, 10, 300) * rng.integers(0, 2, 300) * 1.0
    mean, dispersion = moving * rng.normal(size=300), np.exp(rng.uniform(-4, 6, 300))
    got = jax.jit(log_pmf_and_score)(y, mean if moving else None, dispersion, inflation)
    np.testing.assert_allclose(got[0], log_pmf(y, mean, dispersion, inflation or 0), atol=1e-10)
    np.testing.assert_allclose(got[1], score(y, mean, dispersion, inflation or 0), atol=1e-7)


def test_information_is_the_variance_of_the_score():
    mean = np.array([0, 0, 0, -2.5, 0.7, 12.0, 3.0, -20.0])
    dispersion = np.array([0.01, 1.0, 16.5, 0.05, 15.0, 5.0, 400.0, 3000.0])
    expected = []
    for mu, delta in zip(mean, dispersion, strict=True):
        y = np.round(mu) + np.arange(-(reach := int(12 + 10 * (delta + abs(mu)) ** 0.5)), reach)
        expected.append(np.exp(log_pmf(y, mu, delta, 0.3)) @ score(y, mu, delta, 0.3) ** 2)
    np.testing.assert_allclose(jax.jit(information)(mean, dispersion, 0.3), expected, rtol=1e-6)


@pytest.mark.parametrize("gate", [None, 0.3])
def test_distributions_sum_to_one_and_match_their_draws(gate):
    law = jv.Skellam(3.0, 1.0) if gate is None else jv.ZeroInflatedSkellam(3.0, 1.0, gate)
    y = np.arange(-30, 40)
    mass = np.exp(jax.jit(lambda law: law.log_prob(y))(law))
    np.testing.assert_allclose(mass, np.exp(log_pmf(y, 2.0, 2.0, gate or 0)), rtol=1e-9)
    np.testing.assert_allclose([law.mean, law.variance], [mass @ y, mass @ (y - mass @ y) ** 2])
    draws = np.asarray(law.sample(jax.random.key(0), (20_000,)))
    assert np.abs(np.bincount(draws + 30, minlength=70) / 20_000 - mass).max() < 0.01


def test_batches_support_and_the_gradient_at_mean_zero():
    law = jv.ZeroInflatedSkellam.from_mean(jnp.zeros(3), 2.0, gate=jnp.full((2, 1), 0.1))
    assert law.batch_shape == law.mean.shape == (2, 3)
    assert law.support(-3) and not law.support(0.5) and law.is_discrete
    slope = jax.jit(jax.grad(lambda mean: jv.Skellam.from_mean(mean, 2.0).log_prob(3)))(0.0)
    assert slope == pytest.approx(1.5)
