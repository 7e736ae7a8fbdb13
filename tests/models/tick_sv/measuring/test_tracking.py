"""The trackers of levels and biases, against slow NumPy."""

import numpy as np
import pytest

from jaxvol.models.tick_sv.measuring import history, tracking
from jaxvol.models.tick_sv.measuring.tracking import Time, Walk

pytestmark = pytest.mark.usefixtures("x64")


def test_a_walk_is_filtered_and_smoothed_as_by_dense_algebra():
    rng, size = np.random.default_rng(0), 30
    drift, precision = rng.uniform(0.01, 0.3, (2, size))
    seen, walk, path = rng.normal(size=size), Walk(0.0, 1.0), []
    for t in range(size):
        path.append(walk := walk.drifted(drift[t]).seen(seen[t] - walk.mean, precision[t]))
    columns = (
        Walk(*np.array(path).T[..., None]),
        drift[:, None],
        np.arange(size)[:, None] < size - 1,
    )
    found = tracking.smoothed(*columns)
    prior = 1 + np.minimum.outer(np.cumsum(drift), np.cumsum(drift))
    cov = np.linalg.inv(np.linalg.inv(prior) + np.diag(precision))
    np.testing.assert_allclose(found.mean[:, 0], cov @ (precision * seen))
    np.testing.assert_allclose(found.variance[:, 0], np.diag(cov))


def test_a_ratio_of_gamma_readings_is_learnt_without_bias():
    walk = Walk(0.0, 1.0)
    for found in 3 * np.random.default_rng(0).gamma(0.5, 2, 3000):
        walk = walk.seen_in_ratio(found / 3, np.exp(walk.mean) / 3, 0.5)
    assert abs(walk.mean - np.log(3)) < 3 * walk.variance**0.5 < 0.1


def test_the_history_is_the_mean_of_two_moving_averages_of_earlier_segments():
    days, bins = 6, 20
    net = np.random.default_rng(0).lognormal(np.repeat(np.arange(days), bins), 0.5)[:, None]
    opens, zero, one = np.arange(days * bins)[:, None] % bins == 0, 0 * net, np.ones(1)
    sums, rates = np.zeros((2, 1)), np.zeros((3, 1))
    start = history.History(
        Walk(0 * one, one), 0 * one, 0 * one, sums, sums, 0 * one, 0 * one, rates
    )
    time = Time(zero + 60, opens, opens, zero)
    known = history.update(start, history.Observed(net, zero + 2, zero, opens), time)[1]
    # The level after a bin is the local variance of the next.
    levels = np.log(known.local[1 : 1 + (days - 1) * bins]).reshape(-1, bins).mean(axis=1)
    ages = np.arange(days - 1)[::-1]
    means = [np.average(levels, weights=(1 - x) ** ages) for x in history.LATEST_WEIGHTS]
    assert known.history[-1, 0] == pytest.approx(np.mean(means))
    assert not known.has_history[:bins].any() and known.has_history[bins:].all()
