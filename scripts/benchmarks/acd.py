"""ACD fits against arch, and ACD, TACD and LogACD gradients against hand-written numba loops."""

import numba
import numpy as np
import pandas as pd
from arch import arch_model

import jaxvol as jv
from scripts.benchmarks.timing import Row, gradient_row, likelihood, side_by_side
from scripts.real_data import SHARED

ACD = {"omega": 0.05, "alpha1": 0.1, "beta1": 0.85}
TACD = {f"{name}_regime{regime}": value for name, value in ACD.items() for regime in (1, 2)}
LOG_ACD = {"phi1": 0.9, "theta1": -0.75, "nu0": 0.1, "var_nu0": -0.5}


def arch_fit(x):
    """An exponential ACD is a zero-mean Gaussian GARCH of the square roots."""
    model = arch_model(np.sqrt(x), mean="Zero", rescale=False)
    result = model.fit(disp="off", cov_type="classic", backcast=x.mean())
    return result.params, result.std_err


@numba.njit
def acd_loop(params, rows):
    omega, alpha, beta = params
    value, gradient, start = 0.0, np.zeros(3), rows.mean()
    for x in rows:
        psi, d_omega, d_alpha, d_beta = start, 0.0, 0.0, 0.0
        for now in x:
            ratio = now / psi
            value -= np.log(psi) + ratio
            score = (ratio - 1) / psi
            gradient[0] += score * d_omega
            gradient[1] += score * d_alpha
            gradient[2] += score * d_beta
            d_omega, d_alpha = 1 + beta * d_omega, now + beta * d_alpha
            d_beta = psi + beta * d_beta
            psi = omega + alpha * now + beta * psi
    return value, gradient


@numba.njit
def tacd_loop(params, rows):
    value, gradient, slopes, start = 0.0, np.zeros(6), np.zeros(6), rows.mean()
    for x in rows:
        psi, slopes[:] = start, 0.0
        for now in x:
            ratio, regime = now / psi, int(now > start)
            value -= np.log(psi) + ratio
            score, beta = (ratio - 1) / psi, params[4 + regime]
            for k in range(6):
                gradient[k] += score * slopes[k]
                slopes[k] *= beta
            slopes[regime] += 1
            slopes[2 + regime] += now
            slopes[4 + regime] += psi
            psi = params[regime] + params[2 + regime] * now + beta * psi
    return value, gradient


@numba.njit
def log_acd_loop(params, rows):
    """`rows` holds log durations, so this loop takes no logs either."""
    phi, theta, nu, log_variance = params
    squares, gradient, start = 0.0, np.zeros(4), rows.mean()
    for y in rows:
        mean, d_phi, d_theta, d_nu = start, 0.0, 0.0, 0.0
        for now in y:
            error = now - mean
            squares += error * error
            gradient[0] += error * d_phi
            gradient[1] += error * d_theta
            gradient[2] += error * d_nu
            d_phi, d_theta, d_nu = now - theta * d_phi, error - theta * d_theta, 1 - theta * d_nu
            mean = nu + phi * now + theta * error
    precision = np.exp(-log_variance)
    gradient *= precision
    gradient[3] = (squares * precision - rows.size) / 2
    constant = rows.size * ((log_variance + np.log(2 * np.pi)) / 2 + start)
    return -squares * precision / 2 - constant, gradient


def against_loop(model, params, loop, transform, shape, target):
    x = model.simulate(params, shape[0] * shape[1]).values.reshape(shape)
    data = jv.Durations.from_array(x.ravel(), np.repeat(np.arange(shape[0]), shape[1]))
    (total, at), rows = likelihood(model, params, data), transform(x)
    task = f"{type(model).__name__} value and gradient, {shape[0]} x {shape[1]:,} durations"
    return gradient_row(task, total, at, lambda: loop(at, rows), target)


def run() -> list[Row]:
    x = pd.read_csv(SHARED / "reference/acd_input.csv.gz")["adj_dur"].to_numpy()
    cold, warm, theirs = side_by_side(lambda: jv.ACD().fit(x).std_errors, lambda: arch_fit(x))
    np.testing.assert_allclose(jv.ACD().fit(x).params, arch_fit(x)[0], rtol=0.01)
    rows = [
        Row(f"ACD fit with standard errors, {len(x):,} durations", cold, warm, "arch", theirs, 4)
    ]
    for shape, target in (((1, 32_768), 0.5), ((256, 512), 1.0)):
        rows.append(against_loop(jv.ACD(), ACD, acd_loop, np.asarray, shape, target))
        rows.append(against_loop(jv.TACD(), TACD, tacd_loop, np.asarray, shape, target))
        rows.append(against_loop(jv.LogACD(), LOG_ACD, log_acd_loop, np.log, shape, target))
    return rows
