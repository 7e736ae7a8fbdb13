"""The figures of docs/live.md: `python scripts/live.py [replay] [batch] [risk] [kills]`.

Keep the machine otherwise idle for the first two, which are timings.
"""

import io
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import real_data
from scipy.special import xlogy
from scipy.stats import chi2

import jaxvol as jv

RISK = 0.01
RISK_SETS = ("index_sp_nq_1min_2023_2025", "gold_xauusd_1min_2024", "crypto_btc_eth_1min_2018h1")


def january_and_after():
    ticks = real_data.ticks("IBM 2024")
    fit = jv.estimate(ticks.select(end="2024-01-31"))
    return ticks, fit, ticks.to_frame()[len(fit.data) :]


def timed(work, *arguments):
    start = time.perf_counter()
    result = work(*arguments)
    return time.perf_counter() - start, result


def by_minute(rows):
    return [own for _, own in rows.groupby(rows["time"].dt.ceil("min"))]


def resident():
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 2**20


def replay():
    """IBM from February on, at January's parameters."""
    ticks, fit, later = january_and_after()
    (cold, _), (warm, live) = timed(fit.live), timed(fit.live)
    print(f"live() after a month: {cold:.1f} s with compiling, {warm:.1f} s without")
    compiled, seconds, minutes, memory = [], 0.0, [], []
    jax.monitoring.register_event_duration_secs_listener(
        lambda name, *_, **__: compiled.append(name)
    )
    for at in range(0, len(later), 1000):
        spent, rows = timed(live.update, later[at : at + 1000])
        seconds += spent
        minutes.append((rows.index.asi8.copy(), rows.to_numpy().copy()))
        memory.append(resident())
    print(f"{len(later) / seconds:,.0f} ticks a second; {len(compiled)} events of compiling")
    print(f"{memory[len(memory) // 10]:.0f} MB after a tenth and {memory[-1]:.0f} MB at the end")
    times, found = map(np.concatenate, zip(*minutes, strict=True))
    whole = fit.apply(ticks).spot_volatility("1min", smoothed=False)
    apart = np.abs(found / whole[np.isin(whole.index.asi8, times)].to_numpy() - 1)
    print(f"{len(found):,} minutes, at most {apart.max():.1e} from the whole sample's")
    live = fit.live()
    spent = 1000 * np.array([timed(live.update, rows)[0] for rows in by_minute(later[:120_000])])
    print(f"A minute closes in {np.median(spent):.1f} ms; 99% in {np.quantile(spent, 0.99):.1f} ms")


def batch(assets=500):
    """Assets that are IBM on different days, with a tick a second."""
    ticks, fit, _ = january_and_after()
    prices = [ticks.price[a:b] for a, b in zip(ticks.offsets, ticks.offsets[1:], strict=False)]
    prices = [each for each in prices if len(each) == len(prices[0])]
    first, second = (
        ticks.select(str(day), str(day)).to_frame() for day in ticks.sessions.dates[:2]
    )
    fits = {}
    for k in range(assets):
        own = jv.Ticks.from_frame(first.assign(price=prices[k % len(prices)]), session="XNYS")
        fits[f"S{k}"] = fit.apply(own) if k < 10 else fits[f"S{k % 10}"]
    live, rows = jv.Batch(fits).live(), second[: 60 * 60]
    frames = [
        rows.assign(symbol=name, price=prices[k % len(prices)][: len(rows)])
        for k, name in enumerate(fits)
    ]
    ticks = pd.concat(frames).sort_values("time", kind="stable")
    spent = 1000 * np.array([timed(live.update, own)[0] for own in by_minute(ticks)])
    print(f"{assets} assets close a minute in {np.median(spent):.0f} ms; at most {spent.max():.0f}")


def log_likelihood(hits, trials, chance=None):
    chance = hits / max(trials, 1) if chance is None else chance
    return xlogy(hits, chance) + xlogy(trials - hits, 1 - chance)


