"""Pre-averaging and the noise filter, against dense algebra."""

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from jaxvol.models.tick_sv.binning.bins import Binning
from jaxvol.models.tick_sv.calibration import Sampling
from jaxvol.models.tick_sv.measuring.sample import bin_sample

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.filterwarnings("ignore:.*open hours")]
SD = 1e-4


def noisy_walk(count, seconds, seed):
    """Return times and log prices. The variance per second and the noise are both `SD` squared."""
    rng = np.random.default_rng(seed)
    time = np.unique(rng.uniform(1, seconds, count).round(3)) + 5e-4
    steps = np.sqrt(np.diff(time, prepend=0)) * rng.normal(size=len(time))
    return time, SD * (np.cumsum(steps) + rng.normal(size=len(time)))


def totals(time, logs, step, ratio):
    stamps = pd.Timestamp("2024-01-02") + pd.to_timedelta(time, unit="s")
    frame = pd.DataFrame({"time": stamps, "price": np.exp(logs)})
    ticks = jv.Ticks.from_frame(frame, session="24/7", tz="UTC", clean=False)
    sampling = Sampling(0, 60, (step, step), ((ratio, 0.0),) * 2, 100, 1.0)
    sums = bin_sample(ticks, sampling, Binning.fresh(1), smoothed=False).bins.returns
    return sums._make(column.sum() for column in sums)


@pytest.mark.parametrize("step", [1, 10, 120])
def test_statistics_equal_dense_algebra(step):
    (time, logs), ratio = noisy_walk(600, 1200, 0), 0.8 * step
    found, window = totals(time, logs, step, ratio), time // step
    # The first tick is a window by itself.
    window[0] = -1
    members = np.equal.outer(np.unique(window), window)
    weights = np.diff(members / members.sum(axis=1, keepdims=True), axis=0)
    signal, noise = weights @ np.minimum.outer(time, time) @ weights.T, weights @ weights.T
    inverse, returns = np.linalg.inv(signal + ratio * noise), weights @ logs
    z, a, b = inverse @ returns, inverse @ signal, inverse @ noise
    expected = [
        *(z @ part @ z / 2 for part in (signal, noise)),
        *((left * right.T).sum() / 2 for left, right in ((a, a), (a, b), (b, b))),
        z @ returns,
        -np.linalg.slogdet(inverse)[1],
    ]
    np.testing.assert_allclose(found[: len(expected)], expected, rtol=1e-6)


@pytest.mark.parametrize("ratio", [0.1, 10.0])
def test_estimates_are_unbiased_at_a_wrong_ratio(ratio):
    s = totals(*noisy_walk(90_000, 60_000, 2), 1, ratio)
    info = np.array([[s.info_vv, s.info_vn], [s.info_vn, s.info_nn]])
    np.testing.assert_allclose(np.linalg.solve(info, [s.signal, s.noise]), SD**2, rtol=0.06)
