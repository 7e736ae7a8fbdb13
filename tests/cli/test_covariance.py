import re

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxvol as jv
from jaxvol.cli.main import app
from scripts.covariance_market import market

NAMES = ["<b>A</b>", "=B", "EUR=X"]


@pytest.fixture(scope="module")
def trades(tmp_path_factory):
    panel = market(0, 3, 2, gaps=(20, 40)).panel.values()
    rows = [t.to_frame().assign(symbol=name) for name, t in zip(NAMES, panel, strict=True)]
    pd.concat(rows).to_csv(path := tmp_path_factory.mktemp("panel") / "trades.csv", index=False)
    return path


def run(trades, out, *options):
    arguments = ["covariance", trades, "--session", "XNYS", "--out", out, *options]
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).output


def test_a_model_free_method_writes_its_tables_and_names_stay_text(trades, tmp_path):
    for name in ("covariance.csv", "forecast.csv"):
        (tmp_path / name).write_text("of an earlier run")
    said = run(trades, tmp_path, "--method", "kernel", "--weights", "EUR=X=2")
    assert "09:30-16:00" in said
    expected = jv.realized_covariance(jv.read_panel(trades, session="XNYS"), "kernel")
    written = pd.read_csv(tmp_path / "covariance.csv", index_col=[0, 1])
    np.testing.assert_allclose(written, expected)
    assert written.columns[1] == written.index[1][1] == "'=B"
    volatility = pd.read_csv(tmp_path / "portfolio.csv")["volatility"]
    np.testing.assert_allclose(volatility, 2 * np.sqrt(252 * expected.iloc[2::3, 2]))
    page = (tmp_path / "report.html").read_text()
    assert "b>A" not in page and "&lt;b&gt;A" in page
    assert f">{np.sqrt((volatility**2).mean()):.1%} a year" in page and "holds 200% EUR=X" in page
    prices = pd.read_csv(trades).query("symbol == 'EUR=X'")
    returns = 2 * np.log(prices["price"].groupby(prices["time"].str[:10]).last()).diff()
    assert f"had {np.sqrt(252 * (returns**2).mean()):.1%}." in said
    assert f"<strong>{re.search('session is ([-.0-9]+)[.] ', said)[1]}</strong>" in page
    assert not (tmp_path / "forecast.csv").exists()


def test_a_file_that_no_earlier_run_wrote_is_kept(trades, tmp_path):
    (tmp_path / "portfolio.csv").write_text("the user's own")
    run(trades, tmp_path, "--method", "plain")
    assert (tmp_path / "portfolio.csv").read_text() == "the user's own"


def test_a_portfolio_needs_a_session_with_all_its_assets(trades, tmp_path):
    rows = pd.read_csv(trades)
    day = rows["time"].str[:10].rank(method="dense")
    lacks = (rows["symbol"] == "=B") & (day == 1) | (rows["symbol"] == "EUR=X") & (day > 1)
    rows[~lacks].to_csv(path := tmp_path / "apart.csv", index=False)
    with pytest.raises(jv.DataError, match="same days"):
        run(path, tmp_path / "out", "--method", "plain", "--weights", "=B=1,EUR=X=1")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--weights", "SPY=1"], "no asset 'SPY'"),
        (["--weights", "0.6,0.4"], "--weights takes"),
        (["--market", "SPY"], "no asset 'SPY'"),
        (["--symbol", "EUR=X"], "needs two assets"),
        (["--method", "plain", "--level", "0.5"], "--level belongs"),
    ],
)
def test_bad_options_stop_before_any_work(trades, tmp_path, options, message):
    with pytest.raises(jv.DataError, match=message):
        run(trades, tmp_path, *options)
    assert not list(tmp_path.iterdir())
