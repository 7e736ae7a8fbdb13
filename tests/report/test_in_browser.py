import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from jaxvol.cli.main import app
from jaxvol.report.layout.page import LIBRARY, RED, library_code
from jaxvol.report.pages.covariance import Comovement, Portfolio, covariance_report
from jaxvol.report.pages.overview import Glance, Listed, Pooling, overview_report

MARKUP = "</script><img src=x onerror=alert(1)><b>%{y}&amp;"
PLOT = "document.querySelector('#timeline .plot')"
HOVER = "[...document.querySelectorAll('.hovertext')].map(label => label.textContent).join('|')"


# The lowest left edge and the highest right edge of what a page shows, as shares of its width.
REACH = """(boxes => [Math.min(...boxes.map(b => b.left)), Math.max(...boxes.map(b => b.right))])(
    [...document.querySelectorAll('th, td, .key span, .cards div, button, .main-svg text')]
    .map(each => each.getBoundingClientRect())).map(x => x / innerWidth)"""
ORDER = "[...document.querySelectorAll('.answer, .cards, .zoom, table')].map(x => x.className)"
REDRAWN = """[...document.querySelectorAll('.js-plotly-plot')]
    .every(chart => Math.abs(chart.querySelector('svg').clientWidth - chart.clientWidth) < 2)"""
ZOOMING = "document.querySelector('.timed, .plot')"
XNYS = ("--session", "XNYS")
COMMANDS = {
    "fit": ("fit", "ticks.parquet", *XNYS, "--model", "spd0", "--symbol", "A"),
    "panel": ("fit", "ticks.parquet", *XNYS, "--model", "spd0"),
    "realized": ("realized", "ticks.parquet", *XNYS, "--symbol", "A"),
    "covariance": ("covariance", "ticks.parquet", *XNYS, "--method", "plain", "--weights", "A=1"),
    "forecast": ("forecast", "days.csv", "--model", "har", "--compare", "har-log"),
}


