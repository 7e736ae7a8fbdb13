import re
import subprocess
import sys
from contextlib import nullcontext
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import jax
import numpy as np
import pytest
from jax import export

import jaxvol as jv
from jaxvol.inference import objective
from jaxvol.inference.devices import Placement
from jaxvol.inference.mcmc import nuts, target
from jaxvol.inference.mle import lbfgs
from jaxvol.inference.task import Task
from jaxvol.kernels.cpu import gate
from scripts.harcjn_recovery import PLAIN, published

INTRADAY = [jv.ACD(), jv.LogACD(), jv.TACD(), jv.SPD(), jv.CPD(), jv.SkellamGAS(), jv.TickSV()]


def name(model):
    return type(model).__name__


@cache
def ticks():
    return jv.simulate.news_and_bounce(
        22, seed=2, trades_a_day=2000, half_spread=3e-4, persistence=0
    ).ticks


def data_for(model):
    if isinstance(model, jv.HARCJN):
        return jv.HARCJN(units="decimal").simulate(published(PLAIN, "US"), 400)
    return ticks()


@pytest.mark.parametrize("model", INTRADAY, ids=name)
def test_float32_agrees_with_float64(model):
    double, single = (model.fit(ticks(), dtype=dtype) for dtype in ("float64", "float32"))
    assert single.dtype == "float32" and single.status == double.status == "converged"
    assert (abs(single.params - double.params) <= 0.1 * double.std_errors).all()
    spots = [fit.spot_volatility()["volatility"] for fit in (single, double)]
    np.testing.assert_allclose(*spots, rtol=0.005)


# Each part of HARCJN runs one of these two recursions.
@pytest.mark.parametrize("model", [jv.ACH(), jv.forecast.GARCH()], ids=name)
def test_float32_agrees_with_float64_on_daily_data(model, shared):
    ticks = jv.read_ticks(shared / "data/bars/spy_5min_ib_2018_2020.parquet", session="XNYS")
    days = jv.realized_measures(ticks)
    # With March 2020 in the sample, GARCH's persistence comes out above 1.
    is_garch = isinstance(model, jv.forecast.GARCH)
    with pytest.warns(jv.ConvergenceWarning, match="not stationary") if is_garch else nullcontext():
        double, single = (model.fit(days, dtype=dtype) for dtype in ("float64", "float32"))
    assert single.dtype == "float32" and single.status == double.status == "converged"
    assert (abs(single.params - double.params) <= 0.1 * double.std_errors).all()
    np.testing.assert_allclose(single.filtered(), double.filtered(), rtol=0.005)


@pytest.mark.parametrize("model", INTRADAY, ids=name)
def test_data_are_prepared_alike_in_both_precisions(model):
    with Placement.choose(dtype="float32").active():
        single = Task.of(model, replace(ticks()))
    with Placement.choose(dtype="float64").active():
        double = Task.of(model, ticks())
    assert single.parameters == double.parameters
    np.testing.assert_equal(single.observations, double.observations)


@pytest.mark.filterwarnings("ignore::jaxvol.DataWarning")
@pytest.mark.parametrize("model", [*INTRADAY, jv.HARCJN()], ids=name)
def test_fits_and_samplers_lower_for_accelerators_in_float32(model, monkeypatch):
    monkeypatch.setattr(gate, "is_open", lambda: False)
    task = Task.of(model, data_for(model), priors={})
    problem, start = task.problem(task.layout(), np.float32), task.start.astype(np.float32)
    basis = np.eye(len(start), dtype=np.float32)
    programs = {objective.scores if model._chunk_lanes else objective.curvature: (start,)}
    # The curvature holds the density and its gradient, which the rest wrap alike for all models.
    if isinstance(model, jv.ACD):
        tuning = (nuts.fresh_averaging(0.5, np.float32), np.float32(0.8), np.True_, np.int32(1))
        chain = nuts.Chain(start, basis, np.zeros(2, np.uint32), *tuning)
        programs |= {lbfgs.maximise: (start, start, basis, np.float32(1e-5))}
        programs |= {nuts.advance: (chain,), objective.slopes: (start,), target._values: (basis,)}
    for function, arguments in programs.items():
        leaves, tree = jax.tree.flatten((problem, *arguments))

        def flat(*leaves, run=partial(function, task.spec), tree=tree):  # noqa: B008
            return jax.tree.leaves(run(*tree.unflatten(leaves)))

        text = export.export(jax.jit(flat), platforms=["cuda", "tpu"])(*leaves).mlir_module()
        assert "stablehlo.while" in text or function is objective.slopes
        assert not re.search(r"[<x]f64>|custom_call @\S*callback|stablehlo\.(send|outfeed)", text)


def test_work_goes_to_the_devices_that_were_asked_for_and_no_other(quick_environment):
    flags = "--xla_force_host_platform_device_count=3 " + quick_environment["XLA_FLAGS"]
    environment = quick_environment | {"XLA_FLAGS": flags}
    script = Path(__file__).with_name("three_devices.py")
    run = subprocess.run([sys.executable, script], env=environment, capture_output=True)
    assert run.returncode == 0, run.stderr.decode()


def test_a_result_names_its_device_and_runs_where_that_is_absent(acd_fit, series, tmp_path):
    assert "float64 on cpu:0" in repr(acd_fit) and "float64 on cpu:0" in acd_fit.summary()
    replace(acd_fit, device="gpu:1").save(tmp_path / "fit")
    loaded = jv.load(tmp_path / "fit")
    assert loaded.device == "gpu:1" and loaded.apply(series()).device == "cpu:0"
    np.testing.assert_array_equal(loaded.residuals(), acd_fit.residuals())


def test_without_a_cpu_backend_the_default_device_does_the_hosts_work(series, acd_fit, monkeypatch):
    def lacking(listing):
        def devices(backend=None):
            if backend == "cpu" and sys._getframe(1).f_globals["__name__"].startswith("jaxvol"):
                raise RuntimeError("Unknown backend cpu. Available backends are ['cuda']")
            return listing(backend=backend)

        return devices

    monkeypatch.setattr(jax, "devices", lacking(jax.devices))
    monkeypatch.setattr(jax, "local_devices", lacking(jax.local_devices))
    assert len(jv.price_durations(replace(ticks()))) > 1000
    fit = jv.ACD().fit(series())
    assert fit.estimates == acd_fit.estimates and len(fit.residuals()) == fit.nobs
    with pytest.raises(jv.DataError, match="no device 'cpu'"):
        jv.ACD().fit(series(), device="cpu")


def test_only_one_function_asks_for_the_cpu():
    asks = re.compile(r"""(devices|choose)\((backend=)?["']cpu""")
    sources = Path(jv.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if asks.search(path.read_text("utf-8"))] == ["host.py"]


@pytest.mark.parametrize("options", [{"device": "cpu:99"}, {"device": 3}, {"dtype": "float16"}])
def test_an_absent_device_or_precision_is_refused(options):
    with pytest.raises(jv.DataError, match=r"device|dtype"):
        Placement.choose(**options)