def backtest(exceeded):
    """Return the p-values of Kupiec's test of the rate and Christoffersen's of independence."""
    counts = exceeded.sum(), len(exceeded)
    rate = log_likelihood(*counts) - log_likelihood(*counts, RISK)
    groups = [exceeded[1:][exceeded[:-1] == was] for was in (False, True)]
    apart = sum(log_likelihood(group.sum(), len(group)) for group in groups)
    return chi2.sf(
        2 * np.array([rate, apart - log_likelihood(exceeded[1:].sum(), len(exceeded) - 1)]), 1
    )


def returns_over(ticks, grid):
    """Return each interval's change of the log price, or NaN without a tick in and before it."""
    edges = ticks.sessions.open[grid.span] + np.rint(np.stack(grid[1:]) * 1e9).astype(np.int64)
    before, after = np.searchsorted(ticks.time, edges, "right") - 1
    is_known = (after > before) & (before >= ticks.offsets[grid.span])
    return np.where(is_known, np.log(ticks.price[after] / ticks.price[before]), np.nan)


def risk():
    """Five-minute value at risk in the second half, at the first half's parameters."""
    for name in RISK_SETS:
        for symbol, ticks in real_data.panel(name).items():
            dates = ticks.sessions.dates
            fit = jv.estimate(ticks.select(end=str(dates[len(dates) // 2 - 1])))
            losses = -returns_over(ticks, ticks.sessions.grid("5min"))
            table = fit.apply(ticks).rolling_forecast(risk=RISK).assign(loss=losses)
            table = table[len(fit.data.sessions.grid("5min").span) :].dropna()
            exceeded = (table["loss"] > table["value_at_risk"]).to_numpy()
            shortfall = (table["loss"] / table["expected_shortfall"])[exceeded].mean()
            kupiec, christoffersen = backtest(exceeded)
            print(
                f"{symbol}: {len(table):,} returns, {exceeded.mean():.2%} beyond; "
                f"Kupiec {kupiec:.2g}, Christoffersen {christoffersen:.2g}; "
                f"loss over shortfall {shortfall:.2f}",
                flush=True,
            )


def kills(rounds=12):
    """Kill `jaxvol watch` at random moments while its file grows, and compare what it printed."""
    _, fit, later = january_and_after()
    rows, rng = later[:100_000], np.random.default_rng(0)
    text, expected = rows.to_csv(index=False).encode(), fit.live().update(rows)
    with tempfile.TemporaryDirectory() as name:
        saved, ticks, out = (Path(name, each) for each in ("fit", "ticks.csv", "out.csv"))
        fit.save(saved)
        command = [sys.executable, "-m", "jaxvol", "watch", saved, ticks]
        with ticks.open("wb", 0) as feed, out.open("ab") as printed:
            for share in np.array_split(np.frombuffer(text, np.uint8), rounds):
                size, pieces = out.stat().st_size, np.array_split(share, 100)
                process, last = subprocess.Popen(command, stdout=printed), rng.integers(30, 100)
                while out.stat().st_size == size:
                    time.sleep(0.05)
                for k, piece in enumerate(pieces):
                    feed.write(piece.tobytes())
                    time.sleep(rng.uniform(0, 0.08))
                    if k == last:
                        process.kill()
                process.wait()
            subprocess.run([*command, "--no-follow"], stdout=printed, check=True)
        table = pd.read_csv(io.BytesIO(out.read_bytes())).query("time != 'time'")
    distinct = table.drop_duplicates()
    assert np.allclose(distinct[expected.columns].astype(float), expected, rtol=1e-9)
    print(
        f"{rounds} kills: all {len(expected)} minutes, {len(table) - len(distinct)} of them twice"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", jv.JaxvolWarning)
    parts = {part.__name__: part for part in (replay, batch, risk, kills)}
    for asked in sys.argv[1:] or parts:
        parts[asked]()
