"""Every remedy in a refusal of `jaxvol forecast` works on the same file, with the right numbers."""

import re
import shlex
from itertools import product

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.cli import forecast
from jaxvol.forecast.pooled.panel import DailyPanel

RNG = np.random.default_rng(0)
PRICE = 50 * np.exp(RNG.normal(0, 2e-3, (90, 40)).cumsum().reshape(90, 40)).round(4)
BARS = pd.DataFrame(
    {"Open": PRICE[:, 0], "High": PRICE.max(1), "Low": PRICE.min(1), "Close": PRICE[:, -1]},
    pd.bdate_range("2021-03-01", periods=90, name="Date"),
)
CLOSE, RV = BARS.Close, jv.forecast.daily_measures(BARS).rv.rename_axis("Date")
RETURN = np.log(CLOSE).diff()
FLAG = r"""--(?:\w+first|\w+ (?:'[^']+'|"[^"]+"|[\w=,]*\w))"""

# What a file holds, and the flags with which HAR refuses it.
TROUBLES = {
    "closes": (CLOSE, ""),
    "one column of another name": (CLOSE.rename("SP500"), ""),
    "wide closes": (pd.DataFrame({"AAA": CLOSE, "BBB": 2 * CLOSE}), ""),
    "wide closes for GARCH": (pd.DataFrame({"AAA": CLOSE, "BBB": 2 * CLOSE}), "--model garch"),
    "prices as the measure": (pd.DataFrame({"A": 2 * CLOSE, "BRK B": CLOSE}), "--measure 'BRK B'"),
    "the close as the measure": (BARS, "--measure Close"),
    "tickers like measures": (pd.DataFrame({"C": CLOSE, "J": 2 * CLOSE, "LOW": 3 * CLOSE}), ""),
    "wide returns": (pd.DataFrame({"AAA": RETURN, "BBB": -RETURN}), ""),
    "wide variances": (pd.DataFrame({"Asset one": RV, "Asset two": 2 * RV}), ""),
    "closes and a variance": (pd.DataFrame({"Close": CLOSE, "Turnover": 1 / RV, "RK": RV}), ""),
    "close's name": (BARS.rename(columns={"Close": "Final level"}).assign(Vol="1.2M"), ""),
    "every name": (BARS.set_axis(["Öppning", "Högst", "Lägst", "Stängning"], axis=1), ""),
    "close first": (BARS.iloc[::-1, [3, 0, 1, 2]].set_axis(["W", "X", "Y", "Z"], axis=1), ""),
    "symbols": (pd.concat([BARS.assign(Ticker="A B"), (2 * BARS[1:]).assign(Ticker="C")]), ""),
    "symbols' name": (pd.concat([BARS.assign(Firm="A B"), (2 * BARS).assign(Firm="C")]), ""),
    "no such symbol": (BARS.assign(Ticker="A"), "--symbol B"),
}
SPELLINGS = [{}, {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y", "encoding": "utf-16"}]


class Read(Exception):
    """Ends a command at its fit, with the series that the model would get."""


@pytest.fixture
def attempt(jaxvol, monkeypatch):
    """Return a function that gives the refusal of some flags, or else the model's series."""

    def stop(fit, horizon):
        raise Read(fit.data)

    def prepare(model, data):
        raise Read(model._prepare(data))

    monkeypatch.setattr(forecast, "_forecast", stop)
    monkeypatch.setattr(jv.forecast.GARCH, "fit", prepare)
    monkeypatch.setattr(jv.PooledHAR, "fit", prepare)

    def run(flags):
        try:
            return jaxvol("forecast", "a.csv", *shlex.split(flags))[2]
        except Read as read:
            return read.args[0]

    return run


def assert_remedies_work(attempt, flags):
    refusal = attempt(flags)
    if "In place of --measure," in refusal:
        flags, refusal = "", refusal.split("In place of --measure,")[1]
    remedies = re.findall(rf"{FLAG}(?: {FLAG})*", refusal)
    assert remedies, refusal
    for remedy in remedies:
        series = attempt(f"{flags} {remedy}")
        assert not isinstance(series, str), f"{remedy} gives {series}"
        name = next(iter(series.columns))
        np.testing.assert_allclose(series[name], RV if name == "rv" else RETURN[1:], atol=1e-12)


@pytest.mark.parametrize(("trouble", "spelling"), list(product(TROUBLES, SPELLINGS)))
def test_every_remedy_works(attempt, tmp_path, trouble, spelling):
    table, flags = TROUBLES[trouble]
    table.to_csv(tmp_path / "a.csv", **spelling)
    assert_remedies_work(lambda more: attempt(f"--model har {more}"), flags)


@pytest.mark.parametrize("trouble", [name for name, (_, flags) in TROUBLES.items() if not flags])
def test_the_default_model_reads_them_rightly_or_has_a_remedy(attempt, tmp_path, trouble):
    TROUBLES[trouble][0].to_csv(tmp_path / "a.csv")
    if isinstance(panel := attempt(""), str):
        panel = attempt(re.findall(rf"{FLAG}(?: {FLAG})*", panel)[0])
    if isinstance(panel, DailyPanel):
        found, is_closes = panel.assets[0].days["rv"], panel.kind == "closes"
        np.testing.assert_allclose(found, RETURN[1:] ** 2 if is_closes else RV, atol=1e-12)
    else:
        np.testing.assert_allclose(panel["return"], RETURN[1:], atol=1e-12)


def test_a_file_without_a_header(attempt, tmp_path):
    pd.DataFrame({"volume": 1 / RV, "close": CLOSE}).to_csv(tmp_path / "a.csv", header=False)
    assert_remedies_work(attempt, "--model garch")
    pd.DataFrame({"rv": RV, "bv": RV}).to_csv(tmp_path / "a.csv", header=False)
    assert "Add a first line" in attempt("")


@pytest.mark.parametrize("trouble", ["wide closes", "wide variances", "every name"])
def test_the_reader_of_ticks_offers_a_daily_file_no_columns(tmp_path, trouble):
    TROUBLES[trouble][0].to_csv(path := tmp_path / "a.csv")
    with pytest.raises(jv.DataError, match="go to `jaxvol forecast`") as refusal:
        jv.read_ticks(path)
    assert "columns=" not in str(refusal.value)
