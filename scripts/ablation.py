"""What each part of TickSV buys: the table of docs/tick-sv-method.md.

    python scripts/ablation.py [PART ...] [--days 44] [--seeds 1 2]

Each part is switched off in turn, and scored where it matters. A simulated market gives the root
mean square of estimate / truth - 1 for five-minute volatility, and the coverage of 90% bands. A
real asset gives the league's QLIKE, and an accident the five minutes furthest from the clean run.
"""

import argparse
import warnings
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from unittest.mock import patch

import accidents
import hard_markets
import numpy as np
import pandas as pd
import real_data

import jaxvol as jv
from jaxvol.kernels.programs import Program
from jaxvol.models.tick_sv import base, results
from jaxvol.models.tick_sv.binning import gradual, preaveraging
from jaxvol.models.tick_sv.calibrating import calibrate, noise, proxies
from jaxvol.models.tick_sv.calibration import ACTIVITY, RANGE, SQUARES, VOLUME
from jaxvol.models.tick_sv.measuring import proxies as tracked, table

MARKETS = hard_markets.MARKETS | {"steady": jv.simulate.li_nolte}
LIQUID, THIN = "us_liquid_1min_2025", "us_stocks_1min_2024"
CRYPTO, GOLD = "crypto_btc_eth_1min_2018h1", "gold_xauusd_1min_2024"
panel = cache(real_data.panel)


def simulated(name, options):
    markets = (MARKETS[name](options.days, seed=seed) for seed in options.seeds)
    found = pd.DataFrame(map(hard_markets.score, markets)).mean()
    return (
        f"error {found['error'] ** 0.5:.3f}, spot {found['spot']:.0%}, daily {found['daily']:.0%}"
    )


def real(name, options):
    table = jv.forecast.compare({"TickSV": jv.TickSV()}, next(iter(panel(name).values())))
    return f"QLIKE {table['qlike']['TickSV']:.3f}"


def thin_total(symbol, options):
    ticks = panel(THIN)[symbol]
    realized = jv.realized_measures(ticks, every="30min", subsample=6, measures="rv")["rv"].sum()
    return f"total / RV {jv.estimate(ticks).integrated_variance()['variance'].sum() / realized:.2f}"


def accident(name, options):
    ticks = panel(LIQUID)["AMZN"]
    frame, date = ticks.to_frame(), ticks.sessions.dates[20]
    first = jv.estimate(ticks.select(end=str(date - 1)))
    is_after = (frame["time"].dt.tz_localize(None) >= date).to_numpy()
    broken = accidents.OF_BARS[name](frame, is_after, np.random.default_rng(options.seeds))
    clean, found = (first.apply(accidents.read(x)).rolling_forecast() for x in (frame, broken))
    return f"factor {np.exp(np.log(found['volatility'] / clean['volatility']).abs().max()):.2f}"


def without_proxies(*names):
    describe = proxies.describe
    return patch.object(
        proxies, "describe", lambda name, *rest: None if name in names else describe(name, *rest)
    )


def calibrated(change):
    """Change each calibration once it is learnt."""

    def changed(*arguments):
        calibration, binned = calibrate.calibrate(*arguments)
        return change(calibration), binned

    return patch.object(base, "calibrate", changed)


def having(**fields):
    return calibrated(partial(replace, **fields))


@contextmanager
def recompiled(module, **values):
    """Change a module's names, and trace the table's update anew."""
    programs = {
        "_program": Program(partial(table._update), None),
        "_returns_program": Program(partial(table._of_returns), None),
    }
    with patch.multiple(module, **values), patch.multiple(table, **programs):
        yield


def unbounded():
    never = {"_TEST_THRESHOLD": np.inf, "_SURE": -1}
    return recompiled(tracked, _plausibility=lambda *_: 1.0, **never)


def unshared():
    blend = table._blend
    return recompiled(table, _blend=lambda *x: (found := blend(*x))._replace(bias=0 * found.bias))


PARTS = {
    "squares": (lambda: without_proxies(SQUARES), simulated, "transient impact, even trading"),
    "range": (lambda: without_proxies(RANGE), simulated, "news_and_bounce OHLC"),
    "counts": (lambda: without_proxies(*ACTIVITY), simulated, "large tick"),
    "volume": (lambda: without_proxies(VOLUME), real, CRYPTO),
    "plausibility and breaks": (unbounded, accident, "size times 20 to 100"),
    "proportional noise": (
        lambda: patch.object(noise, "_slope", lambda *_: 0.0),
        simulated,
        "steady",
    ),
    "gradual jumps": (
        lambda: patch.object(gradual, "find", lambda *_, **__: False),
        simulated,
        "gradual jumps",
    ),
    "centred windows": (
        lambda: patch.object(preaveraging, "centred", lambda sums, *_: sums),
        real,
        "IBM 1999",
    ),
    "sharp times": (lambda: having(pattern=(0.0,)), real, GOLD),
    "sticky prices": (lambda: recompiled(table, _STICKY_FLOOR=0.0), real, CRYPTO),
    "quiet gaps": (lambda: having(quiet=1.0), thin_total, "NVR"),
    "small jumps": (
        lambda: patch.object(results.TickSVResult, "_suspect", lambda *_: 0.0),
        simulated,
        "small jumps",
    ),
    "shared bias": (unshared, simulated, "large tick"),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--days", type=int, default=44)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2])
    options = parser.parse_args()
    warnings.simplefilter("ignore", jv.JaxvolWarning)
    for part in options.parts:
        switched_off, score, where = PARTS[part]
        whole = score(where, options)
        with switched_off():
            print(f"{part} | {where} | {whole} | {score(where, options)}", flush=True)
