import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import jaxvol as jv
from jaxvol.cli.main import app
from scripts.harcjn_recovery import PLAIN, published


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).output


def test_realized_feeds_forecast(tmp_path):
    frame = jv.simulate.li_nolte(days=35, seed=0).ticks.to_frame()[::60]
    frame.to_csv(trades := tmp_path / "trades.csv", index=False)
    run("realized", trades, "--session", "XNYS", "--interval", "1h", "--out", tmp_path)
    expected = jv.realized_measures(jv.read_ticks(trades, session="XNYS"))
    assert_allclose(pd.read_csv(tmp_path / "realized.csv").rv, expected.rv)
    assert len(pd.read_csv(tmp_path / "intraday.csv")) == 35 * 7
    assert (tmp_path / "report.html").read_text().count("<img") == 2
    for source in ([tmp_path / "realized.csv"], [trades, "--session", "XNYS"]):
        run("forecast", *source, "--set", "lags=1,5", "--out", tmp_path / "next")
        written = pd.read_csv(tmp_path / "next/forecast.csv").variance
        assert_allclose(written, [jv.HAR(lags=(1, 5)).fit(expected).forecast()])


@pytest.fixture(scope="module")
def daily_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("daily") / "<b>.csv"
    jv.HARCJN().simulate(published(PLAIN, "US"), 3800)[:300].to_csv(path)
    return path


def test_forecast_with_a_backtest(daily_file, tmp_path):
    said = run("forecast", daily_file, "--model", "har-cj", "--compare", "har", "--out", tmp_path)
    assert "a move of" not in said  # The file's units are unknown.
    scores = pd.read_csv(tmp_path / "scores.csv").set_index(["horizon", "model"])
    assert scores.n[1].to_dict() == {"HAR-CJ": 100, "HAR": 100}
    written = pd.read_csv(tmp_path / "forecast.csv", index_col="horizon").variance
    assert_allclose(jv.load(tmp_path / "fit.jaxvol").forecast(22), written[22])
    assert "<b>" not in (tmp_path / "report.html").read_text()


def test_empty_rows_do_not_count_towards_the_window(daily_file, tmp_path):
    rv = pd.read_csv(daily_file, index_col=0).eval("c + j")
    wide = pd.DataFrame({"OLD": rv, "NEW": rv.where(np.arange(300) >= 120)})
    wide.to_csv(path := tmp_path / "wide.csv")
    assert "on 180 days" in run("forecast", path, "--measure", "NEW", "--out", tmp_path)
    assert pd.read_csv(tmp_path / "scores.csv").n[0] == 60


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--model", "arima"], "no model"),
        (["--model", "harq"], "no column 'rq'"),
        (["--set", "depth=3"], "no option"),
        (["--set", "log=maybe"], "True or False"),
        (["--adjust", "2000-02-01"], "a date and a ratio"),
        (["--measure", "rk"], "no column"),
        (["--every", "1min"], "a row a day"),
        (["--window", "5000"], "shorten the window"),
    ],
)
def test_a_refusal_leaves_no_files(daily_file, tmp_path, options, message):
    with pytest.raises(jv.DataError, match=message):
        run("forecast", daily_file, *options, "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_daily_bars_with_a_split(tmp_path):
    steps = np.random.default_rng(0).normal(0, 1e-3, (120, 100))
    price = 100 * np.exp(steps.cumsum().reshape(steps.shape))
    ends = {"Open": price[:, 0], "High": price.max(1), "Low": price.min(1), "Close": price[:, -1]}
    bars = pd.DataFrame(ends, pd.bdate_range("2020-01-01", periods=120, name="Date"))
    bars.div(np.where(np.arange(120) < 80, 1, 4), axis=0).to_csv(path := tmp_path / "bars.csv")

    def forecast(*options):
        said = run("forecast", path, "--set", "overnight=true", *options, "--out", tmp_path)
        return said, pd.read_csv(tmp_path / "forecast.csv").variance[0]

    said, variance = forecast()
    assert variance == pytest.approx(jv.HAR(overnight=True).fit(bars).forecast())
    assert "high and low" in said and f"a move of about {variance**0.5:.2%}" in said
    remedy = re.search(r"(--adjust) (\S+)", said).groups()
    assert forecast(*remedy)[1] == forecast("--adjust", "none")[1] > 50 * variance
    said, given = forecast("--adjust", "2020-04-22=4:1")
    assert given == variance and "warning" not in said
    bars["Close"].to_csv(path)
    with pytest.raises(jv.DataError, match="--model garch"):
        forecast()
    assert "Pooled-HAR on 119 days" in run("forecast", path, "--out", tmp_path)
    assert 0.5 < pd.read_csv(tmp_path / "forecast.csv").variance[0] / 1e-4 < 2


def test_a_rival_changes_nothing_of_the_first_model(daily_file, tmp_path):
    frame = pd.read_csv(daily_file, index_col=0)
    frame.assign(
        **{"return": frame["overnight"] + (frame["c"] ** 0.5) * (-1) ** np.arange(300)}
    ).to_csv(path := tmp_path / "days.csv")
    for out, more in {"alone": (), "compared": ("--compare", "garch")}.items():
        run("forecast", path, "--model", "har", *more, "--out", tmp_path / out)
    for file in ("forecast.csv", "backtest.csv"):
        alone, compared = (pd.read_csv(tmp_path / out / file) for out in ("alone", "compared"))
        pd.testing.assert_frame_equal(alone, compared[: len(alone)])
    means = compared.groupby("model")[["forecast", "actual"]].mean()
    assert_allclose(means.loc["GARCH"], means.loc["HAR"], rtol=0.4)


def test_a_panel_in_any_layout(tmp_path):
    steps = np.random.default_rng(0).normal(0, [0.01, 0.02, 0.04], (240, 3))
    dates = pd.bdate_range("2020-01-01", periods=240, name="date")
    closes = pd.DataFrame(100 * np.exp(steps.cumsum(axis=0)), dates, ["AA", "BB", "<C>"])
    closes.to_csv(tmp_path / "wide.csv")
    closes.rename_axis(columns="symbol").stack().rename("close").to_csv(tmp_path / "long.csv")
    (tmp_path / "files").mkdir()
    for name in closes:
        closes[name].rename("close").to_csv(tmp_path / "files" / f"{name}.csv")
    for source in ("wide.csv", "long.csv", "files"):
        assert "on 3 assets" in run("forecast", tmp_path / source, "--out", tmp_path / "out")
        table = pd.read_csv(tmp_path / "out/forecast.csv")
        assert list(table) == ["asset", "horizon", "variance"]
        assert_allclose(sorted(table.query("horizon == 1").variance), [1e-4, 4e-4, 16e-4], rtol=0.5)
        assert len(pd.read_csv(tmp_path / "out/scores.csv")) == 9
        assert "<C>" not in (tmp_path / "out/report.html").read_text()
    assert len(jv.load(tmp_path / "out/fit.jaxvol").risk_forecast([1, 10])) == 6