@pytest.fixture(scope="module")
def inputs(ticks, tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("inputs"), np.random.default_rng(0)
    frame = ticks.to_frame()[:20_000]
    frame.assign(symbol=rng.choice(["A", "B"], len(frame))).to_parquet(folder / "ticks.parquet")
    rv = 1e-4 * np.exp(np.convolve(rng.normal(0, 0.2, 409), np.ones(10), "valid"))
    days = {"rv": rv, "return": np.sqrt(rv) * rng.standard_t(3, 400)}
    pd.DataFrame(days, pd.bdate_range("2020-01-01", periods=400)).to_csv(folder / "days.csv")
    return folder


@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_s_page_serves_any_screen_and_theme(browser, inputs, tmp_path, name):
    def width():
        start, end = browser.value(f"{ZOOMING}.layout.xaxis.range")
        return end - start

    command, file, *options = COMMANDS[name]
    arguments = [command, str(inputs / file), *options, "--out", str(tmp_path)]
    assert CliRunner().invoke(app, arguments, catch_exceptions=False).exit_code == 0
    path = tmp_path / ("index.html" if name == "panel" else "report.html")
    browser.open(path, 360, touch=True)
    assert browser.value(ORDER)[:3] == ["answer", "cards", "buttons zoom"]

    whole = width()
    browser.tap('[title="Zoom in"]')
    if name != "panel":  # There a tap leads to an asset's page.
        browser.tap(".nsewdrag")
    assert width() == pytest.approx(whole / 2)

    for scheme, darkened, ground in (
        ("light", False, 1),
        ("dark", False, 0),
        ("dark", True, 0),
        ("light", True, None),
    ):
        browser.theme(scheme, darkened=darkened)
        label = browser.shades(".xtick text")
        assert np.ptp(label) > 0.6 and ground in (None, round(np.median(label)))

    for screen in (1200, 360):
        browser.resize(screen)
        browser.wait_for(f"innerWidth == {screen} && {REDRAWN}")
        # The labels are chosen again a moment after the chart has its new width.
        assert browser.wait_for(f"(([left, right]) => 0 <= left && right <= 1)({REACH})")
        assert browser.value(f"document.documentElement.scrollWidth <= {screen}")
    assert not browser.errors and all(address.startswith("file:") for address in browser.requests)

    if name == "panel":
        browser.open(tmp_path / "A" / "report.html")
        assert browser.value("document.querySelector('nav a').href") == path.as_uri()


def test_no_line_of_the_covariance_crosses_a_night(browser, ticks, tmp_path):
    sessions = ticks.sessions.take(np.arange(3))
    times, names = sessions.stamps(*sessions.grid("30min")[:2]), [MARKUP, "B"]
    index = pd.MultiIndex.from_product([sessions.index, names])
    covariance = pd.DataFrame(np.tile([[2e-4, 1e-4], [1e-4, 2e-4]], (3, 1)), index, names)
    table = pd.DataFrame(
        np.outer(np.arange(1, 40), [0.01, 0.005, 0.02]), times, ["volatility", "lower", "upper"]
    )
    portfolio = Portfolio(pd.Series([0.6, 0.4], names), table, 0.2, pd.Series([0.02, -0.02]))
    found = Comovement(covariance, table["volatility"], sessions, portfolio, None)
    (path := tmp_path / "report.html").write_bytes(covariance_report(found, [], [], []))
    browser.open(path)
    count = "chart => chart.querySelectorAll('.trace:last-child .js-line').length"
    assert browser.value(f"[...document.querySelectorAll('.timed')].map({count})") == [3, 3]
    browser.mouse("Moved", ".timed .nsewdrag", 13.3 / 39)
    assert browser.wait_for(HOVER).split() == [str(sessions.dates[1]), "09:30:", "14.0"]
    cards = browser.value("document.querySelector('.cards').textContent")
    assert f"60% {MARKUP}, 40% B. With nights, its 2 daily returns had 31.7%" in cards
    assert browser.value("document.querySelectorAll('img, b').length") == 0 and not browser.errors


def test_the_report_of_a_fit(browser, fit, ticks, tmp_path):
    def width():
        start, end = browser.value(f"{PLOT}.layout.xaxis.range")
        return end - start

    fit.report(path := tmp_path / "report.html", ticks=replace(ticks, symbol=MARKUP))
    browser.open(path)
    assert browser.value("document.querySelector('h1').textContent") == f"Volatility of {MARKUP}"
    assert browser.value("document.querySelectorAll('img, b').length") == 0
    assert "whole session" in browser.value("document.querySelector('#timeline').textContent")

    whole = width()
    for kind, across in (("Pressed", 0.5), ("Moved", 0.53), ("Moved", 0.55), ("Released", 0.55)):
        browser.mouse(kind, "#timeline .nsewdrag", across, 0.5)
    browser.wait_for("!document.querySelector('#timeline').textContent.includes('whole session')")
    assert width() == pytest.approx(0.05 * whole, rel=0.1)

    browser.mouse("Moved", "#timeline .nsewdrag", 0.4)
    labels = browser.wait_for(HOVER)
    start, *shown = re.search(
        r"(\S+ \S+) to \S+volatility (.+)% a.* (.+)% to (.+?)%", labels
    ).groups()
    spot = fit.spot_volatility()
    expected = 100 * spot.loc[pd.Timestamp(start[-16:], tz=spot.index.tz)]
    assert list(map(float, shown)) == pytest.approx(expected.tolist(), rel=0.01)
    time, price = re.search(r"([\d-]{10} [\d:]+)price ([\d.]+)", labels).groups()
    prices = ticks.to_frame().set_index("time")["price"]
    assert float(price) == pytest.approx(prices.asof(pd.Timestamp(time, tz=spot.index.tz)), 1e-6)

    browser.value("document.querySelector('.cards a').click()")
    assert width() == 2 * 3_600_000
    usual = spot["volatility"].groupby(spot.index.time).transform("median")
    wildest = 100 * spot["volatility"][(spot["volatility"] / usual).idxmax()]
    assert pytest.approx(wildest, rel=1e-4) in browser.value(f"{PLOT}.data[2].y")

    browser.value("document.querySelector('.buttons button').click()")
    assert width() == whole
    assert not browser.errors and browser.requests == [path.as_uri()]


def test_the_overview(browser, tmp_path):
    def listed(name, volatility, *failed):
        days = {"2024-01-02": volatility, "2024-01-03": 2 * volatility}
        return Listed(
            name, "converged", "", "a/report.html", Glance(volatility, days, {}, 3), failed
        )

    assets = [
        listed(MARKUP, 0.09),
        Listed("B", "failed", MARKUP, None, None),
        listed("C", 0.3, "coverage"),
    ]
    pooling = Pooling(pd.DataFrame({"mean": [-19.0]}, ["mu"]), ["The base level."], MARKUP)
    (path := tmp_path / "index.html").write_bytes(overview_report(assets, "UTC", pooling))
    (tmp_path / LIBRARY).write_bytes(library_code())
    browser.open(path)
    browser.mouse("Moved", "#overview .nsewdrag", 0.75, 0.25)
    assert browser.wait_for(HOVER) == f"{MARKUP}2024-01-0318.0% a year"

    browser.value("document.querySelectorAll('th button')[1].click()")
    names = browser.value("[...document.querySelectorAll('tbody th')].map(th => th.textContent)")
    assert names == ["C", MARKUP, "B", "mu"]
    red = "[...document.querySelectorAll('tr.failed th')].map(th => th.textContent)"
    assert browser.value(red) == ["C", "B"]
    top = browser.value("document.querySelector('.plot').layout.yaxis.ticktext[0]")
    assert top == f'<span style="color:{RED}">\u2717 C</span>'
    assert browser.value("document.querySelectorAll('img, b').length") == 0
    assert not browser.errors and browser.requests == [path.as_uri(), (tmp_path / LIBRARY).as_uri()]
