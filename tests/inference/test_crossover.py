import re
from types import SimpleNamespace

import numpy as np
import pytest

import jaxvol as jv
from jaxvol._util import threads
from jaxvol.cli import benchmark
from jaxvol.inference import crossover, devices
from jaxvol.inference.devices import Placement

DOUBLE = np.dtype("float64")


@pytest.fixture
def gpu(monkeypatch, tmp_path):
    """Make an accelerator appear that runs nothing, and give an empty cache folder."""
    found = (SimpleNamespace(platform="gpu", device_kind="T4"),)
    resolve = devices._devices
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(devices, "accelerators", lambda: found)
    monkeypatch.setattr(devices, "_devices", lambda d: found if d == found else resolve(d))
    return found[0]


def on_cpu(sessions, model=jv.ACD, device=None, dtype=None):
    return Placement.for_job(model(), sessions, device, dtype).on_cpu


def test_a_wide_job_goes_to_a_gpu_by_an_estimate_until_it_is_measured(gpu, monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 2)
    wide, narrow = (Placement.for_job(jv.TickSV(), n, None, None) for n in (20 * 252, 252))
    assert not wide.on_cpu and narrow.on_cpu and on_cpu(500 * 252, jv.TickSV, "cpu")
    assert re.fullmatch(r"an estimate finds the T4 quicker from .* about 5,040", wide.reason)
    crossover.remember(gpu, DOUBLE, {"TickSV": None})
    assert on_cpu(500 * 252, jv.TickSV)
    crossover.remember(gpu, DOUBLE, {"TickSV": 100})
    assert not on_cpu(252, jv.TickSV)


def test_a_batch_is_placed_by_all_its_sessions_and_says_why(gpu, monkeypatch):
    crossover.remember(gpu, DOUBLE, {"ACD": 100})
    ticks = jv.simulate.pelletier_wei(days=3).ticks
    batch = jv.ACD().fit_many(dict.fromkeys("abcd", lambda: ticks), fixed={"beta1": 0.3}, memory=1)
    said = "on cpu:0, as `jaxvol benchmark` found the T4 quicker from 100 sessions on, and the job "
    assert f"{said}has about 12." in batch["d"].summary()


def test_the_default_follows_what_the_benchmark_measured(gpu, monkeypatch, capsys):
    def timed(model, markets, size, place):
        if place.on_cpu:
            return size, size
        # SPD is quicker there, but only by not converging.
        return (4 + size / 10, size) if isinstance(model, jv.ACD) else (0.1, 0)

    assert on_cpu(2000)
    monkeypatch.setattr(benchmark, "_timed", timed)
    benchmark.command("acd,spd", "1,8,64", 2)
    assert "ACD goes to the T4 by default from 16 sessions on" in capsys.readouterr().out
    assert on_cpu(15) and not on_cpu(16)
    for other in ({"model": jv.SPD}, {"model": jv.CPD}, {"device": "cpu"}, {"dtype": "float32"}):
        assert on_cpu(2000, **other)
    gpu.device_kind = "A100"
    assert on_cpu(2000)


@pytest.mark.parametrize(
    "text", [b"", b"\xff\xfe", b"[1]", b"[" * 10**5, b'{"T4, float64, ACD": "1"}'], ids=len
)
def test_a_damaged_record_counts_as_none_and_is_replaced(gpu, text):
    crossover.remember(gpu, DOUBLE, {"ACD": 1}).write_bytes(text)
    assert on_cpu(21)
    crossover.remember(gpu, DOUBLE, {"ACD": 1})
    assert not on_cpu(21)


def test_a_win_below_a_loss_does_not_count():
    assert crossover.first_win({1: True, 8: False, 64: True, 512: True}) == 64
    assert crossover.first_win({1: True, 8: False}) is None
