import jax
import numpy as np
import pytest
from scipy.stats import norm

from jaxvol.models.tick_sv.inferring import filtering
from jaxvol.models.tick_sv.inferring.filtering import Dynamics, Row
from jaxvol.models.tick_sv.inferring.smoothing import Mixture, smooth

pytestmark = pytest.mark.usefixtures("x64")
DYNAMICS = Dynamics(0.95, 0.6, 0.02, 0.5, 0.7, burst_sd=0.2, fast_decay=0.6, fast_sd=0.3)


def observed(steps=40):
    rng = np.random.default_rng(0)
    shape, floor = rng.uniform(0.5, 5, steps), rng.uniform(0, 0.5, steps)
    variance = np.exp(0.7 * np.sin(np.arange(steps) / 6))
    value = rng.gamma(shape, (variance + floor) / shape)
    columns = (np.arange(steps) == 0, np.full(steps, 0.3), np.zeros(steps), value, shape, floor)
    return Row(*(column[:, None] for column in columns))


def likelihood(rows, t, h):
    total = np.exp(h) + rows.floor[t]
    return np.exp(-rows.shape[t] * (np.log(total) + rows.value[t] / total))


def grid_filter(rows, dynamics):
    """Return the exact log-likelihood, and the smoothed moments of the states' sum, on a grid."""
    level, fast = np.linspace(-2, 2, 21), np.linspace(-1.2, 1.2, 13)
    factor = np.linspace(-4, 4, 65)
    drift = dynamics.sd * np.sqrt(1 - dynamics.decay**2)
    moved = factor - dynamics.decay * factor[:, None]
    step = (1 - dynamics.shift_probability) * norm.pdf(moved, 0, drift)
    step += dynamics.shift_probability * norm.pdf(
        moved, dynamics.shift_mean, np.hypot(drift, dynamics.shift_sd)
    )
    quick = norm.pdf(fast, dynamics.fast_decay * fast[:, None], np.sqrt(dynamics.fast_noise))
    step, quick = (each / each.sum(axis=1, keepdims=True) for each in (step, quick))
    mean, variance = dynamics.fresh_factor
    starts = (
        norm.pdf(level, 0, 0.3),
        norm.pdf(factor, mean, variance**0.5),
        norm.pdf(fast, 0, dynamics.fast_sd),
    )
    state = np.einsum("i,j,k->ijk", *(each / each.sum() for each in starts))

    def shocked(t):
        if rows.shock is None or not rows.shock[t, 0]:
            return np.eye(len(level))
        moves = norm.pdf(level, level[:, None], np.sqrt(rows.shock[t, 0]))
        return moves / moves.sum(axis=1, keepdims=True)

    nodes, masses = np.polynomial.hermite_e.hermegauss(9)
    sums, total, forward, seen = level[:, None, None] + factor[:, None] + fast, 0.0, [], []
    for t in range(len(rows.value)):
        seen.append(
            likelihood(rows, t, sums[..., None] + dynamics.burst_sd * nodes) @ masses / masses.sum()
        )
        state = np.tensordot(shocked(t).T, step.T @ state @ quick if t else state, 1) * seen[-1]
        total += np.log(state.sum())
        forward.append(state := state / state.sum())
    behind, moments = np.ones_like(sums), []
    for t, (state, weights) in reversed(list(enumerate(zip(forward, seen, strict=True)))):
        now = state * behind / (state * behind).sum()
        moments.append([(now * sums).sum(), (now * sums**2).sum()])
        behind = np.tensordot(shocked(t), step @ (behind * weights / weights.max()) @ quick.T, 1)
    first, second = np.array(moments[::-1]).T
    return total, first, second - first**2


@pytest.mark.parametrize("shock", [None, 0.5 * (np.arange(40)[:, None] == 20)])
def test_filter_and_smoother_agree_with_a_fine_grid(shock):
    def run(rows, dynamics):
        start = tuple(np.zeros((filtering.ENTRIES, 2, 1)))
        filtered = Mixture.of(filtering.beliefs(rows, dynamics, start)[1])
        smoothed = smooth(rows, dynamics, filtered, rows.first[::-1])
        return filtering.log_densities(rows, dynamics).sum(), smoothed

    rows = observed()._replace(shock=shock)
    (total, smoothed), (exact, means, variances) = (
        jax.jit(run)(rows, DYNAMICS),
        grid_filter(rows, DYNAMICS),
    )
    assert total == pytest.approx(exact, abs=0.3)
    # The smoother's mean also holds the burst's.
    assert np.sqrt(np.mean((smoothed.mean[:, 0] - means) ** 2)) < 0.1
    np.testing.assert_allclose(smoothed.cov.sum(axis=(1, 2, 3)), variances, rtol=0.2)


def test_no_state_is_more_than_explained_by_the_next():
    """With frequent jumps and little drift, slopes that did so made a long day's band absurd."""
    dynamics = Dynamics(0.915, 0.017, 0.008, 1.33, 0.35, 0.0, fast_decay=0.993, fast_sd=0.5)

    def run(rows):
        start = tuple(np.zeros((filtering.ENTRIES, 2, 1)))
        filtered = Mixture.of(filtering.beliefs(rows, dynamics, start)[1])
        return smooth(rows, dynamics, filtered, rows.first[::-1])

    smoothed = jax.jit(run)(observed(300))
    cov, gain = np.asarray(smoothed.cov[..., 0]), np.asarray(smoothed.gain[:-1, ..., 0])
    left = cov[:-1] - gain @ cov[1:] @ gain.swapaxes(1, 2)
    assert np.linalg.eigvalsh(left).min() > -1e-5


def test_an_empty_bin_changes_nothing():
    found = filtering.gamma_evidence(*np.array([[0.3], [0.8], [0.0], [0.0], [0.1]]))
    np.testing.assert_allclose(found, 0, atol=1e-12)
