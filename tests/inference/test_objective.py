"""The ways to compute and climb the objective agree with each other."""

from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.forecast.likelihood.base import DailyModel
from jaxvol.inference import objective, task
from jaxvol.inference.mle import modes, searches

STEPPED = [
    jv.ACD(2, 1, "weibull"),
    jv.LogACD(errors="t"),
    jv.TACD(),
    jv.SPD(day_level=False, diurnal=None),
    jv.SkellamGAS(zero_inflated=True, seasonal=False),
    jv.ACH(),
    jv.forecast.GARCH(arch=2, errors="t"),
    jv.forecast.Overnight(),
]


@pytest.fixture(scope="module")
def ticks():
    return jv.simulate.news_and_bounce(3, seed=1, trades_a_day=600).ticks


@pytest.mark.filterwarnings("ignore::jaxvol.DataWarning")
@pytest.mark.parametrize("model", STEPPED, ids=lambda model: type(model).__name__)
def test_a_step_gives_the_derivatives_of_the_whole_series(model, ticks, x64, monkeypatch):
    z = np.random.default_rng(0).standard_normal((4, 300))
    days = pd.DataFrame({"return": z[0], "overnight": z[1], "c": z[2] ** 2, "jump": z[3] > 1})
    given = task.Task.of(model, days if isinstance(model, DailyModel) else ticks)
    problem, at = given.problem(given.layout(), np.float64), given.start + 0.05
    order = objective._forward_order(given.spec)
    assert order

    def derivatives():
        def work(problem, at):
            if order == 2:
                return objective.curvature(given.spec, problem, at)
            return jax.value_and_grad(partial(objective.log_density, given.spec, problem))(at)

        return jax.jit(work)(problem, at)

    stepped = derivatives()
    monkeypatch.setattr(objective, "_MOST_CARRIED_FORWARD", 0)
    for ours, theirs in zip(stepped, derivatives(), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9 * np.abs(theirs).max())


def test_chunks_on_threads_find_the_maximum_of_one_program(series, monkeypatch):
    data = jv.Durations.from_array(series(n=200_000).values, np.arange(200_000) // 400)
    kinds = []
    monkeypatch.setattr(task, "CHUNK_BYTES", 2**24)

    def recorded(*arguments):
        kinds.append(type(search := searches.search_for(*arguments)))
        return search

    monkeypatch.setattr(modes, "search_for", recorded)
    alone, together = jv.ACD().fit(data), jv.ACD().fit_many({1: data, 2: data})[1]
    assert kinds[0] is searches.HostSearch and alone.status == "converged"

    def whole(tasks, shape, group, memory, meanwhile):
        return searches.CompiledSearch.of(tasks, shape, group)

    monkeypatch.setattr(modes, "search_for", whole)
    for other in (together, jv.ACD().fit(data)):
        assert (abs(other.params - alone.params) < 0.01 * alone.std_errors).all()
        np.testing.assert_allclose(other.std_errors, alone.std_errors, rtol=1e-3)


def test_a_log_likelihood_composes_with_jax(series, x64):
    data, names = series(), ("omega", "alpha1", "beta1")
    points = np.array([[0.1, 0.15, 0.75], [0.2, 0.1, 0.7]])

    def total(values):
        return jv.ACD().log_likelihood(dict(zip(names, values, strict=True)), data)

    gradient = jax.jit(jax.grad(total))
    np.testing.assert_allclose(jax.vmap(jax.grad(total))(points), [gradient(x) for x in points])
    np.testing.assert_allclose(jax.jit(lambda: jax.grad(total)(points[0]))(), gradient(points[0]))
    moves = 1e-6 * np.eye(3)
    differenced = [(gradient(points[0] + m) - gradient(points[0] - m)) / 2e-6 for m in moves]
    np.testing.assert_allclose(jax.jit(jax.hessian(total))(points[0]), differenced, rtol=1e-6)
