import numpy as np
import pytest
from scipy.stats import norm

from jaxvol.models.tick_sv.inferring.bands import JUMP_SPREAD, Moments
from jaxvol.models.tick_sv.inferring.risk import ReturnMixture, corrected, records


def variance_of(spread):
    return Moments(*np.array([[1e-6 * np.exp(spread / 2)], [np.log(1e-6)], [spread]]))


def test_a_known_variance_gives_the_normal_values():
    at_risk, shortfall = ReturnMixture.of(variance_of(0.0), np.zeros(1), np.zeros(1)).losses(0.01)
    assert at_risk[0] == pytest.approx(1e-3 * norm.isf(0.01), rel=1e-5)
    assert shortfall[0] == pytest.approx(1e-3 * norm.pdf(norm.isf(0.01)) / 0.01, rel=1e-4)


@pytest.mark.parametrize("probability", [0.05, 0.01])
def test_losses_match_simulated_returns(probability):
    rng, size, number, square = np.random.default_rng(0), 2_000_000, 0.03, 2e-5
    variance = 1e-6 * rng.lognormal(0, np.sqrt(0.5), size)
    sizes = square * rng.lognormal(-JUMP_SPREAD / 2, np.sqrt(JUMP_SPREAD), size)
    falls = np.sqrt(variance + rng.poisson(number, size) * sizes) * rng.standard_normal(size)
    found = ReturnMixture.of(
        variance_of(0.5), np.array([number]), np.array([number * square])
    ).losses(probability)
    at_risk = np.quantile(falls, 1 - probability)
    assert np.ravel(found) == pytest.approx([at_risk, falls[falls > at_risk].mean()], rel=0.015)


@pytest.mark.parametrize("scale", [0.7, 1.0, 1.4])
def test_the_record_corrects_a_wrong_scale_from_earlier_returns_alone(scale):
    returns = scale * 1e-3 * np.random.default_rng(0).standard_normal(60_000)
    returns[::10] = np.nan
    normal = ReturnMixture(np.ones((1, len(returns))), np.full((1, len(returns)), 1e-3))
    record = np.pad(np.cumsum(records(normal, returns), axis=0), ((1, 0), (0, 0)))
    assert record[-1, -1] == 54_000 and not record[:2].any()
    at_risk = normal.losses(corrected(0.01, record[:-1]))[0]
    assert at_risk[0] == pytest.approx(1e-3 * norm.isf(0.01), rel=1e-5)
    assert at_risk[-1] == pytest.approx(scale * at_risk[0], rel=0.03)
