"""What objects show in a notebook. The results are made up, so that nothing is compiled."""

from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.inference.results.batch import Failure

MARKUP = "<img src=x> & $A$"


def text_of(thing):
    """Return the visible text, having checked that users' text made no element."""
    root = ElementTree.fromstring(thing._repr_html_().replace("<details open>", "<details>"))
    assert not list(root.iter("img"))
    return " ".join(root.itertext())


@pytest.fixture(scope="module")
def ticks():
    ticks = jv.simulate.news_and_bounce(1, seed=0, trades_a_day=300).ticks
    return replace(ticks, symbol=MARKUP, notes=(f"Read {MARKUP}.csv.",), cleaning={"outlier": 3})


@pytest.fixture(scope="module")
def common(ticks):
    durations = jv.trade_durations(ticks)
    return {"model": jv.ACD(), "data": durations, "nobs": len(durations), "dtype": "float64"}


@pytest.fixture(scope="module")
def fit(common):
    estimates = {"omega": 0.1, "alpha1": 0.15, "beta1": 0.75}
    return jv.Fit(**common, status="converged", message="", estimates=estimates, log_likelihood=-9)


def test_ticks_and_durations(ticks, common):
    text = text_of(ticks)
    assert text.count(MARKUP) == 2 and "3 outlier" in text and "1 session of XNYS" in text
    assert f"{common['nobs']} in 1 series" in text_of(common["data"])


def test_a_fit_shows_its_estimates_unless_it_failed(fit):
    assert "beta1 0.75" in text_of(fit)
    failed = replace(fit, status="failed", message=f"No {MARKUP}.")
    assert f"The fit failed. No {MARKUP}." in text_of(failed) and "beta1" not in text_of(failed)
    assert repr(failed).endswith(f"failed: No {MARKUP}.>")


def test_a_posterior_shows_its_intervals_and_its_doubts(fit, common):
    draws = {name: np.linspace(0, 2 * x, 101)[None] for name, x in fit.estimates.items()}
    posterior = jv.Posterior(**common, status="doubtful", message="Raise draws.", draws=draws)
    assert "Raise draws." in text_of(posterior) and "0.075 1.425" in text_of(posterior)


def test_a_large_batch_is_short_and_leads_with_its_failures(fit):
    batch = jv.Batch({(k, "x"): fit for k in range(499)} | {MARKUP: Failure("It is empty.")})
    text = text_of(batch)
    assert "1 of 500 assets failed" in text and len(text) < 2000
    assert text.index(f"{MARKUP} failed It is empty.") < text.index("(0, 'x') converged")
    assert repr(batch) == "<Batch of 500 assets, 499 converged, 1 failed>"
    assert "0 assets" in text_of(jv.Batch())


def test_a_har_fit():
    rv = pd.Series(np.exp(np.random.default_rng(0).normal(-9, 0.3, 80)))
    fit = jv.HAR().fit(rv, covariance="classical")
    assert f"rv_22 {fit.params['rv_22']:.4g}" in text_of(fit)
