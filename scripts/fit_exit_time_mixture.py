"""Fit the normal mixture for the log exit time in kernels/laws/exit_time.py; print its error.

The fit minimises the Kullback-Leibler divergence by quadrature. It ends with one EM step, after
which the mixture has exactly the mean and variance of log Z.
"""

import argparse

import numpy as np
from scipy import optimize, special, stats

from jaxvol._util.compat import enable_x64
from jaxvol.kernels.laws import exit_time

GRID, STEP = np.linspace(-5.5, 4.5, 1001, retstep=True)


def exact():
    """Return the log density and the cdf of log Z on the grid."""
    with enable_x64():
        z = np.exp(GRID)
        return np.asarray(exit_time.log_density(z)) + GRID, np.exp(exit_time.log_cdf(z))


def components(weights, means, variances):
    return np.log(weights) + stats.norm.logpdf(GRID[:, None], means, np.sqrt(variances))


def fit(size):
    log_density = exact()[0]
    mass = np.exp(log_density) * STEP

    def unpack(free):
        logits, means, log_variances = free.reshape(3, size)
        return special.softmax(logits), means, np.exp(log_variances)

    def shares(free):
        return mass[:, None] * special.softmax(components(*unpack(free)), axis=1)

    def divergence(free):
        weights, means, variances = unpack(free)
        share, gap = shares(free), GRID[:, None] - means
        slopes = (
            share.sum(0) - weights,
            (share * gap / variances).sum(0),
            (share * (gap**2 / variances - 1) / 2).sum(0),
        )
        mixture = special.logsumexp(components(weights, means, variances), axis=1)
        return mass @ (log_density - mixture), -np.concatenate(slopes)

    start = np.r_[np.zeros(size), np.linspace(-1.6, 1.0, size), np.full(size, -2.0)]
    share = shares(optimize.minimize(divergence, start, jac=True, options={"gtol": 1e-11}).x)
    weights = share.sum(0)
    means = GRID @ share / weights
    variances = ((GRID[:, None] - means) ** 2 * share).sum(0) / weights
    order = np.argsort(means)
    return weights[order], means[order], variances[order]


def errors(weights, means, variances):
    """Return the mixture's distances from the law of log Z."""
    log_density, cdf = exact()
    mixture = special.logsumexp(components(weights, means, variances), axis=1)
    mixture_cdf = stats.norm.cdf(GRID[:, None], means, np.sqrt(variances)) @ np.asarray(weights)
    return {
        "Kullback-Leibler divergence": np.exp(log_density) @ (log_density - mixture) * STEP,
        "largest error of the density": np.abs(np.exp(mixture) - np.exp(log_density)).max(),
        "largest error of the cdf": np.abs(mixture_cdf - cdf).max(),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--components", type=int, default=5)
    mixture = fit(parser.parse_args().components)
    for name, values in zip(("WEIGHTS", "MEANS", "VARIANCES"), mixture, strict=True):
        print(f"MIXTURE_{name} = {tuple(values.round(12).tolist())}")
    for name, value in errors(*mixture).items():
        print(f"{name}: {value:.1e}")


if __name__ == "__main__":
    main()
