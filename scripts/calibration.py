"""Simulation-based calibration (Talts et al. 2018) of the samplers, for each family of models.

    python scripts/calibration.py [FAMILY ...] [--replications 200] [--method nuts]

Parameters are drawn from a prior, data from the model, and the posterior is sampled under that
prior. If all three are right, each true value's rank among the draws is uniform. The table has
the ranks' histogram in five bins and the p-value of a chi-squared test of uniformity. The
priors are explicit, since the defaults take their units from the data. With --method importance,
a replication whose Pareto k is too high is sampled again by the model's default method.
"""

import argparse
import warnings

import jax
import numpy as np
import pandas as pd
from numpyro import distributions as dist
from scipy.stats import chisquare

import jaxvol as jv
from jaxvol.inference.results.posterior import MAX_PARETO_K

KEPT, THINNING, BINS, PROPOSALS = 49, 3, 5, 1000
TICK_SV = {
    "mu": dist.Normal(-19, 0.5),
    "persistence": dist.Beta(4, 2),
    "day_sd": dist.LogNormal(-1.2, 0.3),
    "kappa": dist.LogNormal(-8, 0.3),
    "factor_sd": dist.LogNormal(-1, 0.3),
    "shift_rate": dist.LogNormal(-10, 0.5),
    "shift_mean": dist.Normal(0.5, 0.3),
    "shift_sd": dist.Uniform(0.3, 1.0),
    "burst_sd": dist.LogNormal(-1.6, 0.3),
    # The simulator's history has no bias, whatever this is. So it is held near 0.
    "history_bias": dist.Normal(0, 0.02),
    "carry": dist.Normal(0.1, 0.2),
    "fast_kappa": dist.LogNormal(-5.7, 0.3),
    "fast_sd": dist.LogNormal(-1.6, 0.3),
    "leverage": dist.Normal(0, 0.02),
    "fast_leverage": dist.Normal(0, 0.03),
    "jump_effect": dist.Normal(0, 0.15),
    "fast_jump_effect": dist.Normal(0, 0.3),
}

# The model, its priors, its fixed parameters and the size of a simulated sample.
FAMILIES = {
    "ACD": (
        jv.ACD(estimate_initial=True),
        {
            "omega": dist.LogNormal(-1.5, 0.3),
            "alpha1": dist.Uniform(0.05, 0.25),
            "beta1": dist.Uniform(0.4, 0.74),
        },
        {"initial": 1.0},
        {"n": 500},
    ),
    "LogACD": (
        jv.LogACD(estimate_initial=True),
        {
            "phi1": dist.Uniform(0.7, 0.95),
            "theta1": dist.Uniform(-0.6, -0.3),
            "nu0": dist.Normal(0, 0.1),
            "var_nu0": dist.Normal(-0.5, 0.3),
        },
        {"initial": 0.0},
        {"n": 500},
    ),
    "SPD": (
        jv.SPD(diurnal=False, day_level=False, likelihood="mixture"),
        {
            "kappa": dist.LogNormal(-7.5, 0.3),
            "mu": dist.Normal(-19.5, 0.3),
            "sigma": dist.LogNormal(-3.8, 0.2),
        },
        {},
        {"n": 60, "days": 8},
    ),
    "CPD": (
        jv.CPD(),
        {"shape": dist.LogNormal(0.7, 0.3), "rate": dist.LogNormal(0, 0.3), "p": dist.Beta(3, 27)},
        {},
        {"n": 250},
    ),
    "SkellamGAS": (
        jv.SkellamGAS(zero_inflated=True, ma=True, seasonal=False),
        {
            "omega": dist.Normal(0.5, 0.3),
            "alpha": dist.Uniform(0.05, 0.2),
            "phi": dist.Uniform(0.7, 0.95),
            "theta": dist.Uniform(-0.5, -0.1),
            "pi": dist.Uniform(0.1, 0.4),
        },
        {},
        {"n": 500},
    ),
    "TickSV": (
        jv.TickSV(step=5, diurnal=0),
        TICK_SV,
        {},
        {"per_day": 10_000, "days": 10},
    ),
    "GARCH": (
        jv.forecast.GARCH(),
        {
            "mu": dist.Normal(0, 0.1),
            "omega": dist.LogNormal(-1.5, 0.3),
            "alpha1": dist.Uniform(0.05, 0.2),
            "beta": dist.Uniform(0.4, 0.75),
        },
        {},
        {"days": 500},
    ),
}


def independent_draws(model, data, method, **given):
    """Return `KEPT` nearly independent draws of each parameter."""
    given |= {"chains": 1, "progress": False}
    if method == "importance":
        posterior = model.sample(data, method=method, draws=PROPOSALS, **given)
        if posterior.pareto_k <= MAX_PARETO_K:
            return {name: draws[0, :KEPT] for name, draws in posterior.draws.items()}
        method = None
    posterior = model.sample(data, method=method, warmup=50, draws=KEPT * THINNING, **given)
    return {name: draws[0, ::THINNING] for name, draws in posterior.draws.items()}


def calibrate(family, replications, seed, method=None):
    model, priors, fixed, size = FAMILIES[family]
    keys = jax.random.split(jax.random.key(seed), len(priors))
    truths = pd.DataFrame(
        {
            name: priors[name].sample(key, (replications,))
            for name, key in zip(priors, keys, strict=True)
        }
    ).astype(float)
    ranks = []
    for number, (_, truth) in enumerate(truths.iterrows(), seed * replications):
        data = model.simulate(truth.to_dict() | fixed, seed=number, **size)
        draws = independent_draws(model, data, method, priors=priors, fixed=fixed, seed=number)
        ranks.append({name: (draws[name] < truth[name]).sum() for name in priors})
    rows = {}
    for name, column in pd.DataFrame(ranks).items():
        counts = np.bincount(column * BINS // (KEPT + 1), minlength=BINS)
        rows[family, name] = {"histogram": counts.tolist(), "p": round(chisquare(counts).pvalue, 3)}
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=list(FAMILIES))
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--method", choices=["nuts", "hmc", "importance"])
    options = parser.parse_args()
    warnings.simplefilter("ignore", jv.JaxvolWarning)
    for family in options.families:
        table = calibrate(family, options.replications, options.seed, options.method)
        print(table.to_string(), flush=True)
