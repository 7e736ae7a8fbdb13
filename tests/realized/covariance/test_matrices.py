import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.realized import beta, correlation, nearest_psd, shrink

RETURNS = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 4)), columns=list("dacb"))
STACK = RETURNS.rolling(20).cov()


def test_correlation_and_beta_agree_with_pandas():
    pd.testing.assert_frame_equal(correlation(STACK), RETURNS.rolling(20).corr())
    slope = np.polyfit(RETURNS["a"][20:], RETURNS["c"][20:], 1)[0]
    assert beta(STACK, "a").loc[39, "c"] == pytest.approx(slope)
    assert beta(STACK.loc[39], "a")["c"] == pytest.approx(slope)


def test_projection_drops_only_negative_eigenvalues():
    matrix = pd.DataFrame([[1, 2, np.nan], [2, 1, np.nan], [np.nan] * 3])
    np.testing.assert_allclose(nearest_psd(matrix), matrix.where(matrix.isna(), 1.5))
    pd.testing.assert_frame_equal(nearest_psd(STACK), STACK)


def test_shrinkage_keeps_variances_and_comes_nearer_the_truth():
    matrix = RETURNS.cov()
    np.testing.assert_allclose(shrink(matrix, 1, target="zero"), np.diag(np.diag(matrix)), 0, 1e-15)
    pd.testing.assert_frame_equal(shrink(STACK, 0), STACK)
    rng = np.random.default_rng(1)
    loadings = rng.uniform(0.3, 0.9, 30)
    truth = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    noisy = pd.DataFrame(rng.multivariate_normal(np.zeros(30), truth, 25)).cov()
    before, after = (
        np.std(correlation(m).to_numpy() - truth) for m in (noisy, shrink(noisy, n=25))
    )
    assert after < 0.9 * before
    assert np.linalg.eigvalsh(shrink(noisy, n=25))[0] > 0.01


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: correlation(RETURNS), "same assets"),
        (lambda: nearest_psd(np.eye(2)), "same assets"),
        (lambda: beta(STACK, "SPY"), "no asset 'SPY'"),
        (lambda: beta(STACK.droplevel(0), "a"), "no dates"),
        (lambda: shrink(STACK), "either weight"),
        (lambda: shrink(STACK, 1.5), "from 0 to 1"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(jv.DataError, match=message):
        call()
