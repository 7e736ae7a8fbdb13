"""TickSV: a year of IBM against reading it with pandas, and the gradient against a numba loop.

`python -m scripts.benchmarks.tick_sv` prints the time of that year's bands, and the peak memory.
"""

import resource
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numba
import numpy as np
import pandas as pd
import pyarrow
import pyarrow.csv

import jaxvol as jv
from jaxvol.models.tick_sv.states.filtering import fresh_factor
from scripts import real_data
from scripts.benchmarks.timing import Row, gradient_row, likelihood, side_by_side, timed

NODES, MASSES = np.polynomial.hermite_e.hermegauss(5)
LOG_WEIGHTS = np.log(MASSES / MASSES.sum()) + NODES**2 / 2
PARAMS = {"mu": -19.0, "persistence": 0.7, "day_sd": 0.3, "kappa": 5e-4, "factor_sd": 0.4}
PARAMS |= {"shift_rate": 4e-5, "shift_mean": 0.5, "shift_sd": 0.7, "burst_sd": 0.25}
PARAMS |= {f"diurnal{k}": 0.3 / k for k in range(1, 9)}


def fit(ticks):
    """Fit a copy, so that nothing remembered from an earlier fit of these ticks is used."""
    return jv.estimate(replace(ticks)).std_errors


@numba.njit(fastmath=True)
def evidence(mean, variance, value, shape, floor, terms):
    """Return a minute's log density, and its first two derivatives by the mean."""
    prior, seen, firmness = np.exp(mean), max(value - floor, 0.0), 1 / variance
    pull = variance * shape * ((prior + seen) / (prior + seen + 2 * floor)) ** 2
    guess = (prior + pull * seen) / (1 + pull)
    share, excess = guess / (guess + floor), value / (guess + floor) - 1
    precision = firmness + shape * share**2 * (1 + max(excess, 0.0))
    offset = np.log(guess) - mean
    offset += (shape * share * excess - offset * firmness) / precision
    spread, top = 1 / np.sqrt(precision), -1e300
    for k in range(5):
        at = offset + spread * NODES[k]
        total = np.exp(mean + at) + floor
        terms[k] = LOG_WEIGHTS[k] - at * at * firmness / 2 - shape * (np.log(total) + value / total)
        top = max(top, terms[k])
    mass = first = second = 0.0
    for k in range(5):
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
    decay, sd, chance, shift_mean, shift_sd, burst_sd = law
    moves = np.empty((2, 2, 3))  # By the case left and the case entered: chance, push and noise.
    for old in range(2):
        onward = chance + old * (1 - chance) * 0.95
        for new in range(2):
            shifts = new * chance / onward
            noise = sd**2 * (1 - decay**2) + shifts * (shift_sd**2 + (1 - shifts) * shift_mean**2)
            moves[old, new] = (onward if new else 1 - onward), shifts * shift_mean, noise
    past, now, terms, logs, total = np.ones((2, 6)), np.ones((2, 6)), np.empty(5), np.empty(2), 0.0
    for t in range(len(value)):
        for new in range(2):
            if first[t]:
                weight, level, factor = moves[0, new, 0], 0.0, fresh[0]
                a, b, c = level_sd[t] ** 2, 0.0, fresh[1]
            else:
                weight = level = factor = a = b = c = 0.0
                for old in range(2):
                    share, own = past[old, 0] * moves[old, new, 0], past[old, 1]
                    moved = decay * past[old, 2] + moves[old, new, 1]
                    weight, level, factor = (
                        weight + share,
                        level + share * own,
                        factor + share * moved,
                    )
                    a += share * (past[old, 3] + own * own)
                    b += share * (decay * past[old, 4] + own * moved)
                    c += share * (decay**2 * past[old, 5] + moves[old, new, 2] + moved * moved)
                level, factor = level / weight, factor / weight
                a, b, c = a / weight - level**2, b / weight - level * factor, c / weight - factor**2
            mean, variance = known[t] + level + factor, a + 2 * b + c + burst_sd**2
            logs[new], slope, bend = evidence(mean, variance, value[t], shape[t], floor[t], terms)
            u, v = a + b, b + c
            now[new, 0], now[new, 1], now[new, 2] = weight, level + u * slope, factor + v * slope
            now[new, 3], now[new, 4], now[new, 5] = (
                a + u * u * bend,
                b + u * v * bend,
                c + v * v * bend,
            )
        now[1, 0] *= np.exp(logs[1] - logs[0])
        mass = now[0, 0] + now[1, 0]
        now[0, 0], now[1, 0], total = (
            now[0, 0] / mass,
            now[1, 0] / mass,
            total + logs[0] + np.log(mass),
        )
        past, now = now, past
    return total


def against_loop(days, target):
    model = jv.TickSV(step=5, diurnal=8)
    ticks = model.simulate(PARAMS, 4000, days=days)
    series = model._observe(ticks).series
    law, first = model._law(PARAMS, np), ticks.sessions.grid("1min").start == 0
    known, level_sd = model._known(PARAMS, series)
    columns = (
        level_sd,
        known - series["log_local"],
        series["value"],
        series["shape"],
        series["floor"],
    )
    constant = series["constant"].sum()

    def theirs():
        return [value_loop(tuple(law), fresh_factor(law), first, *columns) + constant]

    task = f"TickSV value and gradient, {days} x 390 minutes"
    return gradient_row(
        task, *likelihood(model, PARAMS, ticks), theirs, target, "numba, value only"
    )


def run() -> list[Row]:
    ticks = real_data.ticks("IBM 2024")
    with tempfile.TemporaryDirectory() as folder:
        path, time = Path(folder) / "ticks.csv", ticks.to_frame()["time"].dt.tz_localize(None)
        table = pyarrow.table({"time": time.dt.as_unit("s"), "price": ticks.price.round(2)})
        pyarrow.csv.write_csv(table, path)
        read = partial(pd.read_csv, path, parse_dates=["time"])
        cold, warm, theirs = side_by_side(lambda: fit(ticks), read, 1)
    task = f"TickSV fit, {len(ticks):,} ticks in 252 days"
    tenth = ticks.select(end=str(ticks.sessions.dates[24]))
    small = timed(lambda: fit(tenth), 3)[1]
    return [
        Row(task, cold, warm, "`pandas.read_csv` of them", theirs, 1 / 3),
        Row(task, float("nan"), warm, "11 times 25 days", 11 * small, 1),
        against_loop(1, 0.5),
        against_loop(256, 1.0),
    ]


if __name__ == "__main__":
    year = jv.estimate(real_data.ticks("IBM 2024"))
    print(f"Five-minute bands take {timed(year.spot_volatility, 1)[1]:.1f} s")
    year.spot_volatility("1min")
    print(f"Peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GiB")
