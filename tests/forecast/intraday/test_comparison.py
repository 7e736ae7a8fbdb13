import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.forecast.intraday.outcomes import Outcomes


@pytest.fixture(scope="module")
def market():
    return jv.simulate.news_and_bounce(12, seed=4, trades_a_day=3000, jumps=False)


def test_models_are_ranked_and_a_failure_is_a_row(market):
    truth = market.spot_volatility() ** 2 / (78 * 252)
    models = {"ACD": jv.ACD(), "truth": truth, "tenfold": 10 * truth, "gaps": truth[:-5]}
    models |= {"broken": jv.ACD(covariates=["absent"])}
    table = jv.forecast.compare(models, market.ticks)
    assert list(table.index[[0, 3]]) == ["truth", "tenfold"] and set(table["n"][:4]) == {6 * 78}
    assert table["in_set"]["truth"] and not table["in_set"]["tenfold"]
    assert table["dm"]["truth"] < -2 and table["dm_p_value"]["tenfold"] < 0.01
    failed = table[table["status"] == "failed"]
    assert list(failed.index) == ["gaps", "broken"] and failed["qlike"].isna().all()
    assert "5 forecasts are missing" in failed["message"]["gaps"]
    assert "covariate 'absent'" in failed["message"]["broken"]

    outcome = jv.realized_measures(market.ticks, "1min", interval="5min", measures="rv")["rv"]
    assert table["qlike"]["truth"] == pytest.approx(jv.forecast.qlike(outcome[468:], truth[468:]))
    scaled = jv.forecast.compare({"a": truth, "b": 10 * truth}, market.ticks, scaled=True)["qlike"]
    assert scaled["a"] == pytest.approx(scaled["b"])


def test_the_average_learns_nothing_from_later_prices(market):
    frame = market.ticks.to_frame()
    cut = frame["time"].iloc[-1000].floor("5min")
    shorter = jv.Ticks.from_frame(frame[frame["time"] <= cut], session="XNYS")
    ours, theirs = (Outcomes.of(x, "5min", None, 6).ewma()[:cut] for x in (market.ticks, shorter))
    np.testing.assert_allclose(ours[:-1], theirs[:-1])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"models": [jv.ACD()]}, "by name"),
        ({"models": {"a": jv.ACD}}, "must be an intraday model"),
        ({"models": {"EWMA": jv.ACD()}}, "always takes part"),
        ({"split": 1.0}, "none to score"),
        ({"split": "1999-01-01"}, "no session to fit"),
        ({"split": "soon"}, "a share such as"),
        ({"sampling": "2min"}, "must divide"),
        ({"every": "390min", "split": 0.9}, "Only 2 intervals"),
        ({"benchmark": "HAR"}, "benchmark"),
    ],
)
def test_bad_arguments_are_refused(market, options, words):
    with pytest.raises(jv.DataError, match=words):
        jv.forecast.compare(**{"models": {"a": pd.Series()}, "ticks": market.ticks} | options)
