import jax
import numpy as np
import pytest

from jaxvol.kernels.autoregression import Equation, solve, step


@pytest.mark.parametrize(("p", "q"), [(2, 0), (1, 3)])
def test_paths_equal_single_steps_and_have_the_right_gradient(x64, p, q):
    rng = np.random.default_rng(p)
    y, weights = rng.normal(size=(12, 1)), rng.uniform(-0.3, 0.3, 1 + p + q)
    first = np.isin(np.arange(12), [0, 5, 6])[:, None]

    def equation(weights):
        return Equation(weights[0], list(weights[1 : 1 + p]), list(weights[1 + p :]), 2.0)

    def stepped(weights):
        total, history = 0.0, None
        for now, restart in zip(y, first, strict=True):
            m, history = step(equation(weights), now, None if restart else history)
            total += float(m[0]) ** 2
        return total

    both = jax.jit(jax.value_and_grad(lambda at: (solve(equation(at), y, first) ** 2).sum()))
    value, gradient = both(weights)
    nudges = 1e-6 * np.eye(len(weights))
    numeric = [(stepped(weights + h) - stepped(weights - h)) / 2e-6 for h in nudges]
    np.testing.assert_allclose([value, *gradient], [stepped(weights), *numeric], rtol=1e-6)
