import arviz
import jax
import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist
from scipy import stats

import jaxvol as jv


def test_draws_match_a_conjugate_posterior(series):
    """With no dynamics durations are exponential, so an inverse Gamma prior is conjugate."""
    data = series(n=30)
    posterior = jv.ACD(p=0, q=0).sample(data, priors={"omega": dist.InverseGamma(3, 2)}, draws=1000)
    # The first duration is explained by the sample mean, not by omega.
    exact = stats.invgamma(3 + 29, scale=2 + data.values[1:].sum())
    assert stats.kstest(posterior.draws["omega"][:, ::8].ravel(), exact.cdf).pvalue > 0.01


def test_defaults_converge_and_agree_with_the_maximum(acd_posterior, acd_fit):
    table = acd_posterior.to_frame()
    assert acd_posterior.converged and table["r_hat"].max() <= 1.01
    assert (abs(acd_posterior.params - acd_fit.params) < acd_fit.std_errors).all()
    assert "ess_bulk" in acd_posterior.summary()


def test_a_seed_fixes_the_draws_and_units_do_not_matter(series, acd_posterior):
    again = jv.ACD().sample(series())
    np.testing.assert_array_equal(again.draws["beta1"], acd_posterior.draws["beta1"])
    scaled = jv.ACD().sample(series().values * 1e6, seed=1)
    gap = (scaled.params / [1e6, 1, 1] - acd_posterior.params) / acd_posterior.std_errors
    assert 0 < gap.abs().max() < 0.2


def test_numpyro_agrees(series, acd_posterior):
    other = jv.ACD().sample(series(), sampler="numpyro")
    assert (abs(other.params - acd_posterior.params) < 0.2 * acd_posterior.std_errors).all()


def test_short_chains_warn_and_bad_priors_raise(series):
    with pytest.warns(jv.SamplingWarning, match="raise draws"):
        posterior = jv.ACD().sample(series(), draws=30, warmup=10)
    assert posterior.status == "doubtful" and posterior.draws["omega"].shape == (4, 30)
    with pytest.raises(jv.DataError, match="Did you mean 'omega'"):
        jv.ACD().sample(series(), priors={"omgea": dist.Normal()})
    with pytest.raises(jv.DataError, match="no mass"):
        jv.ACD().sample(series(), priors={"beta1": dist.Uniform(2, 3)})


def test_arviz_reads_and_compares(series, acd_posterior):
    data = acd_posterior.to_arviz()
    assert set(arviz.summary(data).index) == {"omega", "alpha1", "beta1"}
    first = {name: draws[0, 0] for name, draws in acd_posterior.draws.items()}
    total = jv.ACD().log_likelihood(first, series())
    assert float(data.log_likelihood["obs"][0, 0].sum()) == pytest.approx(total)
    flat = jv.ACD().sample(series(), fixed={"alpha1": 0.01, "beta1": 0.01}).to_arviz()
    assert arviz.compare({"flat": flat, "acd": data}).index[0] == "acd"


def test_predictive_data_resemble_the_sample(series, acd_posterior):
    replicas = acd_posterior.predictive(3)
    assert [len(each) for each in replicas] == [2000] * 3
    assert replicas[0].values.mean() == pytest.approx(series().values.mean(), rel=0.3)
    prior = jv.ACD().sample_prior(series(), priors={"beta1": dist.Uniform(0.2, 0.3)})
    assert 0.2 < prior.draws["beta1"].min() < prior.draws["beta1"].max() < 0.3
    assert len(prior.predictive(1)[0]) == 2000


def test_the_likelihood_works_in_a_numpyro_model(series, acd_fit):
    data = series()

    def model():
        alpha = numpyro.sample("alpha1", dist.Uniform(0, 0.25))
        params = acd_fit.params.to_dict() | {"alpha1": alpha}
        numpyro.factor("durations", jv.ACD().log_likelihood(params, data))

    mcmc = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=100, num_samples=100, progress_bar=False
    )
    mcmc.run(jax.random.key(0))
    assert mcmc.get_samples()["alpha1"].mean() == pytest.approx(acd_fit.params["alpha1"], abs=0.01)
