import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol._util import saving

FORMAT_1 = Path(__file__).parents[1] / "fixtures" / "format-1.jaxvol"


@pytest.fixture(scope="module")
def saved():
    return jv.load(FORMAT_1)


def test_a_file_of_format_1_opens_whole(saved):
    kinds = {"ACD", "LogACD", "TACD", "SPD", "CPD", "SkellamGAS", "TickSV"}
    assert set(saved) == kinds | {"posterior", "failed"}
    assert saved["failed"].status == "failed" and saved["posterior"].draws["omega"].shape == (2, 20)
    for name in kinds:
        fit = saved[name]
        assert type(fit.model).__name__ == name
        total = fit.model.log_likelihood(fit.params, fit.data)
        # TickSV's is a quasi-likelihood of observations that are made anew from the ticks.
        assert total == pytest.approx(fit.log_likelihood, rel=1e-3 if name == "TickSV" else 1e-9)


@pytest.mark.parametrize("name", ["SPD", "TickSV", "posterior"])
def test_a_loaded_result_gives_the_same_numbers_and_applies_to_new_days(saved, name, tmp_path):
    saved[name].save(tmp_path / "result")
    loaded = jv.load(tmp_path / "result")
    assert type(loaded) is type(saved[name]) and loaded.summary() == saved[name].summary()
    pd.testing.assert_frame_equal(
        loaded.spot_volatility(draws=20), saved[name].spot_volatility(draws=20)
    )
    new = jv.simulate.news_and_bounce(2, seed=9, trades_a_day=1000)
    daily = loaded.apply(new.ticks).integrated_variance(draws=20)
    np.testing.assert_allclose(daily["variance"], new.integrated_variance(), rtol=0.6)


def test_damaged_files_give_a_result_or_a_clear_error(tmp_path):
    content, rng, path = FORMAT_1.read_bytes(), np.random.default_rng(0), tmp_path / "damaged"
    for length in (0, 10, len(content) // 2, len(content) - 5):
        path.write_bytes(content[:length])
        with pytest.raises(jv.DataError, match="truncated"):
            jv.load(path)
    for position in rng.integers(len(content), size=40):
        path.write_bytes(content[:position] + b"\xa5" + content[position + 1 :])
        try:
            assert len(jv.load(path)) == 9
        except jv.DataError as error:
            assert str(path) in str(error)


@pytest.mark.parametrize(
    ("manifest", "message"),
    [
        ({"version": 3, "root": None}, "newer format"),
        ({"version": 1, "root": {"class": "Popen", "fields": {}}}, "does not know"),
    ],
)
def test_newer_files_and_unknown_classes_are_refused(tmp_path, manifest, message):
    with zipfile.ZipFile(tmp_path / "file", "w") as file:
        file.writestr("manifest.json", json.dumps({"format": "jaxvol", **manifest}))
    with pytest.raises(jv.DataError, match=message):
        jv.load(tmp_path / "file")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    saving.write({"x": np.arange(3.0), "y": float("inf")}, tmp_path / "file")

    def full_disk(*args, **kwargs):
        raise OSError("No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="No space"):
        saving.write({"x": np.zeros(3)}, tmp_path / "file")
    assert [path.name for path in tmp_path.iterdir()] == ["file"]
    assert saving.read(tmp_path / "file")["x"].tolist() == [0, 1, 2]


def test_a_switch_that_was_saved_as_text_opens_as_it_was_fitted(tmp_path):
    model = jv.SPD(day_level=False)
    object.__setattr__(model, "day_level", "no")
    saving.write(model, tmp_path / "model")
    assert saving.read(tmp_path / "model") == jv.SPD(day_level=True)
