"""Daily forecasts and value at risk, out of sample on real data.

    python scripts/risk.py dow
    python scripts/risk.py intraday|covariance [SET ...]

`dow` fits PooledHAR to the Dow's stocks before 2014, and tests those that begin before 2005 on the
later days. `intraday` fits TickSV to the first half of a set's days, and tests the second.
`covariance` does that for TickCov's forecasts from close to close.
"""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd
import real_data
from daily_prior import dow

import jaxvol as jv

RISK, WINDOW, TESTED = 0.01, 1000, "2014"
RISKMETRICS = 0.94


def simulated_history(days, horizon):
    """Return the value at risk of filtered historical simulation after each day."""
    deviation = np.sqrt((days["return"] ** 2).ewm(alpha=1 - RISKMETRICS).mean())
    scores = days["return"] / deviation.shift()
    return -deviation * scores.rolling(WINDOW).quantile(RISK) * np.sqrt(horizon)


def on_dow():
    panel = dow()
    old = [name for name, days in panel.items() if days.index[0].year < 2005]
    early = {name: days[days.index < TESTED] for name, days in panel.items()}
    early = {name: days for name, days in early.items() if len(days)}
    for label, columns in {"realized": ["rv", "return"], "closes": ["return"]}.items():
        fit = jv.PooledHAR().fit({name: days[columns] for name, days in early.items()})
        fit = fit.apply({name: days[columns] for name, days in panel.items()})
        for horizon in (1, 5, 22) if label == "realized" else ():
            ours, ratios = fit.rolling_forecast(horizon)["variance"], []
            for name in old:
                rival = jv.forecast.backtest(jv.HAR(log=True), panel[name], horizon=horizon)
                rival = rival[rival["origin"] >= TESTED].set_index("origin")
                both = ours[name][rival.index], rival["forecast"]
                ratios.append(np.divide(*(jv.forecast.qlike(rival["actual"], x) for x in both)))
            print(f"{horizon} days: QLIKE {np.mean(ratios):.3f}, at worst {max(ratios):.3f}")
        for horizon in (1, 10):
            table = fit.rolling_risk_forecast(horizon, RISK).loc[old].query("origin >= @TESTED")
            history = pd.concat({name: simulated_history(panel[name], horizon) for name in old})
            rival = table.assign(value_at_risk=history.reindex(table.index).to_numpy())
            ours, theirs = (
                jv.forecast.evaluate_risk(x, risk=RISK, days=horizon) for x in (table, rival)
            )
            print(
                f"{label}, {horizon} days: exceeded {ours['rate'].mean():.2%} "
                f"({ours['rate'].min():.2%} to {ours['rate'].max():.2%}; "
                f"rival {theirs['rate'].mean():.2%}), "
                f"loss {(ours['quantile_loss'] / theirs['quantile_loss']).mean():.3f}, "
                f"shortfall ratio {ours['shortfall_ratio'].mean():.2f}, "
                f"Kupiec rejects {(ours['kupiec_p_value'] < 0.05).sum()} of {len(old)}"
            )


