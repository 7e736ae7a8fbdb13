"""The change-point model against hand-written numba loops.

Two loops compute the same likelihood and its gradient. One holds the mixture at the package's
nodes, which it is given for free. The other holds Gamma components and drops the oldest once its
weight is below 1e-12: quick when segments are short, but with no bound on its cost or its error.
"""

import math

import numba
import numpy as np
from scipy.optimize import minimize
from scipy.special import digamma, expit, gammaln, logit

import jaxvol as jv
from jaxvol._util.compat import enable_x64
from jaxvol.models.cpd import quadrature
from scripts.benchmarks.timing import Row, gradient_row, likelihood, timed

DESIGNS = {
    "the paper's estimates": {"shape": 0.23, "rate": 0.005, "p": 0.22},
    "p = 0.02": {"shape": 3.0, "rate": 2.0, "p": 0.02},
}


@numba.njit(fastmath=True)
def node_loop(durations, intensity, prior, by_shape, by_rate, p):
    mass, gradient, total = np.zeros((4, len(prior))), np.zeros(3), 0.0
    density, keep, moves, scale = np.empty(len(prior)), 0.0, 0.0, 1.0
    for y in durations:
        for k in range(len(prior)):
            density[k] = intensity[k] * math.exp(-intensity[k] * y)
        c = c_shape = c_rate = c_p = 0.0
        kept = keep / scale
        for k in range(len(prior)):
            new = (1 - keep) * prior[k]
            a = density[k] * (kept * mass[1, k] + new * (gradient[0] + by_shape[k]))
            b = density[k] * (kept * mass[2, k] + new * (gradient[1] + by_rate[k]))
            own = moves * (prior[k] - mass[0, k] / scale)
            d = density[k] * (kept * mass[3, k] + new * gradient[2] + own)
            w = density[k] * (kept * mass[0, k] + new)
            mass[0, k], mass[1, k], mass[2, k], mass[3, k] = w, a, b, d
            c, c_shape, c_rate, c_p = c + w, c_shape + a, c_rate + b, c_p + d
        gradient[0], gradient[1], gradient[2] = c_shape / c, c_rate / c, c_p / c
        total, keep, moves, scale = total + math.log(c), 1 - p, 1.0, c
    return total, gradient


@numba.njit(fastmath=True)
def mixture_loop(durations, shape, rate, p):
    size = len(durations)
    weight, waited, logs = np.empty(size), np.empty(size), np.empty(size)
    scores, gradient, total, oldest, scale = np.empty((size, 3)), np.zeros(3), 0.0, 0, 1.0
    for t, y in enumerate(durations):
        weight[t], waited[t], logs[t] = (p if t else 1.0) * scale / (1 - p), rate, math.log(rate)
        scores[t] = gradient
        scores[t, 2] += (1 / p if t else 0.0) + 1 / (1 - p)
        c = c_shape = c_rate = c_p = 0.0
        for s in range(oldest, t + 1):
            order, longer = shape + t - s, waited[s] + y
            log = math.log(longer)
            w = weight[s] * (1 - p) / scale * order / longer * math.exp(order * (logs[s] - log))
            scores[s, 0] += 1 / order + logs[s] - log
            scores[s, 1] += order / waited[s] - (order + 1) / longer
            scores[s, 2] -= 1 / (1 - p)
            weight[s], waited[s], logs[s] = w, longer, log
            c, c_shape = c + w, c_shape + w * scores[s, 0]
            c_rate, c_p = c_rate + w * scores[s, 1], c_p + w * scores[s, 2]
        while weight[oldest] < 1e-12 * c:
            oldest += 1
        gradient[0], gradient[1], gradient[2] = c_shape / c, c_rate / c, c_p / c
        total, scale = total + math.log(c), c
    return total, gradient


def at_nodes(data, params):
    """Return `node_loop` as a function of the durations and the parameters."""
    stretches = quadrature.stretches(data.values, data.offsets)
    count = jv.CPD()._resolve(data).nodes
    with enable_x64():
        u, log_weight = map(np.asarray, quadrature.nodes(*params.values(), stretches, count=count))
    intensity = np.exp(u)

    def loop(durations, shape, rate, p):
        scaled = u + np.log(rate)
        prior = np.exp(shape * scaled - rate * intensity - gammaln(shape) + log_weight)
        slopes = scaled - digamma(shape), shape / rate - intensity
        return node_loop(durations, intensity, prior, *slopes, p)

    return loop


def scipy_fit(loop, values):
    def loss(u):
        shape, rate, p = np.exp(u[0]), np.exp(u[1]), expit(u[2])
        total, gradient = loop(values, shape, rate, p)
        return -total, -gradient * [shape, rate, p * (1 - p)]

    start = [0.0, np.log(np.median(values)), logit(0.1)]
    return -minimize(loss, start, jac=True, method="L-BFGS-B").fun


def fits(name, params):
    data = jv.CPD().simulate(params, n=9000, seed=0)
    cold, warm = timed(lambda: jv.CPD().fit(data).log_likelihood)
    for peer, loop in (("same nodes", at_nodes(data, params)), ("pruned mixture", mixture_loop)):
        best = scipy_fit(loop, data.values)
        np.testing.assert_allclose(best, jv.CPD().fit(data).log_likelihood, rtol=1e-6)
        theirs = timed(lambda loop=loop: scipy_fit(loop, data.values), 3)[1]
        yield Row(f"CPD fit, 9,000 durations, {name}", cold, warm, f"numba, {peer}", theirs, 1.0)


def gradients(days, n, target):
    model, params = jv.CPD(), DESIGNS["p = 0.02"]
    data = model.simulate(params, n, days=days, seed=0)
    total, at = likelihood(model, params, data)
    for peer, loop in (("same nodes", at_nodes(data, params)), ("pruned mixture", mixture_loop)):

        def theirs(loop=loop):
            each = [loop(row, *at) for row in data.values.reshape(days, n)]
            return [sum(part) for part in zip(*each, strict=True)]

        task = f"CPD value and gradient, {days} x {n:,}"
        yield gradient_row(task, total, at, theirs, target, f"numba, {peer}", (1e-7, 1e-4))


def run() -> list[Row]:
    rows = [row for design in DESIGNS.items() for row in fits(*design)]
    return [*rows, *gradients(1, 9000, 0.5), *gradients(256, 512, 1.0)]
