import numpy as np
import pytest

from jaxvol.models.tick_sv.measuring.blocks import average
from jaxvol.models.tick_sv.measuring.noisy_walk import Filter
from jaxvol.models.tick_sv.measuring.walks import Clock, Walk


def tridiagonal(diagonal, link):
    return np.diag(diagonal) + np.diag(link[1:], 1) + np.diag(link[1:], -1)


def averaged_walk(count, seconds, seed):
    rng = np.random.default_rng(seed)
    time = np.sort(rng.uniform(0, seconds, count))
    gap = np.diff(time, prepend=time[0])
    level = np.cumsum(np.sqrt(gap) * rng.normal(size=count)) + rng.normal(size=count)
    return time, [Walk(time.astype(int), gap, level, Clock(60, seconds, 1))]


def test_covariances_of_averaged_prices_equal_dense_algebra():
    time, (walk,) = averaged_walk(200, 600, 0)
    returns = average([walk], 10, causal=False).returns
    members = np.equal.outer(np.unique(walk.second // 10), walk.second // 10)
    weights = np.diff(members / members.sum(axis=1, keepdims=True), axis=0)
    np.testing.assert_allclose(returns.value, weights @ walk.level, atol=1e-12)
    signal = weights @ np.minimum.outer(time, time) @ weights.T
    np.testing.assert_allclose(tridiagonal(returns.signal, returns.signal_link), signal, atol=1e-9)
    noise = tridiagonal(returns.noise, returns.noise_link)
    np.testing.assert_allclose(noise, weights @ weights.T, atol=1e-12)


def test_statistics_equal_dense_algebra_across_lanes():
    returns = average(averaged_walk(1500, 1200, 1)[1], 1, causal=False).returns
    count, ratio = len(returns.value), 0.8
    assert count > 512
    found = Filter(returns, np.zeros(count, int), 1)(np.array([ratio]))
    signal = tridiagonal(returns.signal, returns.signal_link)
    noise = tridiagonal(returns.noise, returns.noise_link)
    inverse = np.linalg.inv(signal + ratio * noise)
    z, a, b = inverse @ returns.value, inverse @ signal, inverse @ noise
    expected = [
        *(z @ part @ z / 2 for part in (signal, noise)),
        *((left * right.T).sum() / 2 for left, right in ((a, a), (a, b), (b, b))),
        z @ returns.value,
        -np.linalg.slogdet(inverse)[1],
    ]
    np.testing.assert_allclose(np.ravel(found), expected, rtol=1e-9)


@pytest.mark.parametrize("ratio", [0.1, 10.0])
def test_estimates_are_unbiased_at_a_wrong_ratio(ratio):
    returns = average(averaged_walk(90_000, 60_000, 2)[1], 1, causal=False).returns
    count = len(returns.value)
    s = Filter(returns, np.zeros(count, int), 1)(np.array([ratio]))
    info = np.array([[s.info_vv, s.info_vn], [s.info_vn, s.info_nn]])[..., 0]
    np.testing.assert_allclose(np.linalg.solve(info, np.r_[s.signal, s.noise]), 1, atol=0.06)
