"""Accidents of real feeds, put into clean data: how far do `fit`, `apply` and `live` stray?

    python scripts/accidents.py [SYMBOL ...]

Each accident begins at a random row of the 21st day of a liquid stock's bars, or is there from the
next open on. Cells are volatility with the accident over that without: on its day, on the worst of
the later days, and in the worst five minutes. The tests do the same to made-up bars and ticks.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import jaxvol as jv

PRICES = ["price", "open", "high", "low"]


def sizes_times(low, high):
    """Return the accident that multiplies the sizes by a factor between two."""

    def accident(frame, is_after, rng):
        factor = np.exp(rng.uniform(np.log(low), np.log(high)))
        return frame.assign(size=frame["size"] * np.where(is_after, factor, 1.0))

    return accident


def no_sizes(frame, is_after, rng):
    return frame.assign(size=frame["size"].mask(is_after, 0.0))


def cumulative_sizes(frame, is_after, rng):
    totals = frame["size"].groupby(frame["time"].dt.date).cumsum()
    return frame.assign(size=frame["size"].mask(is_after, totals))


def auction(frame, is_after, rng):
    """One reading as large as a day's volume, or up to ten days'."""
    is_own = np.arange(len(frame)) == is_after.argmax()
    daily = frame["size"].sum() / frame["time"].dt.date.nunique()
    return frame.assign(size=frame["size"].mask(is_own, daily * rng.uniform(1, 10)))


def bad_high(frame, is_after, rng):
    is_own = np.arange(len(frame)) == is_after.argmax()
    factor = 1 + np.exp(rng.uniform(np.log(0.03), np.log(100)))
    return frame.assign(high=frame["high"].mask(is_own, frame["high"] * factor))


OF_SIZES = {
    "size times 20 to 100": sizes_times(20, 100),
    "size over 20 to 200": sizes_times(1 / 200, 1 / 20),
    "a split of 4 to 10": sizes_times(4, 10),
    "no sizes": no_sizes,
    "cumulative sizes": cumulative_sizes,
    "an auction": auction,
}
OF_BARS = OF_SIZES | {"a bad high": bad_high}


def halted(frame, date):
    """Fill a day with flat bars at the last price before it."""
    is_own = frame["time"].dt.date == date
    last = frame["price"].iloc[is_own.argmax() - 1]
    return frame.assign(
        **{x: frame[x].mask(is_own, last) for x in PRICES}, size=frame["size"] * ~is_own
    )


def read(frame):
    stamp = {"bar_stamp": "end"} if "high" in frame else {}
    return jv.Ticks.from_frame(frame, session="XNYS", **stamp)


def five_minutes(minutes):
    return np.sqrt((minutes["volatility"] ** 2).groupby(minutes.index.floor("5min")).mean())


def volatilities(frame, first):
    """Return what each way gives of each five minutes after a first fit's days."""
    ticks, live = read(frame), first.live()
    later = frame[frame["time"] > live.time.ceil("D")]
    minutes = pd.concat([live.update(later), live.advance(later["time"].iloc[-1].ceil("D"))])
    found = {
        "fit": jv.estimate(ticks).spot_volatility()["volatility"],
        "apply": first.apply(ticks).rolling_forecast()["volatility"],
        "live": five_minutes(minutes),
    }
    return pd.DataFrame(found).loc[found["live"].index]


def strays(found, clean, date):
    """Return the ratios furthest from 1: of the accident's day, a later day, and five minutes."""

    def furthest(ratios):
        return ratios.apply(lambda column: column.iloc[np.log(column).abs().argmax()])

    days = [np.sqrt((x**2).groupby(x.index.date).mean()) for x in (found, clean)]
    daily = days[0] / days[1]
    rows = daily.loc[date], furthest(daily[daily.index > date]), furthest(found / clean)
    return pd.DataFrame(rows, ["that day", "later days", "five minutes"])


def study(ticks, rng, day=20):
    frame, date = ticks.to_frame(), ticks.sessions.index[day].date()
    first = jv.estimate(ticks.select(end=str(ticks.sessions.dates[day - 1])))
    clean, rows = volatilities(frame, first), {}
    for name, accident in OF_BARS.items():
        own = np.flatnonzero(frame["time"].dt.date == date)
        start = rng.choice(own) if rng.random() < 0.5 else own[0]
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", jv.DataWarning)
            found = volatilities(accident(frame, np.arange(len(frame)) >= start, rng), first)
        rows[name] = strays(found, clean, date).T.stack()
        rows[name]["warnings", ""] = sum(str(date) in str(each.message) for each in said)
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    import real_data

    panel = real_data.panel("us_liquid_1min_2025")
    for seed, symbol in enumerate(sys.argv[1:] or ["AAPL", "AMZN", "MSFT"]):
        table = study(panel[symbol], np.random.default_rng(seed))
        print(symbol, table.round(2).to_string(), sep="\n", flush=True)
