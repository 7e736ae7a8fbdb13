"""Float32 keeps the differences of a total that is too large for it."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvol as jv

# A year of ten-minute blocks, each with the log density of its one-second returns: 3e7 in all.
DAYS, BLOCKS, LOAD = 256, 39, 3000.0
VALUES = np.random.default_rng(0).normal(0.3, 1.5, DAYS * BLOCKS)


@dataclass(frozen=True)
class Loaded(jv.Model[np.ndarray]):
    """Normal values, with a constant added to each log density."""

    _step_order = 2

    def _prepare(self, data):
        return data

    def _observe(self, data):
        return jv.Observations(np.full(DAYS, BLOCKS), {"x": data, "load": np.full(len(data), LOAD)})

    def _parameters(self, data, observations):
        return [
            jv.Parameter("mean", "real", 0.0, ("Normal", 0, 10)),
            jv.Parameter("sd", "positive", 1.0, ("LogNormal", 0, 10)),
        ]

    def _step(self, params, state, row):
        z = (row.series["x"] - params["mean"]) / params["sd"]
        density = -(z**2) / 2 - jnp.log(params["sd"] * np.sqrt(2 * np.pi).item())
        return z, density + row.series["load"]

    _residuals = simulate = _replicate = None


@dataclass(frozen=True)
class LoadedBackwards(Loaded):
    """The same, differentiated in reverse and searched by its days' scores, as TickSV is."""

    _step_order = 0
    _chunk_lanes = 24


def exact(params):
    return (stats.norm.logpdf(VALUES, params["mean"], params["sd"]) + LOAD).sum()


@pytest.mark.parametrize("model", [Loaded(), LoadedBackwards()], ids=["forward", "backwards"])
def test_a_fit_reports_its_total_to_a_fraction_of_a_unit(model):
    fit = model.fit(VALUES, dtype="float32")
    assert fit.status == "converged"
    assert (abs(fit.params - [VALUES.mean(), VALUES.std()]) < 0.02 * fit.std_errors).all()
    assert fit.log_likelihood == pytest.approx(exact(fit.params), abs=0.05)
    moved = fit.params + fit.std_errors
    assert model.at(moved, VALUES, dtype="float32").log_likelihood == pytest.approx(
        exact(moved), abs=0.05
    )
    total = model.log_likelihood(moved, VALUES, dtype="float32")
    assert total == pytest.approx(exact(moved), abs=0.05)


def test_nuts_sees_the_differences_and_finds_the_posterior():
    posterior = Loaded().sample(VALUES, dtype="float32", chains=2, warmup=50, draws=500)
    assert posterior.converged and posterior.stats["step_size"].min() > 0.3
    errors = VALUES.std() / np.sqrt([len(VALUES), 2 * len(VALUES)])
    np.testing.assert_allclose(posterior.std_errors, errors, rtol=0.12)
    totals = [exact({name: d[0, i] for name, d in posterior.draws.items()}) for i in range(20)]
    assert np.ptp(totals) > 1 and np.ptp(posterior.stats["lp"][0, :20] - totals) < 0.1
