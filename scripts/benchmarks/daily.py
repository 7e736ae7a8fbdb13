"""The daily models' gradients against hand-written numba loops.

A daily model reads one series, so its batch is 256 sets of parameters. HAR-CJN is the sum of an
ACH and three regressions with GARCH errors.
"""

import numba
import numpy as np

import jaxvol as jv
from scripts.benchmarks.timing import Row, gradient_row, likelihood

DAYS = 5000
GARCH = {"mu": 0.03, "omega": 0.05, "alpha1": 0.1, "beta": 0.85}
ACH = {"omega": 0.5, "alpha": 0.08, "beta": 0.85}


@numba.njit
def garch_loop(params, returns, backcast):
    mu, omega, alpha, beta = params
    variance = omega + (alpha + beta) * backcast
    value, gradient = 0.0, np.zeros(4)
    d_mu, d_omega, d_alpha, d_beta = 0.0, 1.0, backcast, backcast
    for now in returns:
        error = now - mu
        ratio = error * error / variance
        value -= (np.log(2 * np.pi * variance) + ratio) / 2
        score = (ratio - 1) / (2 * variance)
        gradient[0] += score * d_mu + error / variance
        gradient[1] += score * d_omega
        gradient[2] += score * d_alpha
        gradient[3] += score * d_beta
        d_mu, d_omega = beta * d_mu - 2 * alpha * error, 1 + beta * d_omega
        d_alpha, d_beta = error * error + beta * d_alpha, variance + beta * d_beta
        variance = omega + alpha * error * error + beta * variance
    return value, gradient


@numba.njit
def ach_loop(params, jumps):
    omega, alpha, beta = params
    psi, age, value, gradient = omega / (1 - alpha - beta), 0.0, 0.0, np.zeros(3)
    d_omega, d_alpha, d_beta = psi / omega, psi * psi / omega, psi * psi / omega
    for jump in jumps:
        age += 1
        value += np.log(1 / psi if jump else 1 - 1 / psi)
        score = -1 / psi if jump else 1 / (psi * (psi - 1))
        gradient[0] += score * d_omega
        gradient[1] += score * d_alpha
        gradient[2] += score * d_beta
        if jump:
            d_omega, d_alpha, d_beta = 1 + beta * d_omega, age + beta * d_alpha, psi + beta * d_beta
            psi, age = omega + alpha * age + beta * psi, 0.0
    return value, gradient


def rows(model, params, loop):
    data = model._prepare(model.simulate(params, DAYS))
    (column,), constants = data.columns.values(), model._observe(data).constants.values()
    total, at = likelihood(model, params, data)
    batch = at * np.linspace(0.98, 1.02, 256)[:, None]

    def each():
        return list(zip(*(loop(row, column, *constants) for row in batch), strict=True))

    task = f"{type(model).__name__} value and gradient, {{}} x {DAYS:,} days"
    yield gradient_row(task.format(1), total, at, lambda: loop(at, column, *constants), 0.5)
    yield gradient_row(task.format(256), total, batch, each, 1.0)


def run() -> list[Row]:
    return [*rows(jv.forecast.GARCH(), GARCH, garch_loop), *rows(jv.ACH(), ACH, ach_loop)]
