import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxvol as jv


def table_of(hits):
    columns = {"return": np.where(hits, -3.0, 0.5), "value_at_risk": 2.0, "expected_shortfall": 2.5}
    return pd.DataFrame(columns)


def scores(hits, risk=0.01):
    return jv.forecast.evaluate_risk(table_of(hits), risk=risk, days=1).iloc[0]


def test_basels_zones():
    lights = [scores(np.arange(250) < count)["traffic_light"] for count in (0, 4, 5, 9, 10)]
    assert lights == ["green", "green", "yellow", "yellow", "red"]


def test_kupiecs_published_region():
    """Of 1,000 forecasts at 1%, 5 to 16 exceedances pass at the 5% level."""
    passes = [scores(np.arange(1000) < n)["kupiec_p_value"] > 0.05 for n in (4, 5, 16, 17)]
    assert passes == [False, True, True, False]


def test_independence_is_the_g_test_of_the_transitions():
    hits = np.random.default_rng(0).random(300).repeat(2) < 0.05
    counts = pd.crosstab(hits[:-1], hits[1:])
    expected = stats.chi2_contingency(counts, correction=False, lambda_="log-likelihood").pvalue
    assert scores(hits, 0.05)["independence_p_value"] == pytest.approx(expected)


@pytest.mark.parametrize("days", [1, 10])
def test_true_forecasts_pass_and_have_the_least_losses(days):
    rng, quantile, assets = np.random.default_rng(days), stats.norm.ppf(0.975), 100
    sums = pd.DataFrame(rng.normal(size=(2500, assets))).rolling(days).sum().dropna() / days**0.5
    table = sums.unstack().to_frame("return")

    def tested(limit=1.0, shortfall=1.0):
        mean = shortfall * stats.norm.pdf(quantile) / 0.025
        own = table.assign(value_at_risk=limit * quantile, expected_shortfall=mean)
        return jv.forecast.evaluate_risk(own, risk=0.025, days=days)

    true, low, thin = tested(), tested(0.7, 0.7), tested(shortfall=0.85)
    assert (true.filter(like="p_value") < 0.05).mean().max() < 0.13
    assert (low["kupiec_p_value"] < 0.05).mean() > 0.9
    assert (thin["shortfall_p_value"] < 0.05).mean() > 0.8
    assert true["quantile_loss"].mean() < low["quantile_loss"].mean()
    assert true["joint_loss"].mean() < min(low["joint_loss"].mean(), thin["joint_loss"].mean())


def test_mistakes():
    table = table_of(np.arange(50) < 2)
    with pytest.raises(jv.DataError, match="give both"):
        jv.forecast.evaluate_risk(table)
    with pytest.raises(jv.DataError, match="positive"):
        jv.forecast.evaluate_risk(-table, risk=0.01, days=1)
