from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import jaxvol as jv
from jaxvol.data.calendars import schedule
from jaxvol.data.sessions import DAY, MINUTE
from jaxvol.report.layout.checks import checks_card, checks_line, failed_names
from jaxvol.report.layout.page import Page
from jaxvol.report.layout.timeline import timeline
from jaxvol.report.pages.fit.charts import time_of_day_chart
from jaxvol.report.pages.fit.checks import Checks
from jaxvol.report.pages.fit.estimates import Estimates, Request
from jaxvol.report.pages.fit.meanings import meanings
from jaxvol.report.pages.fit.moments import Moments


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
    page = Page("A year", "", "", [])
    page.widget(
        "timeline", timeline(sessions, estimates.session_volatility(), ticks, None, spot, 0.9)
    )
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
        (0.4, 0.93, ["dynamics"]),
        (0, 1.3, ["predictions"]),
        (0, 0.6, ["predictions"]),
    ],
)
def test_only_large_departures_fail_a_check(fit, monkeypatch, carried, scale, failed):
    noise = np.random.default_rng(0).standard_normal(20_001)
    uniform = pd.Series(ndtr(scale * (noise[1:] + carried * noise[:-1])))
    monkeypatch.setattr(type(fit), "residuals", lambda self, kind: uniform)
    checks = Checks(fit, None, ()).each
    assert failed_names(checks) == failed
    is_sound = (carried, scale) == (0, 1)
    assert ("passed" in checks_card(checks).headline.text) == is_sound
    assert ("passed" in checks_line(checks)) == is_sound
    doubted = Checks(replace(fit, status="boundary"), None, ["Stale."]).each
    assert failed_names(doubted) == ["search", *failed, "warnings"]


def test_events_and_covariates_are_explained_and_unknown_names_are_not(ticks):
    params = pd.Series(0.1, ["fed", "fed_lull", "vix_effect", "unheard_of"])
    lines = meanings(SimpleNamespace(model=jv.TickSV(), params=params, data=ticks, fixed=()))
    assert ["raises volatility by 5.1%" in line for line in lines[:3]] == [True] * 3
    assert lines[3] == ""


@pytest.mark.parametrize(("days", "wildest", "ratio"), [(5, "13:00", 2), (4, "09:30", 3)])
def test_moments_are_ranked_against_their_time_of_day(ticks, days, wildest, ratio):
    sessions = ticks.sessions.take(np.arange(days))
    times = sessions.stamps(*sessions.grid("5min")[:2])
    spot = pd.DataFrame(
        {"volatility": np.where(times.strftime("%H:%M") == "09:30", 0.6, 0.2)}, times
    )
    spot.iloc[78 + 42] *= 2
    result = SimpleNamespace(data=SimpleNamespace(sessions=sessions))
    table, yardstick = Moments.of(Estimates(result, None, spot, None, None))
    assert f"{table.index[0]:%H:%M}" == wildest and table["ratio"].iloc[0] == pytest.approx(ratio)
    assert ("for the time of day" in yardstick) == (days == 5)


def test_the_time_of_day_is_in_the_zone_of_the_page(fit):
    sessions = replace(fit.data.sessions, tz="UTC", clock="America/New_York")
    moved = replace(fit, data=replace(fit.data, sessions=sessions))
    spot = pd.DataFrame({"volatility": 0.2}, sessions.stamps(*sessions.grid("30min")[:2]))
    chart = time_of_day_chart(Estimates(moved, None, spot, None, None))
    assert "(UTC)" in chart.title and chart.traces[0]["text"][0] == "14:45"
