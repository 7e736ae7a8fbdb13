import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import jaxvol as jv


@pytest.fixture(scope="session")
def daily():
    """The measures of 300 days of returns with persistent volatility and jumps."""
    rng = np.random.default_rng(0)
    deviation = 1e-3 * np.exp(lfilter([0.1], [1, -0.97], rng.standard_normal(300)))
    returns = deviation[:, None] * rng.standard_normal((300, 78))
    returns[:, 40] += 0.008 * rng.standard_normal(300) * (rng.random(300) < 0.2)
    table = jv.realized_measures(pd.DataFrame(returns, pd.bdate_range("2020-01-01", periods=300)))
    return table.assign(overnight=4 * deviation * rng.standard_normal(300))


@pytest.fixture(scope="session")
def bars():
    """300 daily bars in Yahoo's layout. The sessions' variance averages about 1e-4."""
    rng = np.random.default_rng(1)
    deviation = 0.01 * np.exp(lfilter([0.05], [1, -0.95], rng.standard_normal(300)))
    steps = deviation[:, None] * rng.standard_normal((300, 2000)) / np.sqrt(2000)
    steps[:, 0] = 0.5 * deviation * rng.standard_normal(300)
    price = 100 * np.exp(steps.cumsum().reshape(steps.shape))
    columns = {
        "Open": price[:, 0],
        "High": price.max(1),
        "Low": price.min(1),
        "Close": price[:, -1],
    }
    frame = pd.DataFrame(columns, pd.bdate_range("2020-01-01", periods=300, name="Date"))
    frame.attrs["variance"] = float(np.mean(deviation**2))
    return frame


@pytest.fixture(scope="session")
def daily_panel():
    """Six assets' days, whose log variances share a factor. Nights add a fifth of a session."""
    rng, days, assets = np.random.default_rng(0), 1200, 6
    shocks = rng.normal(0, 0.15, (days, 1)) + rng.normal(0, 0.1, (days, assets))
    variance = np.exp(lfilter([1], [1, -0.97], shocks, axis=0) - 10 + np.arange(assets) / 4)
    dates = pd.bdate_range("2015-01-01", periods=days)
    nights = 0.2 * np.where(dates.day_of_week == 0, 1.8, 1.0)[:, None]
    columns = {
        "rv": variance * rng.gamma(10, 0.1, variance.shape),
        "return": np.sqrt(variance * (1 + nights) * 0.6) * rng.standard_t(5, variance.shape),
        "truth": variance,
    }
    frames = (pd.DataFrame({k: x[:, n] for k, x in columns.items()}, dates) for n in range(assets))
    return {f"S{n}": frame[100 * (n == 5) :] for n, frame in enumerate(frames)}
