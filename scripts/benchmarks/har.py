"""1,000 rolling HAR refits with their forecasts, against a loop of statsmodels regressions."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.signal import lfilter

import jaxvol as jv

from .timing import Row, timed

WINDOW = REFITS = 1000


def statsmodels_loop(rv):
    """Build the design once, on plain arrays, which is the loop's fastest form."""
    design = np.column_stack([np.ones(len(rv)), *(rv.rolling(k).mean() for k in (1, 5, 22))])
    y, forecasts = rv.to_numpy(), []
    for origin in range(WINDOW - 1, len(y) - 1):
        first = origin - WINDOW + 22
        fit = sm.OLS(y[first + 1 : origin + 1], design[first:origin]).fit()
        forecasts.append(design[origin] @ fit.params)
    return np.array(forecasts)


def run() -> list[Row]:
    level, noise = np.random.default_rng(0).standard_normal((2, WINDOW + REFITS))
    variance = 1e-4 * np.exp(lfilter([0.2], [1, -0.97], level) + 0.3 * noise)
    rv = pd.Series(variance, pd.bdate_range("2010-01-01", periods=len(variance)))
    backtest, model = jv.forecast.backtest, jv.HAR(insanity_filter=False)

    def ours():
        return backtest(model, rv, window=WINDOW)["forecast"].to_numpy()

    cold, warm = timed(ours, repeats=21)
    _, theirs = timed(lambda: statsmodels_loop(rv))
    np.testing.assert_allclose(ours(), statsmodels_loop(rv), rtol=1e-8)
    return [Row("1,000 rolling HAR refits", cold, warm, "statsmodels OLS loop", theirs, 20)]
