"""The rearranged loops against a plain `lax.scan` of the same step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxvol.kernels import vector_math
from jaxvol.kernels.cpu import forward_sums, fusing, gate, scans

pytestmark = pytest.mark.usefixtures("x64", "optimised")
VALUES = np.array([0.2, 0.15, 0.7])


def step(params, state, y):
    """A GARCH step, with a second state that only one parameter reaches."""
    (omega, alpha, beta), scale = params
    variance, mean = (0 * y, 0 * y) if state is None else state
    variance = omega + variance
    error = (y - mean) / scale
    following = (alpha * error**2 + beta * variance, jnp.tanh(beta) * y / 4)
    return following, -jnp.log(variance) - error**2 / variance


def branching(params, state, y):
    return lax.cond(y.sum() > 0, step, lambda p, s, y: step(p, s, -y), params, state, y)


def plain(step, values, rows):
    start = (0 * rows[0], 0 * rows[0])
    return lax.scan(lambda s, y: step((tuple(values), 2.0), s, y), start, rows)[1]


def rows_of(shape):
    return jnp.asarray(np.random.default_rng(0).standard_normal(shape))


@pytest.mark.parametrize("shape", [(37,), (37, 5)])
@pytest.mark.parametrize("step", [step, branching])
def test_forward_sums_give_the_derivatives_of_a_plain_scan(step, shape):
    rows = rows_of(shape)
    found = jax.jit(lambda v: forward_sums.sums(step, v, jnp.array(2.0), rows, order=2))(VALUES)

    def total(values):
        return plain(step, values, rows).sum()

    scores = jax.jacfwd(lambda values: plain(step, values, rows).ravel())(VALUES)
    derivatives = (total(VALUES), jax.grad(total)(VALUES), jax.hessian(total)(VALUES))
    for ours, theirs in zip(found, (*derivatives, scores.T @ scores), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-11)


@pytest.mark.parametrize("is_open", [True, False])
@pytest.mark.parametrize("reverse", [False, True])
def test_the_backward_pass_agrees_with_finite_differences(is_open, reverse, monkeypatch):
    if not is_open:
        monkeypatch.setattr(gate, "is_open", lambda: False)
    rows = rows_of((20, 3))

    def total(values, start, rows):
        return jnp.sin(
            scans.scan(step, (tuple(values), 2.0), (start, start), rows, reverse=reverse)
        ).sum()

    at = (jnp.asarray(VALUES), jnp.zeros(3), rows)
    expected = jnp.sin(plain(step, VALUES, rows[::-1] if reverse else rows)).sum()
    np.testing.assert_allclose(total(*at), expected, rtol=1e-12)
    compiled = jax.jit(total)
    for i, gradient in enumerate(jax.jit(jax.grad(total, argnums=(0, 1, 2)))(*at)):
        move = 1e-6 * rows_of(at[i].shape)
        up, down = (compiled(*at[:i], at[i] + m, *at[i + 1 :]) for m in (move, -move))
        np.testing.assert_allclose((gradient * move).sum(), (up - down) / 2, rtol=1e-6)


@pytest.mark.parametrize(
    "function",
    [lambda x, unread: 2 * x, lambda x, y: x[:1] + 0 * y[:1], lambda x, y: jnp.sort(x) + y],
    ids=["unread", "simplified", "library"],
)
def test_a_kernel_survives_what_xla_would_abort_on(function):
    x, constant = rows_of((2, 600)), np.ones(600)

    def called(x):
        return fusing.call(function, x, constant)

    np.testing.assert_allclose(jax.jit(called)(x[0]), function(x[0], constant))
    expected = [function(row, constant) for row in x]
    np.testing.assert_allclose(jax.jit(jax.vmap(called))(x), expected)


def test_log_agrees_with_numpy_over_the_whole_range():
    rng = np.random.default_rng(0)
    x = np.r_[10 ** rng.uniform(-307, 308, 5000), 1 + 1e-8 * rng.standard_normal(100), 1.0]
    np.testing.assert_allclose(vector_math.log(jnp.asarray(x)), np.log(x), rtol=1e-15)
    edges = vector_math.log(jnp.array([0.0, -1.0, np.inf, np.nan]))
    np.testing.assert_array_equal(edges, [-np.inf, np.nan, np.inf, np.nan])
