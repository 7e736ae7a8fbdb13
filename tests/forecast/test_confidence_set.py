import numpy as np
import pytest

import jaxvol as jv
from jaxvol.forecast import confidence_set


def test_the_set_is_archs():
    bootstrap = pytest.importorskip("arch.bootstrap")
    losses = np.random.default_rng(0).gamma(2, size=(900, 5)) + np.array([0, 0.03, 0.08, 0.15, 0.5])
    theirs = bootstrap.MCS(losses, 0.1, 4000, 30, method="R", bootstrap="circular", seed=0)
    theirs.compute()
    expected = theirs.pvalues["Pvalue"].sort_index()
    np.testing.assert_allclose(confidence_set.p_values(losses, 1), expected, atol=0.04)


def test_qlike_takes_outcomes_of_zero():
    actual = np.array([0.0, 1.0, 3.0])
    gap = jv.forecast.qlike(actual, np.full(3, 1.0)) - jv.forecast.qlike(actual, np.full(3, 2.0))
    assert gap == pytest.approx(actual.mean() / 2 - np.log(2))
