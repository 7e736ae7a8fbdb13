import re
from dataclasses import replace

import jax
import jax.export
import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.inference.devices import Placement
from jaxvol.inference.results.questions.horizons import future_of
from jaxvol.kernels.programs import Program
from jaxvol.models.tick_sv import answers
from jaxvol.models.tick_sv.binning.rows import next_bin
from jaxvol.models.tick_sv.inferring import moments
from scripts import markets

pytestmark = pytest.mark.usefixtures("optimised")
NAMES = ["A", ("B", 1), 3]
# Measuring works on variances that are not yet scaled, so it always has double precision.
IN_DOUBLES = ("TickSV's pre-averaging", "TickSV's table")
TABLES = [
    ("spot_volatility", {}),
    ("spot_volatility", {"every": "100s", "smoothed": False, "level": 0.5}),
    ("integrated_variance", {"jumps": True}),
    ("jumps", {}),
    ("forecast", {"horizon": "1h", "jumps": True}),
]


def bars(days, seed):
    return markets.bars(jv.simulate.pelletier_wei(days, seed=seed).ticks)


@pytest.fixture(scope="module")
def batch():
    return jv.estimate({name: bars(5 + 4 * k, k) for k, name in enumerate(NAMES)})


def afresh(batch, **changes):
    """Return the same fits, without the answers that they have kept."""
    return jv.Batch({name: replace(fit, **changes) for name, fit in batch.items()})


@pytest.fixture
def calls(monkeypatch):
    """The programs that run, with their arguments."""
    seen, call = [], Program.__call__

    def watched(program, *arguments):
        seen.append((program, arguments))
        return call(program, *arguments)

    monkeypatch.setattr(Program, "__call__", watched)
    return seen


@pytest.mark.parametrize(("verb", "options"), TABLES)
def test_a_batch_gives_what_each_fit_gives_alone(batch, verb, options):
    table = getattr(afresh(batch), verb)(**options)
    assert table.index.names[0] == "asset" and list(table.index.levels[0]) == NAMES
    for code, fit in enumerate(afresh(batch).values()):
        own = table[table.index.codes[0] == code].droplevel(0)
        pd.testing.assert_frame_equal(own, getattr(fit, verb)(**options), rtol=1e-9)


def test_a_fit_in_a_batch_is_the_fit_alone(batch):
    np.testing.assert_allclose(jv.estimate(batch["A"].data).params, batch["A"].params, rtol=1e-9)


def test_a_table_is_computed_once_for_all_levels(batch, calls):
    again = afresh(batch)
    again.spot_volatility(), again.integrated_variance()
    calls.clear()
    again.integrated_variance(0.5), again.jumps(), again["A"].spot_volatility(level=0.99)
    assert not calls


@pytest.mark.parametrize("every", ["5min", "7min", "20s"])
def test_the_days_that_a_spot_query_brings_are_those_asked_alone(batch, every):
    alone, together = replace(batch["A"]), replace(batch["A"])
    daily, spot = alone.integrated_variance(), alone.spot_volatility(every)
    pd.testing.assert_frame_equal(together.spot_volatility(every), spot, rtol=1e-12)
    assert len(together._known) == 2
    pd.testing.assert_frame_equal(together.integrated_variance(), daily, rtol=1e-12)


def test_a_longer_sample_needs_no_new_program(batch, calls):
    def compiled():
        return {(program, key) for program, _ in calls for key in program._compiled}

    jv.estimate(bars(3, 0)).spot_volatility()
    before = compiled()
    jv.estimate(bars(70, 0)).spot_volatility()
    assert compiled() == before


def test_long_grids_are_summarised_in_parts_alike(batch, monkeypatch):
    whole = afresh(batch).spot_volatility()
    monkeypatch.setattr(answers, "_AT_ONCE", 4000)
    pd.testing.assert_frame_equal(afresh(batch).spot_volatility(), whole, rtol=1e-9)


def test_wide_calls_in_float32_agree_and_lower_for_accelerators(batch, calls, monkeypatch):
    expected = batch.spot_volatility()
    monkeypatch.setattr(Placement, "on_cpu", False)
    np.testing.assert_allclose(afresh(batch, dtype="float32").spot_volatility(), expected, 2e-3)
    *_, (params, *_) = (arguments for program, arguments in calls if program is moments._filtered)
    assert params["mu"].shape == (256,)
    monkeypatch.setattr("jaxvol.kernels.cpu.gate.is_open", lambda: False)
    for program, arguments in dict(calls).items():
        if program._name not in IN_DOUBLES:
            lowered = jax.export.export(jax.jit(program._function), platforms=["cuda", "tpu"])
            assert not re.search(r"[<x]f64>|callback", lowered(*arguments).mlir_module())


def test_assets_without_a_table_are_named_and_left_out(batch):
    frame = batch["A"].data.to_frame()
    with pytest.warns(jv.ConvergenceWarning, match="'flat'.*never changes"):
        mixed = jv.estimate(
            {"read": batch["A"].data, "flat": frame[["time"]].assign(price=1.0)}, session="XNYS"
        )
    with pytest.warns(jv.DataWarning, match="1 of 2 assets.*'flat'"):
        assert list(mixed.integrated_variance().index.levels[0]) == ["read"]
    with pytest.raises(jv.DataError, match="past the close"):
        batch.forecast("9h")
    with pytest.raises(jv.DataError, match="not an interval"):
        batch.spot_volatility("soon")
    with pytest.raises(jv.DataError, match="read already"):
        jv.estimate(batch["A"].data, session="XLON")


def test_a_fit_applies_to_a_frame_and_shows_what_its_parameters_mean(batch):
    fit = batch["A"]
    applied = fit.apply(fit.data.to_frame(), session="XNYS", bar_stamp="end")
    assert applied.log_likelihood == pytest.approx(fit.log_likelihood, rel=1e-6)
    assert "The base level of volatility is" in applied._repr_html_()


def test_assets_in_different_zones_share_utc(batch):
    fit = next(each for each in batch.values() if len(each.jumps()))
    moved = replace(fit.data, sessions=replace(fit.data.sessions, tz="Asia/Tokyo"))
    table = jv.Batch({"here": fit, "there": replace(fit, data=moved)}).jumps()
    assert str(table["start"].dt.tz) == "UTC" and table.loc["here"].equals(table.loc["there"])


def test_a_forecast_after_lunch_knows_its_time_of_day(batch):
    frame = batch[3].data.to_frame()[["time", "price"]]
    clock = frame["time"].dt.strftime("%H:%M")
    frame = frame[(clock <= "12:00") | (clock > "13:00")].iloc[:-24]
    ticks = jv.Ticks.from_frame(frame, session="09:30-12:00,13:00-16:00", tz="America/New_York")
    sessions, grid = future_of(ticks.sessions, next_bin(ticks, 300), None, "1h")
    assert sessions.time_of_day(grid.span, grid.start) == pytest.approx([4.5 / 6.5, 5.5 / 6.5])
