import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxvol.kernels import stacking


@pytest.mark.parametrize("reverse", [False, True])
def test_a_stacked_scan_is_a_scan(reverse, x64):
    def step(state, row):
        following = {"a": jnp.tanh(state["a"] + row), "b": state["a"] * row, "n": state["n"] + 1}
        return following, (state, row > 0, following["b"].sum())

    def total(scan, rows):
        start = {"a": jnp.ones(3), "b": jnp.zeros(3), "n": jnp.zeros((), int)}
        end, outputs = scan(step, start, rows, reverse=reverse)
        return end["b"].sum() + outputs[2].sum(), (end, outputs)

    rows = np.random.default_rng(0).standard_normal((7, 3))
    both = [jax.grad(total, 1, has_aux=True)(each, rows) for each in (stacking.scan, jax.lax.scan)]
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-12, strict=True), *both)
