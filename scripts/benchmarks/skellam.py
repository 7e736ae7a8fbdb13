"""The Skellam model against gasmodel's recorded times and a hand-written numba loop."""

import math

import numba
import numpy as np
import pandas as pd

import jaxvol as jv
from jaxvol.kernels.laws.bessel import _debye
from scripts.benchmarks.timing import Row, gradient_row, likelihood, timed
from scripts.real_data import SHARED

SHIFT, TERMS = 16, 9
VALUES, SLOPES = (
    np.array([row + [0.0] * (TERMS - len(row)) for row in table]) for table in _debye(TERMS)
)
PARAMS = {"omega": -0.68, "alpha": 0.19, "phi": 0.987, "theta": -0.46, "pi": 0.48}


@numba.njit(inline="always", fastmath=True)
def series(table, square, inverse):
    total = 0.0
    for k in range(len(table) - 1, -1, -1):
        term = 0.0
        for j in range(k, -1, -1):
            term = term * square + table[k, j]
        total = total * inverse + term
    return total


@numba.njit(inline="always", fastmath=True)
def bessel(n, z):
    """The package's algorithm: log(I_n exp(-z)) and I_(n+1) / I_n."""
    order = n + SHIFT
    radius = math.sqrt(order * order + z * z)
    inverse, scale = 1 / radius, 1 / (order + radius)
    square = (order * inverse) ** 2
    value = series(VALUES, square, inverse)
    above = value - (order + radius) * series(SLOPES, square, inverse) * inverse * inverse
    decay = z * scale
    for k in range(SHIFT, 0, -1):
        value, above = 2 * (n + k) * scale * value + decay * decay * above, value
    log_scaled = radius - z + math.log(value * math.sqrt(inverse / (2 * math.pi)))
    return log_scaled + n * math.log(decay), decay * above / value


@numba.njit(fastmath=True)
def loop(changes, omega, alpha, phi, theta, pi):
    """The log-likelihood and its gradient, with the state's derivatives carried forward."""
    total, gradient, slope = 0.0, np.zeros(5), np.zeros(5)
    excess = mean = mean_slope = 0.0
    for y in changes:
        n, delta = abs(y), math.exp(omega + excess)
        up, down = delta / 2 + max(mean, 0.0), delta / 2 + max(-mean, 0.0)
        z = 2 * math.sqrt(up * down)
        log_scaled, ratio = bessel(n, z)
        log_pmf = log_scaled + z - up - down + y / 2 * math.log(up / down)

        # First and second derivatives by the two Poisson rates.
        link = 2 * ratio / z
        bend = 4 * (1 - ratio * ratio - (n + 1) * link) / (z * z)
        rises, falls = max(y, 0.0), max(-y, 0.0)
        by_up, by_down = rises / up - 1 + link * down, falls / down - 1 + link * up
        cross = link + bend * up * down
        up_up, down_down = bend * down * down - rises / up**2, bend * up * up - falls / down**2
        score = delta * (by_up + by_down) / 2
        score_level = score + delta * delta * (up_up + 2 * cross + down_down) / 4
        by_mean = by_up if mean > 0 else -by_down
        score_mean = delta / 2 * (up_up + cross if mean > 0 else -down_down - cross)

        share, by_pi, share_pi = 1.0, -1 / (1 - pi), 0.0
        if y == 0:
            own = math.exp(log_pmf)
            mixed = pi + (1 - pi) * own
            share, by_pi, share_pi = (1 - pi) * own / mixed, (1 - own) / mixed, -own / mixed**2
            total += math.log(mixed)
        else:
            total += log_pmf + math.log1p(-pi)
        spread = share * (1 - share) * score
        reaction = alpha * (share * score_level + spread * score)
        gradient[0] += share * score
        gradient[3] += share * by_mean * mean_slope
        gradient[4] += by_pi
        for k in range(5):
            gradient[k] += share * score * slope[k]
            slope[k] *= phi + reaction
        slope[0] += reaction
        slope[1] += share * score
        slope[2] += excess
        slope[3] += alpha * (share * score_mean + spread * by_mean) * mean_slope
        slope[4] += alpha * share_pi * score
        excess = phi * excess + alpha * share * score
        mean, mean_slope = theta * (y - mean), y - mean - theta * mean_slope
    return total, gradient


def against_loop(task, days, target):
    model = jv.SkellamGAS(seasonal=False)
    day = np.repeat(np.arange(len(days)), days.shape[1])
    data = jv.PriceChanges.from_array(days.ravel(), day)
    total, at = likelihood(model, PARAMS, data)

    def theirs():
        return [sum(part) for part in zip(*(loop(row, *at) for row in days), strict=True)]

    return gradient_row(task, total, at, theirs, target)


def run() -> list[Row]:
    y = pd.read_csv(SHARED / "reference/gas2_input_ticks.csv.gz")["y"].dropna().to_numpy()
    data, rows = jv.PriceChanges.from_array(y), []
    for name, inflated, seconds in (("Skellam", False, 63.4), ("Inflated Skellam", True, 224.0)):
        model = jv.SkellamGAS(zero_inflated=inflated, ma=False, seasonal=False)
        times = timed(lambda model=model: model.fit(data).log_likelihood)
        rows.append(Row(f"{name} fit, 9,138 changes", *times, "gasmodel, recorded", seconds, 300))
    days = np.stack([np.roll(y, 35 * day)[:2048] for day in range(256)])
    return [
        *rows,
        against_loop("SkellamGAS value and gradient, 9,138 changes", y[None], 0.5),
        against_loop("SkellamGAS value and gradient, 256 x 2,048", days, 1.0),
    ]
