import re
from dataclasses import replace

import pandas as pd
import pytest

from jaxvol.report.layout.page import LIBRARY, library_code
from jaxvol.report.pages.overview import Glance, Listed, overview_report

MARKUP = "</script><img src=x onerror=alert(1)><b>%{y}&amp;"
PLOT = "document.querySelector('#timeline .plot')"
HOVER = "[...document.querySelectorAll('.hovertext')].map(label => label.textContent).join('|')"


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

    browser.value("document.querySelector('.answers a').click()")
    assert width() == 2 * 3_600_000
    assert browser.value(f"Math.max(...{PLOT}.data[2].y)") == pytest.approx(
        100 * spot["volatility"].max(), rel=2e-3
    )

    browser.value("document.querySelector('.buttons button').click()")
    assert width() == whole

    browser.resize(360)
    browser.wait_for(f"{PLOT}.querySelector('svg').clientWidth < 360")
    browser.wait_for("document.documentElement.scrollWidth <= 360")
    assert not browser.errors and browser.requests == [path.as_uri()]


def test_the_overview(browser, tmp_path):
    def listed(name, volatility):
        days = {"2024-01-02": volatility, "2024-01-03": 2 * volatility}
        return Listed(name, "converged", "", "a/report.html", Glance(volatility, days, {}, 3, []))

    assets = [listed(MARKUP, 0.09), Listed("B", "failed", MARKUP, None, None), listed("C", 0.3)]
    (path := tmp_path / "index.html").write_bytes(overview_report(assets, "UTC"))
    (tmp_path / LIBRARY).write_bytes(library_code())
    browser.open(path)
    browser.mouse("Moved", "#overview .nsewdrag", 0.75, 0.25)
    assert browser.wait_for(HOVER) == f"{MARKUP}2024-01-0318.0% a year"

    browser.value("document.querySelectorAll('th button')[1].click()")
    names = browser.value("[...document.querySelectorAll('tbody th')].map(th => th.textContent)")
    assert names == ["C", MARKUP, "B"]
    assert browser.value("document.querySelector('.plot').layout.yaxis.ticktext[0]") == "C"
    assert browser.value("document.querySelectorAll('img, b').length") == 0
    assert not browser.errors and browser.requests == [path.as_uri(), (tmp_path / LIBRARY).as_uri()]
