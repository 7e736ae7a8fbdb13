import jax
import numpy as np

from jaxvol.models.tick_sv.inferring.chains import Chain, Sums, draw, log_variance, sums


def test_moments_and_draws_agree_with_a_dense_covariance(x64):
    rng, size = np.random.default_rng(0), 7
    gain, roots = 0.3 * rng.standard_normal((size, 3, 3)), 0.03 * rng.standard_normal((size, 3, 3))
    # Each state as a linear map of all the independent noises.
    maps = np.zeros((size + 1, 3, 3 * size))
    for t in reversed(range(size)):
        maps[t] = gain[t] @ maps[t + 1]
        maps[t, :, 3 * t : 3 * t + 3] += roots[t]
    expected, loading = rng.uniform(0.5, 1.5, (2, size))
    own, shared = np.full(size, 0.01), np.full(size, 0.002)
    interval, cov = np.array([0, 0, 0, 0, 1, 1, 1]), (maps @ maps.swapaxes(1, 2))[:size]
    chain = Chain(np.diff(interval, append=2) > 0, expected, loading, own, shared, cov, gain)
    onward = jax.jit(sums)(Chain(*(column[..., None] for column in chain)))
    total = Sums(*np.array(onward)[:, [0, 4], 0])
    mean, variance = total.mean, log_variance(total)
    for number in (0, 1):
        share = np.where(interval == number, expected, 0) / mean[number]
        linked = np.sum(((share * loading) @ maps[:size].sum(axis=1)) ** 2)
        np.testing.assert_allclose(variance[number], linked + share**2 @ own + 0.002, rtol=0.01)
    draws = draw(chain, rng, 40_000)
    np.testing.assert_allclose(draws.mean(axis=0), mean, rtol=0.003)
    np.testing.assert_allclose(np.log(draws).var(axis=0), variance, rtol=0.04)
