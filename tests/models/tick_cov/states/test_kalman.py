import numpy as np
import pytest
from scipy.stats import multivariate_normal

from jaxvol.data.calendars import simulated_sessions
from jaxvol.inference.devices import Placement
from jaxvol.models.tick_cov.measuring.series import PARTS, Clock, Series, Steps
from jaxvol.models.tick_cov.states import kalman

STEP, COUNT = 300.0, 78
COVARIANCES = np.array([[[1.0, 0.6], [0.6, 1.5]], [[0.8, -0.2], [-0.2, 1.0]]])
NOISE = np.array([[20.0, 50.0], [0.0, 0.1]])
CELL = (np.arange(COUNT) >= 30).astype(int)


@pytest.fixture(scope="module")
def series():
    """Two assets with a variance of 1 a second, one of which misses most steps."""
    rng, edges = np.random.default_rng(0), np.array([0.0, STEP * COUNT])
    times = [np.sort(rng.choice(COUNT * PARTS, n, replace=False) + 1) for n in (200, 40)]
    return [
        Series(0 * t, t * STEP / PARTS, rng.normal(0, 12, len(t)).cumsum(), edges, edges)
        for t in times
    ]


def scores(series, covariances=COVARIANCES, noise=NOISE, **options):
    steps = Steps.of(series, Clock.of(simulated_sessions(1), STEP))
    with Placement.choose().active():
        return kalman.scores(steps, CELL, covariances, noise, **options)


def dense(series, covariances=COVARIANCES, noise=NOISE):
    """The normal density of the changes of the steps' mean prices, from that of every tick."""
    asset = np.concatenate([np.full(len(each.price), k) for k, each in enumerate(series)])
    time, price = (np.concatenate(x) for x in zip(*[each[1:3] for each in series], strict=True))
    earlier, shift = np.minimum.outer(time, time), 30 * STEP
    lengths = np.stack([np.minimum(earlier, shift), np.maximum(earlier - shift, 0)])
    ticks = np.sum(covariances[:, asset][:, :, asset] * lengths, axis=0) + np.diag(noise[0, asset])
    key = asset * COUNT + np.ceil(time / STEP) - 1
    members = (seen := np.unique(key))[:, None] == key
    averaging, own = members / members.sum(axis=1, keepdims=True), (seen // COUNT).astype(int)
    means = averaging @ ticks @ averaging.T + np.diag(noise[1, own] * STEP)
    changes = np.diff(np.eye(len(seen)), axis=0)[np.diff(own) == 0] / np.sqrt(STEP)
    return multivariate_normal.logpdf(changes @ averaging @ price, cov=changes @ means @ changes.T)


def test_the_likelihood_is_a_dense_normal_density(series):
    # Each asset's first price has a very wide normal distribution.
    starts = -len(series) * np.log(2 * np.pi * kalman._UNKNOWN[64]) / 2
    assert scores(series).log_likelihood == pytest.approx(dense(series) + starts, rel=1e-6)


def test_the_scores_are_its_derivatives(series):
    found, rng = scores(series), np.random.default_rng(1)
    change = 1e-5 * rng.normal(size=COVARIANCES.shape)
    change += change.swapaxes(1, 2)
    slope = dense(series, COVARIANCES + change) - dense(series, COVARIANCES - change)
    assert np.sum(found.score * change) == pytest.approx(slope, rel=1e-4)
    change = 1e-4 * NOISE
    slope = dense(series, noise=NOISE + change) - dense(series, noise=NOISE - change)
    assert np.sum(found.noise_score * change) == pytest.approx(slope, rel=1e-4)


def test_causal_scores_use_no_later_price(series):
    other = [s._replace(price=s.price + 9.0 * (s.seconds > 30 * STEP)) for s in series]
    before, after = (scores(each, causal=True).score for each in (series, other))
    np.testing.assert_array_equal(before[0], after[0])
    assert not np.allclose(scores(series).score[0], scores(other).score[0])
