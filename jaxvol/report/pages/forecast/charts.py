"""The charts of the forecast's page: the fan ahead, and the record of the value at risk."""

import numpy as np
import pandas as pd

from jaxvol.forecast.pooled.results import PooledHARFit
from jaxvol.report.layout.page import BLUE, GREY, ORANGE, RED, Chart, Json
from jaxvol.report.layout.traces import ONLY_TEXT, axis, band, hover, series, steps
from jaxvol.report.pages.forecast.outlook import LEVEL, RISK, Outlook

# The fan opens on a quarter of a year, or on three times its own length if that is more.
_RECENT_DAYS, _PAST_TO_AHEAD = 63, 3
_PERCENT = "%{y:.1f}%"


def fan_chart(outlook: Outlook) -> Chart:
    """Draw the volatility so far, and that expected up to each day ahead; of many, the median."""
    past, ahead, own = _so_far(outlook), outlook.percent(), _own_forecast(outlook)
    times = [*_named(past.index), *(f"day +{days}" for days in own.index)]
    last, hours = len(past) - 1, "close to close" if outlook.is_whole_day else "while open"
    line = series(past.reset_index(drop=True), f"realized, {hours}", "lines", GREY)
    traces: list[Json] = [line | hover(_PERCENT, "realized")]
    if ahead is not None:
        ahead = ahead.groupby("horizon").median().rename(index=lambda days: last + days)
        held = steps(ahead[["lower", "upper"]], np.zeros(len(ahead), int))
        fan = [piece.set_axis(piece.index + last + 1) for piece in held]
        line = series(ahead["volatility"], "forecast, close to close", "lines+markers", BLUE)
        label = f"%{{text}}: <b>{_PERCENT}</b>, %{{customdata[0]:.1f}} to %{{customdata[1]:.1f}}"
        line |= {"customdata": ahead[["lower", "upper"]].to_numpy()}
        traces += [line | {"hovertemplate": label + ONLY_TEXT}, band(fan, f"its {LEVEL:.0%} band")]
    if ahead is None or not outlook.is_whole_day:
        line = series(own.set_axis(own.index + last), f"forecast, {hours}", "lines+markers", ORANGE)
        traces.append(line | hover(_PERCENT, hours))
    shown = max(_RECENT_DAYS, _PAST_TO_AHEAD * len(own))
    layout: dict[str, Json] = {
        "xaxis": {"range": [max(last - shown, 0) - 0.5, len(times) - 0.5]},
        "yaxis": axis("% a year"),
    }
    whose = "The median asset's volatility" if outlook.is_panel else "Volatility"
    return Chart(f"{whose} so far, and from now to each day ahead", traces, layout, times)


def exceedance_chart(outlook: Outlook, record: pd.DataFrame) -> Chart:
    """Draw one asset's returns against the value at risk of the evening before."""
    labels = outlook.pasts[0].asset.days.index
    days = labels[labels.get_indexer(record.index) + 1]
    table = 100 * outlook.unit * record.reset_index(drop=True)
    returns, limit = table["return"], -table["value_at_risk"]
    beyond, value = returns < limit, "%{y:.2f}%"
    traces: list[Json] = [
        series(returns[~beyond], "return", "markers", GREY, 3) | hover(value, "return"),
        series(limit, f"{RISK:.0%} value at risk", "lines", BLUE) | hover(value, "limit"),
        series(returns[beyond], "exceedance", "markers", RED, 7) | hover(value, "exceedance"),
    ]
    title = "Each day's return, and its value at risk"
    return Chart(title, traces, {"yaxis": axis("%")}, _named(days))


def panel_exceedance_chart(outlook: Outlook, record: pd.DataFrame) -> Chart:
    """Draw how many assets fell beyond their value at risk on each day."""
    labels = dict(zip(outlook.forecast.index.unique("asset"), outlook.pasts, strict=True))
    hits = []
    for name, own in record.groupby("asset", sort=False, observed=True):
        days = labels[name].asset.days.index
        following = days[days.get_indexer(own.index.get_level_values("origin")) + 1]
        hits.append((-own["return"] > own["value_at_risk"]).set_axis(following))
    counts = pd.concat(hits).groupby(level=0).sum()
    numbered = counts.reset_index(drop=True)
    dots = series(numbered[numbered > 0], "", "markers", RED, 5) | hover("%{y}", "exceedances")
    title = "Assets that fell beyond their value at risk, by day"
    return Chart(title, [dots], {"yaxis": axis("assets")}, _named(counts.index))


def _so_far(outlook: Outlook) -> pd.Series:
    """Return by day the volatility of what the model forecasts, as it turned out."""
    fit, each = outlook.fit, []
    for number, past in enumerate(outlook.pasts):
        days = past.asset.days if isinstance(fit, PooledHARFit) else fit.data
        each.append(outlook.annualised(pd.Series(fit.model.outcome(days), days.index), number))
    return pd.concat(each).groupby(level=0).median()


def _own_forecast(outlook: Outlook) -> pd.Series:
    variance = outlook.forecast["variance"]
    if not outlook.is_panel:
        return outlook.annualised(variance)
    assets = enumerate(variance.groupby("asset", sort=False, observed=True))
    each = [outlook.annualised(own, number) for number, (_, own) in assets]
    return pd.concat(each).groupby("horizon").median()


def _named(days: pd.Index) -> list[str]:
    if isinstance(days, pd.DatetimeIndex):
        return days.strftime("%Y-%m-%d").tolist()
    return [f"day {day}" for day in days]
