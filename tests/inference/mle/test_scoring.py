"""The search by the days' scores finds what L-BFGS does, on a model that either can search."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest

import jaxvol as jv
from jaxvol.inference import objective
from jaxvol.inference.chunks import Chunks
from jaxvol.inference.devices import Placement
from jaxvol.inference.task import Task, in_chunks


@dataclass(frozen=True)
class Days(jv.Model[np.ndarray]):
    """Rows are days of an autoregression, with an extra variance that the data lack."""

    def _prepare(self, data):
        return data

    def _observe(self, data):
        series = {"x": data[:, 1:].ravel(), "before": data[:, :-1].ravel()}
        return jv.Observations(np.full(len(data), data.shape[1] - 1), series)

    def _parameters(self, data, observations):
        return [
            jv.Parameter("mean", "real", 0.0, ("Normal", 0, 3), penalised=True),
            jv.Parameter("phi", "unit", 0.2, ("Beta", 2, 2), penalised=True),
            jv.Parameter("sd", "positive", 3.0, ("LogNormal", 0, 1), penalised=True),
            jv.Parameter("extra", "magnitude", 0.3, ("HalfNormal", 1), penalised=True),
        ]

    def _log_densities(self, params, lanes):
        x, before = lanes.series["x"], lanes.series["before"]
        variance = params["sd"] ** 2 + (params["extra"] * before) ** 2
        error = x - params["mean"] - params["phi"] * before
        return -(jnp.log(2 * np.pi * variance) + error**2 / variance) / 2

    _residuals = simulate = _replicate = None


@dataclass(frozen=True)
class CostlyDays(Days):
    _chunk_lanes = 8


def days(count, seed=0):
    x = np.random.default_rng(seed).normal(0.4, 0.5, (count, 41))
    for step in range(1, 41):
        x[:, step] += 0.7 * x[:, step - 1]
    return x


@pytest.mark.parametrize("on_cpu", [True, False])
def test_any_number_of_days_ends_at_the_exact_maximum_and_curvature(on_cpu, monkeypatch):
    panel = {count: days(count, count) for count in (1, 7, 60)}
    exact = {count: Days().fit(data) for count, data in panel.items()}
    monkeypatch.setattr(Placement, "on_cpu", on_cpu)
    for count, found in CostlyDays().fit_many(panel, memory=2**22).items():
        assert found.converged
        assert (abs(found.params - exact[count].params) < 0.01 * found.std_errors).all()
        errors = (fit.to_frame().iloc[:3, 1:] for fit in (found, exact[count]))
        np.testing.assert_allclose(*errors, rtol=5e-3)
        at = CostlyDays().at(found.params, panel[count])
        assert at.log_likelihood == pytest.approx(found.log_likelihood, abs=1e-9)


def test_a_held_value_stays_and_an_impossible_one_fails():
    held, exact = (model.fit(days(9), fixed={"phi": 0.5}) for model in (CostlyDays(), Days()))
    assert held.params["phi"] == 0.5 and held.std_errors["phi"] == 0
    np.testing.assert_allclose(held.params, exact.params, atol=1e-3)
    with pytest.warns(jv.ConvergenceWarning, match="failed"):
        CostlyDays().fit(days(9), fixed={"sd": 0.0, "extra": 0.0})


def test_each_lane_gives_its_own_days_score(x64):
    data, placement = days(5), Placement.choose()

    def scores(rows):
        task = Task.of(CostlyDays(), rows)
        chunks = Chunks([task], next(in_chunks([task]))[1], placement, 2**30)
        return chunks.each(objective.scores, [0], [task.start])[0]

    found, steps = scores(data), 1e-6 * np.eye(4)
    for day in range(5):
        task = Task.of(Days(), data[day : day + 1])
        totals = [
            [Days().log_likelihood(task.to_params(u), task.data) for u in task.start + sign * steps]
            for sign in (1, -1)
        ]
        np.testing.assert_allclose(found.by_lane[day], np.subtract(*totals) / 2e-6, atol=1e-6)
    assert not found.by_lane[5:].any()
