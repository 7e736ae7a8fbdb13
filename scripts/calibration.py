"""Simulation-based calibration (Talts et al. 2018) of NUTS, for each family of models.

    python scripts/calibration.py [FAMILY ...] [--replications 200]

Parameters are drawn from a prior, data from the model, and the posterior is sampled under that
prior. If all three are right, each true value's rank among the draws is uniform. The table has
the ranks' histogram in five bins and the p-value of a chi-squared test of uniformity. The
priors are explicit, since the defaults take their units from the data.
"""

import argparse
import warnings

import jax
import numpy as np
import pandas as pd
from numpyro import distributions as dist
from scipy.stats import chisquare

import jaxvol as jv
from jaxvol.models.tick_sv.equations import OPTIONAL

KEPT, THINNING, BINS = 49, 3, 5
TICK_SV = {"persistence": 0.5, "day_sd": 0.3, "kappa": 5e-4, "shift_rate": 1e-6}
TICK_SV |= {"shift_mean": 0.5, "shift_sd": 0.5, "burst_sd": 0.1}
TICK_SV |= {name: value for name, value in OPTIONAL.items() if "announcement" not in name}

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
        {"mu": dist.Normal(-19, 0.5), "factor_sd": dist.LogNormal(-0.5, 0.3)},
        TICK_SV,
        {"per_day": 10_000, "days": 1},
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


def calibrate(family, replications, seed):
    model, priors, fixed, size = FAMILIES[family]
    keys = jax.random.split(jax.random.key(seed), len(priors))
    truths = pd.DataFrame(
        {
            name: priors[name].sample(key, (replications,))
            for name, key in zip(priors, keys, strict=True)
        }
    ).astype(float)
    ranks = []
    for number, truth in truths.iterrows():
        data = model.simulate(truth.to_dict() | fixed, seed=number, **size)
        settings = {"chains": 1, "warmup": 50, "draws": KEPT * THINNING, "seed": number}
        draws = model.sample(data, priors=priors, fixed=fixed, **settings).draws
        ranks.append({name: (draws[name][0, ::THINNING] < truth[name]).sum() for name in priors})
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
    options = parser.parse_args()
    warnings.simplefilter("ignore", jv.JaxvolWarning)
    for family in options.families:
        print(calibrate(family, options.replications, options.seed).to_string(), flush=True)
