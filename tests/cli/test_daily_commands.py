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
    scores = pd.read_csv(tmp_path / "scores.csv").set_index(["horizon", "model"])
    assert scores.n[1].to_dict() == {"HAR-CJ": 100, "HAR": 100}
    assert f"{scores.qlike[1].idxmin()} forecast the next day best" in said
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
        (["--units", "points"], "--units"),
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
    assert "high and low" in said and "--units" not in said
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
    risk = pd.read_csv(tmp_path / "out/risk.csv", index_col=["asset", "horizon"])
    expected = jv.load(tmp_path / "out/fit.jaxvol").risk_forecast(10).droplevel("end")
    assert_allclose(risk.xs(10, level="horizon").loc[expected.index], expected)


@pytest.fixture
def days():
    rng = np.random.default_rng(0)
    rv = 1e-4 * np.exp(np.convolve(rng.normal(0, 0.2, 309), np.ones(10), "valid"))
    columns = {"rv": rv, "return": np.sqrt(rv) * rng.standard_normal(300)}
    return pd.DataFrame(columns, pd.bdate_range("2020-01-01", periods=300, name="date"))


def test_the_answer_is_the_risk_forecast_in_any_units(days, tmp_path):
    def answer(scale, *options):
        (days * [scale**2, scale]).to_csv(path := tmp_path / "days.csv")
        said = run("forecast", path, "--model", "har", *options, "--out", tmp_path / "out")
        line = re.search("Tomorrow.*", said)[0]
        assert line.partition(":")[2] in (tmp_path / "out/report.html").read_text()
        pattern = r"volatility (.+)% a year, between (.+) and (.+); 1% value at risk (.+)%"
        return list(map(float, re.search(pattern, line).groups())), said

    risk = 100 * jv.HAR().fit(days).risk_forecast(1).iloc[0, 1:5]
    expected = [float(f"{value:.2g}") for value in risk]
    for scale, unit in ((1, "decimal"), (100, "percent")):
        numbers, said = answer(scale)
        assert numbers == expected and f"in {unit} units" in said
    assert_allclose(answer(1, "--units", "percent")[0], np.divide(expected, 100))


@pytest.mark.parametrize("model", ["har", "pooled-har"])
def test_the_value_at_risk_is_tested_without_later_days(days, tmp_path, model):
    def record(frame):
        frame.to_csv(path := tmp_path / "days.csv")
        said = run("forecast", path, "--model", model, "--horizon", "1", "--out", tmp_path)
        return pd.read_csv(tmp_path / "risk_backtest.csv", index_col=0, parse_dates=True), said

    plain, said = record(days)
    assert plain.index[0] == days.index[199] and "Checks passed: fit, exceedances" in said
    assert_allclose(plain["return"], days["return"][200:])
    days.iloc[250::5] *= [2, 0]
    days.iloc[250::5, 1] = -0.2
    crashed, said = record(days)
    assert_allclose(crashed["value_at_risk"][:51], plain["value_at_risk"][:51])
    assert "Checks failed: exceedances" in said


@pytest.mark.parametrize("options", [{}, {"per_day": 40}, {"subsample": 3}])
def test_the_sampling_reaches_the_jumps_and_the_page(trades, tmp_path, options):
    frame = trades(0).copy()
    frame.loc[(at := len(frame) // 2) :, "price"] *= 1.03
    frame.to_parquet(path := tmp_path / "trades.parquet")
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    said = run("realized", path, "--session", "XNYS", *flags, "--out", tmp_path)
    tested = jv.realized.lee_mykland_test(jv.read_ticks(path, session="XNYS"), **options)
    assert_allclose(pd.read_csv(tmp_path / "jumps.csv")["z"], tested.query("jump")["z"])
    assert re.search(f"jumps on . of 5 days: {frame['time'][at]:%Y-%m-%d}", said)
    step = "40 returns a day" if "per_day" in options else "a price every 5min"
    assert step in said and step in (tmp_path / "report.html").read_text()
