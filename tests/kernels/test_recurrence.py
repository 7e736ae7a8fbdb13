import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxvol.kernels import recurrence as kernel

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("solve", [kernel.solve_sequential, kernel.solve_parallel])
def test_both_solvers_equal_a_loop(solve, reverse):
    rng = np.random.default_rng(0)
    a, b = rng.uniform(-0.6, 0.6, (2, 2, 13, 3)), rng.normal(size=(2, 13, 3))
    x, expected = np.zeros((2, 3)), np.empty_like(b)
    for t in range(12, -1, -1) if reverse else range(13):
        expected[:, t] = x = np.einsum("ijl,jl->il", a[:, :, t], x) + b[:, t]
    found = jax.jit(solve, static_argnames="reverse")(
        tuple(map(tuple, a)), tuple(b), reverse=reverse
    )
    np.testing.assert_allclose(found, expected, atol=1e-13)


def step(state, y, params):
    return (params[0] * jnp.tanh(state[0]) + y * state[1], params[1] * state[1] + y)


def test_derivatives_equal_those_of_a_plain_scan():
    y = np.random.default_rng(1).normal(size=(20, 2))

    def ours(params):
        return (kernel.recurrence(step, 2, y, params)[0] ** 2).sum()

    def plain(params):
        def advance(state, row):
            return (step(state, row, params),) * 2

        return (jax.lax.scan(advance, (jnp.zeros(2),) * 2, y)[1][0] ** 2).sum()

    at = jnp.array([0.7, 0.4])
    for derivative in (jax.grad, jax.hessian):
        np.testing.assert_allclose(jax.jit(derivative(ours))(at), jax.jit(derivative(plain))(at))
    nudge = jnp.array([1e-6, 0])
    assert jax.grad(ours)(at)[0] == pytest.approx((ours(at + nudge) - ours(at - nudge)) / 2e-6)
