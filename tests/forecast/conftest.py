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
