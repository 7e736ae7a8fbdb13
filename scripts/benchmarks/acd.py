"""ACD fits against arch, and ACD and LogACD gradients against hand-written numba loops."""

import jax
import numba
import numpy as np
import pandas as pd
from arch import arch_model

import jaxvol as jv
from jaxvol.compat import enable_x64
from scripts.benchmarks.timing import Row, timed
from scripts.real_data import SHARED

ACD = {"omega": 0.05, "alpha1": 0.1, "beta1": 0.85}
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


def gradient_row(model, params, loop, transform, shape, target):
    x = model.simulate(params, shape[0] * shape[1]).values.reshape(shape)
    data = jv.Durations.from_array(x.ravel(), np.repeat(np.arange(shape[0]), shape[1]))
    values, rows = np.array(list(params.values())), transform(x)

    def total(at):
        return model.log_likelihood(dict(zip(params, at, strict=True)), data)

    with enable_x64():
        both = jax.jit(jax.value_and_grad(total))
        cold, warm = timed(lambda: both(values), 51)
        np.testing.assert_allclose(np.hstack(both(values)), np.hstack(loop(values, rows)), 1e-6)
    task = f"{type(model).__name__} value and gradient, {shape[0]} x {shape[1]:,} durations"
    return Row(task, cold, warm, "numba loop", timed(lambda: loop(values, rows), 51)[1], target)


def run() -> list[Row]:
    x = pd.read_csv(SHARED / "reference/acd_input.csv.gz")["adj_dur"].to_numpy()
    cold, warm = timed(lambda: jv.ACD().fit(x).std_errors, 11)
    theirs = timed(lambda: arch_fit(x), 11)[1]
    np.testing.assert_allclose(jv.ACD().fit(x).params, arch_fit(x)[0], rtol=0.01)
    rows = [
        Row(f"ACD fit with standard errors, {len(x):,} durations", cold, warm, "arch", theirs, 4)
    ]
    for shape, target in (((1, 32_768), 0.5), ((256, 512), 1.0)):
        rows.append(gradient_row(jv.ACD(), ACD, acd_loop, np.asarray, shape, target))
        rows.append(gradient_row(jv.LogACD(), LOG_ACD, log_acd_loop, np.log, shape, target))
    return rows
