"""On normal means the Laplace approximation is exact, so the population has a closed form."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import optimize, stats

import jaxvol as jv
from jaxvol.data.calendars import weekday_sessions
from jaxvol.inference.results import population
from jaxvol.inference.results.population import Population

SIZE, WIDTH = 32, 4.0


@dataclass(frozen=True)
class Means(jv.Model[np.ndarray]):
    """Values of unit variance about a mean."""

    lent: tuple[float, float] | None = None
    _chunk_lanes = 1
    _pooled = ("mean",)

    def _prepare(self, data):
        return data

    def _sessions(self, data):
        return weekday_sessions(1)

    def _observe(self, data):
        return jv.Observations(np.array([len(data)]), {"x": data})

    def _parameters(self, data, observations):
        return [jv.Parameter("mean", "real", 0.0, ("Normal", 0, WIDTH), 1.0, 0.0, True, self.lent)]

    def _log_densities(self, params, lanes):
        return -((lanes.series["x"] - params["mean"]) ** 2) / 2

    def _with_population(self, priors, models):
        return replace(self, lent=priors["mean"])

    _residuals = simulate = _replicate = None


def panel(seed, assets, spread):
    rng = np.random.default_rng(seed)
    means = rng.normal(1.0, spread, assets)
    return means, dict(enumerate(means[:, None] + rng.standard_normal((assets, SIZE))))


@pytest.mark.parametrize("spread", [0.0, 0.3, 2.0])
def test_the_population_is_the_mode_of_its_exact_posterior(spread, monkeypatch):
    monkeypatch.setattr(population, "_SHARED_ERROR", 1e-9)
    data = panel(0, 15, spread)[1]
    seen, prior = np.array([x.mean() for x in data.values()]), WIDTH**2 / 2

    def loss(log_spread):
        covariance = prior + (np.exp(2 * log_spread) + 1 / SIZE) * np.eye(len(seen))
        half_normal = log_spread - np.exp(2 * log_spread) / (2 * prior)
        return -stats.multivariate_normal.logpdf(seen, cov=covariance) - half_normal

    best = np.exp(optimize.minimize_scalar(loss, bounds=(-6, 3)).x)
    each = 1 / (best**2 + 1 / SIZE)
    precision = len(seen) * each + 1 / prior
    found = Population.of(Means().fit_many(data).values())
    assert found.spread[0] == pytest.approx(best, rel=0.01)
    assert found.mean[0] == pytest.approx(each * seen.sum() / precision, rel=1e-3)
    assert found.mean_error[0] == pytest.approx(precision**-0.5, rel=0.01)


def test_pooled_intervals_hold_the_truth_and_the_errors_shrink():
    hits, errors = [], []
    for seed in range(12):
        means, data = panel(seed, 12, 0.15)
        alone, pooled = (Means().fit_many(data, pooled=each) for each in (False, True))
        errors.append([batch.to_frame()["mean"] - means for batch in (alone, pooled)])
        hits.append(abs(errors[-1][1]) < [1.645 * x.std_errors["mean"] for x in pooled.values()])
        # A fit's prior is taken out again, so pooling leaves the population as it was.
        np.testing.assert_allclose(pooled.population(), alone.population(), rtol=0.1)
    assert 0.85 <= np.mean(hits) <= 0.95
    alone, pooled = np.sqrt(np.mean(np.square(errors), axis=(0, 2)))
    assert pooled < 0.8 * alone


def test_an_asset_unlike_its_lenders_keeps_its_own_estimate():
    lenders, far = Means().fit_many(panel(0, 20, 0.05)[1]), 5 + panel(1, 1, 0)[1][0]
    assert Means().fit(far, prior_from=lenders).params["mean"] == pytest.approx(far.mean(), abs=0.1)


def test_a_posterior_has_the_lent_prior():
    lenders, few = Means().fit_many(panel(0, 20, 0.3)[1]), np.array([3.0])
    posterior = Means().sample(few, prior_from=lenders)
    grid, (centre, scale) = np.linspace(-3, 6, 2000), posterior.model.lent
    weights = stats.t.pdf(grid, 8, centre, scale) * stats.norm.pdf(grid, few[0])
    assert posterior.params["mean"] == pytest.approx(np.average(grid, weights=weights), abs=0.04)


def test_what_has_no_population_says_so(series):
    durations = {seed: series(seed) for seed in range(3)}
    others, two = jv.ACD().fit_many(durations), Means().fit_many(panel(0, 2, 1)[1])
    refused = {
        "ACD has no population": others.population,
        "ACD cannot be pooled": lambda: jv.ACD().fit_many(durations, pooled=True),
        "needs 3 or more fits": two.population,
        "Fits of ACD can lend no prior": lambda: Means().fit(np.ones(3), prior_from=others),
        "takes a Batch": lambda: Means().fit(np.ones(3), prior_from=two[0]),
        "choose either": lambda: Means().fit_many({1: np.ones(3)}, pooled=True, prior_from=two),
    }
    for cause, call in refused.items():
        with pytest.raises(jv.DataError, match=cause):
            call()
