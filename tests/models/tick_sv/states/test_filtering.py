import jax
import numpy as np
import pytest
from scipy.stats import norm

from jaxvol.models.tick_sv.states import filtering as kernel
from jaxvol.models.tick_sv.states.filtering import Law, Row

pytestmark = pytest.mark.usefixtures("x64")
LAW = Law(decay=0.95, sd=0.6, shift_probability=0.02, shift_mean=0.5, shift_sd=0.7, burst_sd=0.2)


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


def grid_filter(rows, law):
    """Return the exact log-likelihood and smoothed mean of level + factor, on a fine grid."""
    level, factor = np.linspace(-1.5, 1.5, 41), np.linspace(-4, 4, 161)
    drift = law.sd * np.sqrt(1 - law.decay**2)
    moved = factor - law.decay * factor[:, None]
    step = (1 - law.shift_probability) * norm.pdf(moved, 0, drift)
    step += law.shift_probability * norm.pdf(moved, law.shift_mean, np.hypot(drift, law.shift_sd))
    step *= 0.05
    mean, variance = kernel.fresh_factor(law)
    state = np.outer(norm.pdf(level, 0, 0.3), norm.pdf(factor, mean, np.sqrt(variance)))
    state /= state.sum()
    nodes, masses = np.polynomial.hermite_e.hermegauss(15)
    both, total, forward, seen = np.add.outer(level, factor), 0.0, [], []
    for t in range(len(rows.value)):
        seen.append(
            likelihood(rows, t, both[..., None] + law.burst_sd * nodes) @ masses / masses.sum()
        )
        state = (state @ step if t else state) * seen[-1]
        total += np.log(state.sum())
        forward.append(state := state / state.sum())
    behind, means = 1.0, []
    for state, weights in zip(forward[::-1], seen[::-1], strict=True):
        means.append((state * behind * both).sum() / (state * behind).sum())
        behind = (behind * weights / weights.max()) @ step.T
    return total, np.array(means[::-1])


def test_filter_and_paths_agree_with_a_fine_grid():
    rows, run = observed(), jax.jit(kernel.run, static_argnames="for_paths")
    total, means = grid_filter(rows, LAW)
    assert run(rows, LAW, for_paths=False).sum() == pytest.approx(total, abs=0.3)
    beliefs = run(rows, LAW, for_paths=True)[0]
    normals = np.random.default_rng(0).standard_normal((40, 1, 4, 4000))
    paths = kernel.draw_backward(beliefs, LAW, rows.first[::-1], normals)[:, 0]
    assert np.sqrt(np.mean((paths.mean(axis=1) - means) ** 2)) < 0.1
    assert np.corrcoef(paths[20], paths[21])[0, 1] > 0.3


def test_an_empty_minute_changes_nothing():
    found = kernel.gamma_evidence(*np.array([[0.3], [0.8], [0.0], [0.0], [0.1]]))
    np.testing.assert_allclose(found, 0, atol=1e-12)
