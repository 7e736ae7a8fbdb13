"""What a user would do instead of TickSV: moving averages, and simple five-minute forecasts."""

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.signal import lfilter

from jaxvol.forecast.intraday.outcomes import Outcomes

LIVES = (3, 20, 150, 1500)
# A light penalty keeps the regression sound on five days, and is nothing on twenty.
RIDGE = 10.0
INPUTS = {
    "absolute": ["absolute"],
    "downside": ["absolute", "downside"],
    "range": ["range"],
    "all inputs": ["absolute", "downside", "range"],
}
# Half-lives, and half-widths of windows, in five-minute intervals.
REACHES = (0.2, 0.35, 0.5, 0.7, 1, 1.5, 2, 3, 4, 6, 9, 12, 18, 24, 39, 78, 156, 390, 780)


def window(values, reach):
    """Return the plain mean of the intervals on both sides."""
    return values.rolling(1 + 2 * int(reach), center=True, min_periods=1).mean()


def ewma(values, reach):
    """Return the exponential mean of each interval and those before it."""
    return values.ewm(halflife=reach).mean()


def two_sided_ewma(values, reach):
    """Return the exponential mean of the intervals on both sides."""
    decay = 0.5 ** (1 / reach)

    def sums(x):
        return lfilter([1], [1, -decay], x) + lfilter([1], [1, -decay], x[::-1])[::-1] - x

    return pd.Series(sums(values.to_numpy()) / sums(np.ones(len(values))), values.index)


def smoothed(volatility, smoother):
    """Yield the settings and the volatility of each way to smooth five-minute estimates.

    With `curve`, the variances are smoothed relative to the sample's mean at their time of day.
    """
    variance = volatility**2
    by_time = variance.groupby(variance.index.time).transform("mean")
    for has_curve, curve in ((False, 1.0), (True, by_time)):
        for reach in REACHES:
            settings = {"minutes": 5 * reach, "curve": has_curve}
            yield settings, np.sqrt(smoother(variance / curve, reach) * curve)


def qlike(target, forecast):
    """Return QLIKE up to a term in the target alone, so that a zero target is allowed."""
    return np.log(forecast) + target / forecast


def minute_table(ticks):
    """Return each open minute's return and measures, NaN before a span's first tick or after."""
    sessions = ticks.sessions
    span, start, end = sessions.grid("1min")
    edges = sessions.open[span] + np.rint(np.stack([start, end]) * 1e9).astype(np.int64)
    before, after = np.searchsorted(ticks.time, edges, "right") - 1
    first, last = ticks.offsets[span], ticks.offsets[span + 1] - 1
    watched = (after >= first) & (edges[0] < ticks.time[last])
    logs = np.log(ticks.price)
    before, after = np.clip(before, first, last), np.clip(after, first, last)
    returns = logs[after] - logs[before]
    high, low = (np.log(ticks.extra.get(name, ticks.price)) for name in ("high", "low"))
    traded = after > before
    ranges = np.zeros(len(span))
    cuts = np.c_[before[traded] + 1, after[traded] + 1].ravel()
    top, bottom = (
        extreme.reduceat(np.r_[x, 0], cuts)[::2]
        for extreme, x in ((np.maximum, high), (np.minimum, low))
    )
    ranges[traded] = top - bottom
    measures = {"return": returns, "absolute": np.abs(returns), "range": ranges}
    measures["downside"] = np.maximum(-returns, 0)
    table = pd.DataFrame(measures, sessions.stamps(span, start))
    table.loc[~watched] = np.nan
    interval = np.cumsum(start % 300 == 0) - 1
    return table.assign(day=sessions.day[span], interval=interval, clock=table.index.time)


class Rivals:
    """Forecasts of one asset's five minutes, whose parameters come from the first half."""

    def __init__(self, ticks):
        self.minutes, self.split = minute_table(ticks), len(ticks.sessions.dates) // 2
        self.outcomes = Outcomes.of(ticks, "5min", "1min", self.split)
        self.opens = self.outcomes.firsts
        self.curve = self.summed(self.by_time(self.minutes["return"] ** 2))

    def summed(self, values):
        return np.add.reduceat(np.nan_to_num(np.asarray(values)), self.opens)

    def by_time(self, values):
        """Return the first half's mean at each minute's time of day."""
        early = self.minutes["day"] < self.split
        means = values[early].groupby(self.minutes["clock"][early]).mean()
        # A short sample cannot tell one minute from the next, so it pools them.
        means = means.rolling(1 + 2 * (50 // self.split), center=True, min_periods=1).mean()
        found = self.minutes["clock"].map(means).fillna(means.mean())
        return np.maximum(found.to_numpy(float), means.mean() / 50)

    def average(self, values, life):
        """Return the exponential average of the minutes before each interval."""
        return values.ewm(alpha=1 / life, ignore_na=True).mean().shift().fillna(1).iloc[self.opens]

    def regression(self, inputs):
        """A Gamma regression with a log link on averages of measures over their diurnal means."""
        columns = [np.ones(len(self.curve)), np.log(self.curve)]
        for name in inputs:
            relative = self.minutes[name] / self.by_time(self.minutes[name])
            columns += [np.log(self.average(relative, life) + 0.02) for life in LIVES]
        design = np.column_stack(columns)
        x, y = design[self.outcomes.is_fitted], self.outcomes.variance[self.outcomes.is_fitted]
        start = np.r_[0.0, 1.0, np.zeros(x.shape[1] - 2)]
        penalty = RIDGE * np.diag(np.arange(len(start)) > 0)

        def loss(slopes):
            excess, away = y * np.exp(-x @ slopes), slopes - start
            value = np.sum(x @ slopes + excess) + away @ penalty @ away / 2
            return value, (1 - excess) @ x + penalty @ away

        def hessian(slopes):
            return x.T * (y * np.exp(-x @ slopes)) @ x + penalty

        slopes = minimize(loss, start, jac=True, hess=hessian, method="trust-exact").x
        return np.exp(design @ slopes)

    def component_garch(self):
        """Engle and Sokalska's product of a daily forecast, a diurnal curve and a GARCH(1, 1)."""
        squares, day = self.minutes["return"] ** 2, self.minutes["day"]
        realized = squares.groupby(day).mean()
        daily = realized.ewm(alpha=0.3).mean().shift().bfill().to_numpy()[day]
        known = daily * self.by_time(squares / daily)
        news = (squares / known).fillna(1).to_numpy()
        early, ahead = (day < self.split).to_numpy(), np.arange(len(day))
        ahead = ahead - self.opens[self.minutes["interval"]]

        def path(point, news):
            persistence, share = 1 / (1 + np.exp(-point))
            alpha, beta = persistence * share, persistence * (1 - share)
            return 1 + lfilter([0, alpha], [1, -beta], news - 1), persistence

        def loss(point):
            return qlike(news[early], path(point, news[early])[0]).mean()

        best = minimize(loss, [3.5, -2.5], method="Nelder-Mead", options={"xatol": 0.02}).x
        factor, persistence = path(best, news)
        origin = factor[self.opens][self.minutes["interval"]]
        return self.summed(known * (1 + persistence**ahead * (origin - 1)))

    def forecasts(self):
        found = {
            f"regression, {name}": self.regression(inputs)
            for name, inputs in INPUTS.items()
            if "range" not in inputs or self.minutes["range"].any()
        }
        found["component GARCH"] = self.component_garch()
        return {name: pd.Series(each, self.outcomes.index) for name, each in found.items()}