def halves(name):
    panel = real_data.panel(name)
    dates = np.unique(np.concatenate([ticks.sessions.dates for ticks in panel.values()]))
    return (
        panel,
        {k: x.select(end=str(dates[len(dates) // 2 - 1])) for k, x in panel.items()},
        dates,
    )


def intraday(name):
    """Test the half hours, the stretches to the close from their halfway, and the whole days."""
    panel, early, dates = halves(name)
    batch, hits = (
        jv.estimate(early).apply(panel),
        {"30 min": [], "to the close": [], "next day": []},
    )
    for asset, ticks in panel.items():
        prices, sessions = ticks.to_frame().set_index("time")["price"], ticks.sessions
        starts, closes = sessions.localize(sessions.open), sessions.localize(sessions.close)
        half = pd.Timedelta(minutes=np.ceil(sessions.seconds.max() / 120))
        for label, every in {"30 min": pd.Timedelta("30min"), "to the close": half}.items():
            table = batch[asset].rolling_forecast(every, jumps=True, risk=RISK)
            table = table[(table.index.date >= dates[len(dates) // 2]) & ~table.index.isin(starts)]
            close = closes[closes.searchsorted(table.index, "right")]
            ends = (table.index + every).where(table.index + every < close, close)
            falls = np.log(prices.asof(table.index).to_numpy() / prices.asof(ends).to_numpy())
            hits[label] += list(falls > table["value_at_risk"])
        past = intraday_past(batch[asset])
        hits["next day"] += list(past[past.index >= dates[len(dates) // 2]])
    print(
        name, ", ".join(f"{k} {np.mean(x):.2%} of {len(x):,}" for k, x in hits.items()), flush=True
    )


def intraday_past(fit):
    """Tell whether each day's fall exceeded what `risk_forecast` gave at the close before."""
    from jaxvol.forecast.risk import daily, intraday
    from jaxvol.models.tick_sv.inferring.standing import Asked

    pasts = intraday._pasts_of(fit._diary(), fit.data.sessions)
    try:
        (table,) = daily.rolling(pasts, Asked.of(1, None, RISK, 0.9))
    except jv.DataError:
        return pd.Series([], pd.DatetimeIndex([]))
    return -table["return"] > table["value_at_risk"]


def scores(matrices, returns):
    """Return the mean Gaussian log-likelihood, and the minimum-variance portfolio's volatility."""
    inverses = np.linalg.inv(matrices)
    squares = np.einsum("ti,tij,tj->t", returns, inverses, returns)
    weights = inverses.sum(axis=2) / inverses.sum(axis=(1, 2))[:, None]
    volatility = np.sqrt(252 * np.mean((weights * returns).sum(axis=1) ** 2))
    return -np.mean(squares + np.linalg.slogdet(matrices)[1]) / 2, volatility


def rivals(panel, nights):
    """Yield for each setting the forecasts after each day, of shrunk EWMAs with the nights."""
    count = len(panel)
    for every in ("5min", "15min", "30min"):
        daily = jv.realized_covariance(panel, every=every).to_numpy().reshape(-1, count, count)
        daily = np.nan_to_num(daily) + nights[:, :, None] * nights[:, None, :]
        for life, share in itertools.product((2, 5, 10, 20, 60), (0, 0.1, 0.2, 0.35, 0.5)):
            means = pd.DataFrame(daily.reshape(len(daily), -1)).ewm(halflife=life).mean()
            yield means.to_numpy().reshape(daily.shape) * (1 - share + share * np.eye(count))


def contest(name):
    panel, early, dates = halves(name)
    days = pd.concat({k: jv.realized_measures(x) for k, x in panel.items()}, axis=1)
    nights, rest = (days.xs(x, axis=1, level=1).fillna(0) for x in ("overnight", "open_to_close"))
    tested = np.arange(len(dates) // 2, len(dates))
    returns = (nights + rest).to_numpy()[tested]
    found = np.array([scores(x[tested - 1], returns) for x in rivals(panel, nights.to_numpy())])
    return jv.TickCov().fit(early).apply(panel), returns, (found[:, 0].max(), found[:, 1].min())


def covariance(name):
    fit, returns, best = contest(name)
    count = returns.shape[1]
    ours = fit.rolling_forecast(overnight=True).to_numpy().reshape(-1, count, count)
    for label, (likelihood, volatility) in {
        "TickCov": scores(ours[-len(returns) :], returns),
        "EWMA": best,
    }.items():
        print(f"{name}, {label}: log-likelihood {likelihood:.2f}, volatility {volatility:.2%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["dow", "intraday", "covariance"])
    parser.add_argument("sets", nargs="*", default=["us_liquid_1min_2025", "us_stocks_1min_2024"])
    options = parser.parse_args()
    warnings.simplefilter("ignore", jv.JaxvolWarning)
    if options.study == "dow":
        on_dow()
    for name in options.sets if options.study != "dow" else ():
        {"intraday": intraday, "covariance": covariance}[options.study](name)
