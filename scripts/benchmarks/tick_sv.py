"""TickSV: the value and gradient against a numba loop."""

import numba
import numpy as np

import jaxvol as jv
from jaxvol.models.tick_sv import equations
from jaxvol.models.tick_sv.inferring.filtering import _LEAK
from scripts.benchmarks.timing import Row, gradient_row, likelihood

NODES, MASSES = np.polynomial.hermite_e.hermegauss(3)
LOG_WEIGHTS = np.log(MASSES / MASSES.sum()) + NODES**2 / 2
PARAMS = {"mu": -19.0, "persistence": 0.7, "day_sd": 0.3, "kappa": 5e-4, "factor_sd": 0.4}
PARAMS |= {"shift_rate": 4e-5, "shift_mean": 0.5, "shift_sd": 0.7, "burst_sd": 0.25, "fast_sd": 0.2}
PARAMS |= {f"diurnal{k}": 0.3 / k for k in range(1, 9)}


@numba.njit(fastmath=True)
def evidence(mean, variance, value, shape, floor, terms):
    """Return a minute's log density, and its first two derivatives by the mean."""
    prior, seen, firmness = np.exp(mean), max(value - floor, 0.0), 1 / variance
    pull = variance * shape * ((prior + seen) / (prior + seen + 2 * floor)) ** 2
    guess = (prior + pull * seen) / (1 + pull)
    share, excess = guess / (guess + floor), value / (guess + floor) - 1
    rounded = min(max(excess + 0.25, 0.0), 0.5) ** 2 + max(excess - 0.25, 0.0)
    precision = firmness + shape * share**2 * (1 + rounded)
    offset = np.log(guess) - mean
    offset += (shape * share * excess - offset * firmness) / precision
    spread, top = 1 / np.sqrt(precision), -1e300
    for k in range(len(NODES)):
        at = offset + spread * NODES[k]
        total = np.exp(mean + at) + floor
        terms[k] = LOG_WEIGHTS[k] - at * at * firmness / 2 - shape * (np.log(total) + value / total)
        top = max(top, terms[k])
    mass = first = second = 0.0
    for k in range(len(NODES)):
        weight = np.exp(terms[k] - top)
        mass, first, second = (
            mass + weight,
            first + weight * NODES[k],
            second + weight * NODES[k] ** 2,
        )
    first, second = first / mass, second / mass
    bend = ((second - first**2) / precision - variance) * firmness**2
    return (
        top + np.log(mass * spread * np.sqrt(firmness)),
        (offset + spread * first) * firmness,
        bend,
    )


@numba.njit(fastmath=True)
def value_loop(law, fresh, first, level_sd, known, value, shape, floor):
    """The filter without any derivative, so a loop that gave the gradient too would be slower."""
    decay, sd, chance, shift_mean, shift_sd, burst_sd, fast_decay, fast_sd = law
    decays = np.array([1.0, decay, fast_decay])
    # By the case left and the case entered.
    chances, pushes, noises = np.empty((2, 2)), np.zeros((2, 2, 3)), np.zeros((2, 2, 3))
    for old in range(2):
        onward = chance + old * (1 - chance) * (1 - _LEAK)
        for new in range(2):
            shifts = new * chance / onward
            chances[old, new], pushes[old, new, 1] = (
                onward if new else 1 - onward,
                shifts * shift_mean,
            )
            noises[old, new, 1] = sd**2 * (1 - decay**2)
            noises[old, new, 1] += shifts * (shift_sd**2 + (1 - shifts) * shift_mean**2)
            noises[old, new, 2] = fast_sd**2 * (1 - fast_decay**2)
    weights, means, covs = np.ones((2, 2)), np.zeros((2, 2, 3)), np.zeros((2, 2, 3, 3))
    terms, logs, link, total = np.empty(len(NODES)), np.empty(2), np.empty(3), 0.0
    for t in range(len(value)):
        now, past = t % 2, 1 - t % 2
        for new in range(2):
            mean, cov = means[now, new], covs[now, new]
            mean[:], cov[:] = 0.0, 0.0
            if first[t]:
                weight, mean[1] = chances[0, new], fresh[0]
                cov[0, 0], cov[1, 1], cov[2, 2] = level_sd[t] ** 2, fresh[1], fast_sd**2
            else:
                weight = weights[past, 0] * chances[0, new] + weights[past, 1] * chances[1, new]
                for old in range(2):
                    share = weights[past, old] * chances[old, new] / weight
                    for i in range(3):
                        link[i] = decays[i] * means[past, old, i] + pushes[old, new, i]
                        mean[i] += share * link[i]
                        cov[i, i] += share * noises[old, new, i]
                        for j in range(i + 1):
                            kept = decays[i] * decays[j] * covs[past, old, i, j]
                            cov[i, j] += share * (kept + link[i] * link[j])
                for i in range(3):
                    for j in range(i + 1):
                        cov[i, j] = cov[j, i] = cov[i, j] - mean[i] * mean[j]
            for i in range(3):
                link[i] = cov[i, 0] + cov[i, 1] + cov[i, 2]
            centre, variance = known[t] + mean.sum(), link.sum() + burst_sd**2
            logs[new], slope, bend = evidence(centre, variance, value[t], shape[t], floor[t], terms)
            weights[now, new] = weight
            for i in range(3):
                mean[i] += link[i] * slope
                for j in range(i + 1):
                    cov[i, j] += link[i] * link[j] * bend
        weights[now, 1] *= np.exp(logs[1] - logs[0])
        mass = weights[now, 0] + weights[now, 1]
        weights[now] /= mass
        total += logs[0] + np.log(mass)
    return total


def against_loop(days, target):
    model = jv.TickSV(step=5, diurnal=8)
    ticks, params = model.simulate(PARAMS, per_day=4000, days=days), equations.OPTIONAL | PARAMS
    observed = model._observe(ticks)
    series, params = observed.series, equations.as_measured(params, observed.constants)
    law, first = equations.dynamics(params, 60.0, np), ticks.sessions.grid("1min").start == 0
    level, level_sd = equations.day_level(params, series["history"], series["has_history"], np)
    known = level + equations.calendar(params, series, np) - series["log_local"]
    columns = (level_sd, known, series["value"], series["shape"], series["floor"])
    constant = series["constant"].sum()

    def theirs():
        return [value_loop(tuple(law), law.fresh_factor, first, *columns) + constant]

    task = f"TickSV value and gradient, {days} x 390 minutes"
    return gradient_row(
        task, *likelihood(model, PARAMS, ticks), theirs, target, "numba, value only"
    )


def run() -> list[Row]:
    return [against_loop(1, 0.5), against_loop(256, 1.0)]
