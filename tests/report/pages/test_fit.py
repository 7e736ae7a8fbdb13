from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import jaxvol as jv
from jaxvol.data.calendars import schedule
from jaxvol.data.sessions import DAY, MINUTE
from jaxvol.report.layout.page import InteractivePage
from jaxvol.report.layout.timeline import timeline
from jaxvol.report.pages.fit.checks import Checks
from jaxvol.report.pages.fit.estimates import Estimates, Request
from jaxvol.report.pages.fit.meanings import meanings


def test_a_year_of_minutes_round_the_clock_stays_under_6_mb():
    start = pd.Timestamp("2023-01-01").value
    sessions = schedule("24/7", "UTC", start, start + 364 * DAY).take(np.arange(10, 375))
    time = start + MINUTE * np.arange(1, 365 * 1440 + 1)
    noise = np.random.default_rng(0).standard_normal((4, len(time)))
    price = 30_000 * np.exp(np.cumsum(1e-3 * noise[0]))
    ticks = jv.Ticks(time, price, sessions, 1440 * np.arange(366))
    values = np.exp(0.2 * noise[1] + 0.02 * noise[1:]).T * [0.5, 0.3, 0.8]
    spot = pd.DataFrame(values, sessions.localize(time - MINUTE), ["volatility", "lower", "upper"])
    daily = pd.DataFrame(1e-3, sessions.index, ["variance", "lower", "upper"])
    estimates = Estimates(SimpleNamespace(data=ticks), Request("1min", 0.9), spot, daily, None)
    page = InteractivePage("A year", None)
    page.widget("timeline", timeline(estimates, ticks))
    assert len(page.render()) < 5.8e6


def test_data_without_a_clock_get_the_checks_and_the_parameters(tmp_path):
    params = {"omega": 0.1, "alpha1": 0.15, "beta1": 0.75}
    durations = jv.Durations.from_array(np.random.default_rng(0).exponential(size=500))
    jv.ACD().at(params, durations).report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "A shock halves in 6.6 events." in page and "Ljung-Box(20)" in page
    assert 'id="timeline"' not in page


def test_a_refusal_leaves_no_file(fit, tmp_path):
    for result, options, cause in (
        (fit, {"level": 90}, "level"),
        (fit, {"every": "5"}, "interval"),
        (fit, {"ticks": "trades.csv"}, "must be Ticks"),
        (replace(fit, status="failed"), {}, "failed fit"),
    ):
        with pytest.raises(jv.DataError, match=cause):
            result.report(tmp_path / "report.html", **options)
    assert not list(tmp_path.iterdir())


def test_parameters_are_explained_as_half_lives_and_percentages(fit):
    lines = dict(zip(fit.params.index, meanings(fit), strict=True))
    assert "halve in 19 minutes" in lines["kappa"]
    assert "is 13% a year" in lines["mu"]
    assert "by about 54%" in lines["sigma"]


def test_every_parameter_of_tick_sv_is_explained_even_at_zero(ticks):
    model = jv.TickSV(diurnal=2, announcements=["2020-01-10 10:00"])
    params = pd.Series(0.0, [parameter.name for parameter in model._listing()])
    assert all(meanings(SimpleNamespace(model=model, params=params, data=ticks, fixed=())))


@pytest.mark.parametrize(
    ("carried", "scale", "failed"),
    [
        (0, 1, []),
        (0.05, 1.05, []),
        (0.4, 0.93, ["Dynamics"]),
        (0, 1.3, ["Predictions"]),
        (0, 0.6, ["Predictions"]),
    ],
)
def test_only_large_departures_fail_a_check(fit, monkeypatch, carried, scale, failed):
    noise = np.random.default_rng(0).standard_normal(20_001)
    uniform = pd.Series(ndtr(scale * (noise[1:] + carried * noise[:-1])))
    monkeypatch.setattr(type(fit), "residuals", lambda self, kind: uniform)
    assert Checks(fit, None, ()).failed == failed
    assert Checks(replace(fit, status="boundary"), None, ["Stale."]).failed == [
        "Search",
        *failed,
        "Warnings",
    ]
