"""The learnt transport, and the two samplers that go through it."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import stats

import jaxvol as jv
from jaxvol.inference.devices import Placement
from jaxvol.inference.mcmc import importance, proposals
from jaxvol.inference.mcmc.transport import Transport

METHODS = ["importance", "hmc"]


@dataclass(frozen=True)
class Bent(jv.Model[np.ndarray]):
    """Normal values of variance 1 + spread^2 about `a + a^2 / 2 + b`: bent, and folded at zero."""

    def _prepare(self, data):
        return data

    def _observe(self, data):
        return jv.Observations(np.array([len(data)]), {"x": data})

    def _parameters(self, data, observations):
        return [
            jv.Parameter("a", "real", 0.0, ("Normal", 0, 0.5)),
            jv.Parameter("b", "real", 0.0, ("Normal", 0, 0.5)),
            jv.Parameter("spread", "magnitude", 0.3, ("HalfNormal", 1)),
        ]

    def _log_densities(self, params, lanes):
        variance = 1 + params["spread"] ** 2
        error = lanes.series["x"] - params["a"] - params["a"] ** 2 / 2 - params["b"]
        return -(error**2 / variance + jnp.log(variance)) / 2

    _residuals = simulate = _replicate = None


def values(seed):
    return np.random.default_rng(seed).normal(0.3 * seed, 1 + 0.1 * seed, 30)


def assert_is_the_posterior(posterior, x):
    """Compare with quadrature on a grid."""
    line = np.linspace(-2.5, 2.5, 101)
    a, b, spread = grid = np.meshgrid(line, line, np.arange(0.0125, 3, 0.025), sparse=True)
    squares = len(x) * (x.var() + (x.mean() - a - a**2 / 2 - b) ** 2)
    twice = squares / (1 + spread**2) + len(x) * np.log1p(spread**2) + 4 * a**2 + 4 * b**2
    mass = np.exp(-(twice + spread**2) / 2)
    mass /= mass.sum()
    means = np.array([(mass * each).sum() for each in grid])
    errors = np.sqrt([(mass * each**2).sum() for each in grid] - means**2)
    assert posterior.converged, posterior.message
    np.testing.assert_array_less(abs(posterior.params - means), 0.1 * errors)
    np.testing.assert_allclose(posterior.std_errors, errors, rtol=0.08)


@pytest.mark.parametrize("method", METHODS)
def test_draws_match_a_bent_and_folded_posterior(method):
    posterior = Bent().sample(values(0), method=method, progress=False)
    assert_is_the_posterior(posterior, values(0))
    assert posterior.method == method and posterior.draws["a"].shape == (4, 500)


@pytest.mark.parametrize("method", METHODS)
def test_on_an_accelerator_assets_move_in_lockstep(method, monkeypatch):
    monkeypatch.setattr(Placement, "on_cpu", False)
    asked = {"method": method} if method == "importance" else {}
    batch = Bent().sample_many({seed: values(seed) for seed in range(3)}, **asked)
    for seed, posterior in batch.items():
        assert_is_the_posterior(posterior, values(seed))
        assert posterior.method == method
    if method == "hmc":
        assert batch[0].draws["a"].shape == (16, 250)
        assert (batch[0].stats["n_steps"] == batch[2].stats["n_steps"][0]).all()


@dataclass(frozen=True)
class TwoModes(Bent):
    """Normal values about `a^2`. The prior gives the negative root a fifth of the mass."""

    _rival_starts = ({"a": 2.0},)

    def _parameters(self, data, observations):
        return [jv.Parameter("a", "real", -2.0, ("Normal", np.log(2) / 2, 1))]

    def _log_densities(self, params, lanes):
        return -((lanes.series["x"] - params["a"] ** 2) ** 2) / 2


@pytest.mark.parametrize("method", METHODS)
def test_each_of_two_far_modes_gets_its_share(method):
    posterior = TwoModes().sample(np.full(30, 4.0), method=method, progress=False)
    assert posterior.converged, posterior.message
    assert (posterior.draws["a"] < 0).mean() == pytest.approx(0.2, abs=0.025)


def test_a_transport_knows_its_inverse_its_volume_and_its_slopes():
    rng = np.random.default_rng(0)
    plain = Transport.normal(np.arange(3.0), np.array([0.5, 1, 3]), 0.6 + 0.4 * np.eye(3))
    transport = plain._replace(coefficients=0.4 * rng.standard_normal(plain.coefficients.shape))
    z, tilt = rng.standard_normal((4, 3)), rng.standard_normal(3)

    def pushed(z):
        points = transport.push(z)
        return points, transport.invert(points)[1]

    points, log_jacobian = pushed(z)
    np.testing.assert_allclose(transport.invert(points)[0], z, atol=1e-10)
    moves = [(pushed(z + h), pushed(z - h)) for h in 1e-5 * np.eye(3)]
    jacobian, volume = (np.stack([(a[i] - b[i]) / 2e-5 for a, b in moves], 1) for i in (0, 1))
    np.testing.assert_allclose(np.linalg.slogdet(jacobian)[1], log_jacobian, atol=1e-7)
    pulled = transport.pull(points, np.tile(tilt, (4, 1)))
    np.testing.assert_allclose(pulled, jacobian @ tilt + volume, atol=1e-6)


@pytest.mark.parametrize("shape", [0.2, 0.6, 1.0])
def test_pareto_smoothing_finds_the_tail_and_moves_only_that(shape):
    raw = stats.genpareto.ppf((np.arange(4000) + 0.5) / 4000, shape)
    assert importance.smoothed(np.log(raw))[1] == pytest.approx(shape, abs=0.05)
    raw[-1] *= 3
    weights = importance.smoothed(np.log(raw))[0]
    assert weights.sum() == pytest.approx(1)
    factors = weights / weights[0] / (raw / raw[0])
    np.testing.assert_allclose(factors[:3800], 1)
    assert 1 / 4 < factors[-1] < 1 / 2, "the tripled weight comes back to about a third"


@pytest.mark.parametrize(
    "ratios", [[0.0, 1.0], [0.0] * 100, [-np.inf] * 100, [0.0, *range(-2000, -1900)]]
)
def test_weights_without_a_tail_are_not_trusted(ratios):
    weights, k = importance.smoothed(np.array(ratios))
    assert k == np.inf
    np.testing.assert_array_equal(weights, proposals.normalised(np.array(ratios)))


def test_proposals_outside_the_support_get_no_weight():
    ratios = np.r_[np.random.default_rng(0).normal(size=30), [-np.inf] * 1969, np.nan]
    weights = importance.smoothed(ratios)[0]
    assert weights[:30].sum() == pytest.approx(1) and weights[:30].all()


def test_importance_sampling_warns_where_its_proposals_are_too_narrow(monkeypatch):
    def narrow(target, generators):
        (laplace,) = target.frames[0].laplace
        return [proposals.Mixture([laplace._replace(scale=0.05 * laplace.scale)], np.ones(1))]

    monkeypatch.setattr(proposals, "learn", narrow)
    with pytest.warns(jv.SamplingWarning, match="Pareto k is .* NUTS"):
        posterior = Bent().sample(values(0), method="importance")
    assert posterior.status == "doubtful"


def test_the_fast_posterior_is_a_posterior_like_any_other(series, acd_posterior, tmp_path):
    fast = jv.ACD().sample(series(), method="importance")
    assert (abs(fast.params - acd_posterior.params) < 0.15 * acd_posterior.std_errors).all()
    np.testing.assert_allclose(fast.std_errors, acd_posterior.std_errors, rtol=0.15)
    fast.save(tmp_path / "fast")
    loaded = jv.load(tmp_path / "fast")
    assert loaded.summary() == fast.summary() and "Pareto k" in fast.summary()
    assert (fast.to_frame()["ess_bulk"] == fast.effective_draws).all()
    assert fast.to_arviz(log_likelihood=False).posterior["omega"].shape == (4, 500)
    again = jv.ACD().sample(series(), method="importance")
    np.testing.assert_array_equal(again.draws["beta1"], fast.draws["beta1"])


@pytest.mark.parametrize("method", METHODS)
def test_priors_and_fixed_values_hold_even_for_one_draw(method):
    given = {"fixed": {"b": 0.1, "spread": 0.2}, "priors": {"a": dist.Uniform(2, 3)}}
    with pytest.warns(jv.SamplingWarning):
        posterior = Bent().sample(values(0), method=method, chains=1, draws=1, **given)
    assert 2 < posterior.params["a"] < 3 and posterior.params["b"] == 0.1


@pytest.mark.parametrize(
    "options",
    [
        {"method": "gibbs"},
        {"method": "hmc", "sampler": "numpyro"},
        {"method": "importance", "warmup": 10},
        {"method": "importance", "target_accept": 0.9},
    ],
)
def test_options_that_a_method_would_ignore_are_refused(options):
    with pytest.raises(jv.DataError, match=list(options)[-1]):
        Bent().sample(values(0), **options)
