from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvol as jv
from jaxvol.inference import objective, task
from jaxvol.inference.devices import Placement


def test_errors_come_from_the_hessian_of_the_public_likelihood(acd_fit, x64):
    names, model = list(acd_fit.params.index), acd_fit.model

    def total(values):
        return model.log_likelihood(dict(zip(names, values, strict=True)), acd_fit.data)

    at = acd_fit.params.to_numpy()
    covariance = np.linalg.inv(-jax.jit(jax.hessian(total))(at))
    np.testing.assert_allclose(acd_fit.covariance, covariance, rtol=1e-3)
    values = jax.jit(jax.vmap(total))(np.stack([at, at * 0.99, at * 1.01]))
    assert values[0] == pytest.approx(acd_fit.log_likelihood, abs=1e-8) and values.argmax() == 0
    assert acd_fit.aic == pytest.approx(6 - 2 * acd_fit.log_likelihood)


def test_the_likelihood_differentiates_without_x64(acd_fit):
    params = acd_fit.params.to_dict() | {"omega": 0.2}
    gradient = jax.jit(jax.grad(lambda p: jv.ACD().log_likelihood(p, acd_fit.data)))(params)
    assert gradient["omega"].dtype == np.float32 and gradient["omega"] < 0
    assert not jax.config.jax_enable_x64


def test_fixed_and_start(acd_fit):
    held = jv.ACD().fit(acd_fit.data, fixed={"beta1": 0.6})
    assert held.converged and held.params["beta1"] == 0.6 and held.std_errors["beta1"] == 0
    assert held.log_likelihood < acd_fit.log_likelihood
    assert held.aic == pytest.approx(4 - 2 * held.log_likelihood)
    far = jv.ACD().fit(acd_fit.data, start={"alpha1": 0.6, "beta1": 0.05})
    np.testing.assert_allclose(far.params, acd_fit.params, rtol=1e-3)


@pytest.mark.parametrize(
    ("fixed", "message"),
    [
        ({"alpha": 0.1}, "Did you mean 'alpha1'"),
        ({"beta1": 2}, "must lie in"),
        ({"omega": np.nan}, "finite"),
    ],
)
def test_bad_parameters_are_named(series, fixed, message):
    with pytest.raises(jv.DataError, match=message):
        jv.ACD().fit(series(), fixed=fixed)


def test_each_status_is_told_apart(series):
    data = series()
    alternating = np.tile([0.2, 1.8], 1000) * np.random.default_rng(0).uniform(0.9, 1.1, 2000)
    z = np.random.default_rng(1).normal(size=2000)
    cases = {
        "too_few_events": series(n=10),
        "boundary": jv.Durations.from_array(alternating),
        "singular": data.with_covariates({"a": z, "b": z}),
    }
    for status, case in cases.items():
        with pytest.warns(jv.ConvergenceWarning, match=status):
            fit = jv.ACD().fit(case)
        assert fit.status == status and not fit.converged and fit.std_errors.notna().all()
    assert fit.unidentified == ("coef_a", "coef_b")


def test_chunks_change_nothing(series, monkeypatch):
    data = jv.Durations.from_array(series().values, np.arange(2000) // 45)
    whole = jv.ACD().fit(data)
    monkeypatch.setattr(task, "CHUNK_BYTES", 2**18)
    assert task.Task.of(jv.ACD(), data).layout().shape.chunks > 2
    chunked = jv.ACD().fit(data)
    np.testing.assert_allclose(chunked.to_frame(), whole.to_frame(), rtol=1e-4)


def test_similar_data_are_not_traced_again(series, acd_fit, monkeypatch):
    traces, original = [], objective._sum_chunks
    monkeypatch.setattr(objective, "_sum_chunks", lambda *a: traces.append(1) or original(*a))
    assert jv.ACD().fit(series(1, 1900), fixed={"omega": 0.1}).converged
    assert not traces
    jv.ACD().fit(series(1, 700))
    assert 0 < len(traces) <= 4


@dataclass(frozen=True)
class TwoRoots(jv.Model[np.ndarray]):
    """Peaks near -2 and 2. The values' sum tilts the likelihood, and the penalty favours 2 by 4."""

    _rival_starts = ({"a": 2.5},)

    def _prepare(self, data):
        return data

    def _observe(self, data):
        return jv.Observations(np.array([len(data)]), {"x": data})

    def _parameters(self, data, observations):
        return [jv.Parameter("a", "real", -2.5, ("Normal", 1, 1), penalised=True)]

    def _log_densities(self, params, lanes):
        return lanes.series["x"] * jnp.sign(params["a"]) - (params["a"] ** 2 - 4) ** 2

    _residuals = simulate = _replicate = None


@dataclass(frozen=True)
class CostlyTwoRoots(TwoRoots):
    _chunk_lanes = 2


def tilted(gain):
    """Return data whose log-likelihood is higher by `gain` at 2 than at -2."""
    return np.full(50, gain / 100)


@pytest.mark.parametrize("model", [TwoRoots(), CostlyTwoRoots()], ids=["L-BFGS", "scores"])
@pytest.mark.parametrize("on_cpu", [True, False])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_each_asset_ends_at_the_peak_of_its_penalised_likelihood(model, on_cpu, dtype, monkeypatch):
    monkeypatch.setattr(Placement, "on_cpu", on_cpu)
    peaks = {3.0: 2, -3.0: 2, -5.0: -2}
    batch = model.fit_many({gain: tilted(gain) for gain in peaks}, dtype=dtype)
    for gain, peak in peaks.items():
        for fit in (batch[gain], model.fit(tilted(gain), dtype=dtype)):
            assert fit.converged and fit.params["a"] == pytest.approx(peak, abs=0.01)


def test_a_given_start_or_a_held_value_has_no_rival():
    assert TwoRoots().fit(tilted(3.0), start={"a": -1.5}).params["a"] < 0
    assert TwoRoots().fit_many({1: tilted(3.0)}, start={"a": -1.5})[1].params["a"] < 0
    assert TwoRoots().fit(tilted(3.0), fixed={"a": -1.5}).params["a"] == -1.5
