from functools import partial

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

from jaxvol.kernels.laws import error_laws as laws


def unit_mean(family, *shapes):
    return family(*shapes, scale=1 / family(*shapes).mean())


CASES = [
    (laws.Exponential, (), stats.expon()),
    (laws.Weibull, (0.7,), unit_mean(stats.weibull_min, 0.7)),
    *((laws.Gamma, (a,), unit_mean(stats.gamma, a)) for a in (0.1, 1.7, 60.0)),
    (laws.Burr, (1.4, 0.3), unit_mean(stats.burr12, 1.4, 1 / 0.3)),
    (laws.Normal, (), stats.norm()),
    *((laws.StudentT, (df,), stats.t(df, scale=np.sqrt(1 - 2 / df))) for df in (2.2, 8.0, 300.0)),
]


@partial(jax.jit, static_argnums=0)
def logs(law, shapes, u):
    return jnp.stack([law(*shapes).log_density(u), *law(*shapes).log_tails(u)])


@pytest.mark.parametrize(("law", "shapes", "reference"), CASES)
def test_logs_equal_scipy(x64, law, shapes, reference):
    u = reference.ppf([1e-9, 1e-3, 0.3, 0.5, 0.52, 0.7, 0.99, 1 - 1e-12])
    expected = [reference.logpdf(u), reference.logcdf(u), reference.logsf(u)]
    np.testing.assert_allclose(logs(law, shapes, u), expected, rtol=1e-6, atol=1e-12)


def test_gamma_tails_hold_where_probabilities_underflow(x64):
    u = np.geomspace(1e-200, 1e4, 8)
    _, below, above = logs(laws.Gamma, (3.0,), u)
    assert below[0] == pytest.approx(float(mp.log(mp.gammainc(3, 0, 3e-200) / 2)), rel=1e-10)
    assert above[-1] == pytest.approx(float(mp.log(mp.gammainc(3, 3e4) / 2)), rel=1e-10)


@pytest.mark.parametrize("law", [laws.Gamma, laws.StudentT])
def test_second_derivatives_of_the_survival(x64, law):
    def survival(shape):
        return law(shape).log_tails(jnp.array([0.4, 3.0]))[1].sum()

    both = jax.jit(lambda at: (survival(at), jax.grad(jax.grad(survival))(at)))
    numeric = (both(3.001)[0] - 2 * both(3.0)[0] + both(2.999)[0]) / 1e-6
    assert float(both(3.0)[1]) == pytest.approx(float(numeric), rel=1e-4)


@pytest.mark.parametrize(
    ("law", "shapes"),
    [*(CASES[i][:2] for i in (0, 1, 3, 5, 6, 8)), (laws.ExitTimeLaw, ()), (laws.LogExitTime, ())],
)
def test_draws_are_standardised_and_follow_the_cdf(x64, law, shapes):
    draws = law(*shapes).draw(np.random.default_rng(0), (40_000,))
    if draws.min() < 0:
        assert (draws.mean(), draws.var()) == pytest.approx((0, 1), abs=0.03)
    else:
        assert draws.mean() == pytest.approx(1, abs=0.03)
    levels = np.linspace(0.1, 0.9, 8)
    cdf = np.exp(logs(law, shapes, np.quantile(draws, levels))[1])
    np.testing.assert_allclose(cdf, levels, atol=0.01)


@pytest.mark.parametrize("df", [2.5, 16.0, 29.9, 30.0, 1e3, 1e9, 1e18])
def test_students_density_holds_as_it_nears_the_normal(df, x64):
    u = np.linspace(-4, 4, 9)
    expected = stats.t.logpdf(u, df, scale=np.sqrt(1 - 2 / df))
    np.testing.assert_allclose(laws.student_log_density(u**2, df), expected, rtol=1e-12)
