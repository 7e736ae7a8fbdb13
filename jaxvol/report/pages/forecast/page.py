"""The report of `jaxvol forecast`, for one asset or many."""

from collections.abc import Sequence

import pandas as pd

from jaxvol.report.layout.checks import add_checks, checks_card
from jaxvol.report.layout.markup import Link
from jaxvol.report.layout.page import Card, Page
from jaxvol.report.pages.forecast import charts
from jaxvol.report.pages.forecast.outlook import LEVEL, RISK, Outlook, rejected, rounded
from jaxvol.report.pages.forecast.ranking import OUT_OF_SET, Ranking

_WEEK = 5
_RISKS = {
    "volatility": "% a year",
    "value_at_risk": f"{RISK:.0%} value at risk, %",
    "expected_shortfall": "expected shortfall, %",
}
_SCORES = {
    "n": "forecasts",
    "qlike": "QLIKE",
    "mcs_p_value": "p-value",
    "mz_slope": "slope",
    "mz_r2": "R²",
}
_MEANING = (
    "The forecasts run from the last close to a later one, with nights and weekends; holidays "
    f"are not known. The band holds what will be realized with a probability of {LEVEL:.0%}. The "
    f"value at risk is the fall in log price that is exceeded with a probability of {RISK:.0%}, "
    "and the expected shortfall is the mean of such falls."
)


def forecast_report(
    name: str | None,
    about: str,
    outlook: Outlook,
    ranking: Ranking | None,
    notes: Sequence[str],
    warnings: Sequence[str],
) -> bytes:
    """Lay out the forecast, its record and the parameters. `name` is the asset's, if known."""
    risk, checks = outlook.percent(), outlook.checks(warnings)
    cards = [] if risk is None else (_panel_cards if outlook.is_panel else _cards)(outlook, risk)
    if ranking is not None and ranking.is_contest:
        detail = f"{ranking.verdict()} The numbers here are those of {outlook.label}."
        cards.append(Card("The best model", Link(ranking.winner, "#backtest"), detail))
    name = f"{len(outlook.pasts):,} assets" if outlook.is_panel else name
    title = f"Volatility forecast for {name}" if name else "Volatility forecast"
    page = Page(title, outlook.headline(), about, [*cards, checks_card(checks)], warnings)

    page.heading("The days ahead")
    page.charts(charts.fan_chart(outlook))
    page.hint(_MEANING)
    add_checks(page, checks)
    if outlook.record is not None:
        draw = charts.panel_exceedance_chart if outlook.is_panel else charts.exceedance_chart
        page.charts(draw(outlook, outlook.record))
        page.hint("These are the backtest's days, each forecast from those before it.")
    if risk is not None:
        (_add_assets if outlook.is_panel else _add_horizons)(page, outlook, risk)
    if ranking is not None:
        _add_backtest(page, ranking)
    page.heading(f"Parameters of {outlook.label}")
    page.table(pd.DataFrame({"estimate": outlook.fit.params, "error": outlook.fit.std_errors}))
    page.data(notes)
    return page.render()


def _cards(outlook: Outlook, risk: pd.DataFrame) -> list[Card]:
    volatility, lower, upper, fall, shortfall = map(rounded, risk.loc[1])
    detail = f"From close to close, with a {LEVEL:.0%} band of {lower} to {upper}."
    if not outlook.is_whole_day:
        detail += f" While open, {rounded(outlook.annualised(outlook.forecast['variance'])[1])}%."
    cards = [
        Card("Tomorrow's volatility", f"{volatility}% a year", detail),
        Card(
            f"Tomorrow's {RISK:.0%} value at risk",
            f"{fall}%",
            f"A larger fall comes on one day in {1 / RISK:.0f}, and then averages {shortfall}%.",
        ),
    ]
    if (horizon := risk.index[-1]) > 1:
        volatility, lower, upper, fall, _ = map(rounded, risk.loc[horizon])
        detail = f"The band is {lower} to {upper}, and the value at risk over those days {fall}%."
        cards.append(Card(f"The next {horizon} days", f"{volatility}% a year", detail))
    return cards


def _panel_cards(outlook: Outlook, risk: pd.DataFrame) -> list[Card]:
    first, cards = risk.xs(1, level="horizon"), []
    ends = {"most volatile": first["volatility"].idxmax(), "calmest": first["volatility"].idxmin()}
    for end, name in ends.items():
        volatility, lower, upper, fall, _ = map(rounded, first.loc[name])
        detail = f"{volatility}% a year, between {lower} and {upper}; value at risk {fall}%."
        cards.append(Card(f"Tomorrow's {end} asset", Link(str(name), "#assets"), detail))
    return cards


def _add_horizons(page: Page, outlook: Outlook, risk: pd.DataFrame) -> None:
    page.heading("By horizon")
    table = risk.rename(columns=_RISKS)
    if not outlook.is_whole_day:
        table["while open, % a year"] = outlook.annualised(outlook.forecast["variance"])
    rows = sorted({1, min(_WEEK, len(table)), len(table)})
    page.table(table.loc[rows].round(2).rename(index=_span))
    page.hint("risk.csv has every horizon.")


def _add_assets(page: Page, outlook: Outlook, risk: pd.DataFrame) -> None:
    page.heading("Assets", "assets")
    table, horizon = risk.xs(1, level="horizon").rename(columns=_RISKS), risk.index[-1][1]
    if horizon > 1:
        table[f"{horizon} days, % a year"] = risk["volatility"].xs(horizon, level="horizon")
    table.insert(0, "last day", [past.asset.days.name_day(-1) for past in outlook.pasts])
    failed: list[int] = []
    if (tests := outlook.risk_tests()) is not None:
        table["exceeded, % of days"] = 100 * tests["rate"]
        failed = table.index.get_indexer(tests.index[rejected(tests)]).tolist()
    page.table(table.round(2), failed=failed)
    scores = " scores.csv has the backtests of the variance." if outlook.has_backtest else ""
    page.hint(f"Each forecast starts from the asset's own last day.{scores}")


def _add_backtest(page: Page, ranking: Ranking) -> None:
    page.heading("Backtest of the variance", "backtest")
    table = ranking.scores[list(_SCORES)]
    if not ranking.is_contest:
        table = table.drop(columns="mcs_p_value")
    labels = [f"{model}, {_span(days)}" for days, model in table.index]
    page.table(table.round(3).rename(columns=_SCORES), labels)
    contest = (
        f" A model is beaten by more than chance if its p-value, that of the model confidence set, "
        f"is below {OUT_OF_SET}. The tests in scores.csv go by the squared error instead. Rivals "
        "are scaled to the first model's target. Unless `--scheme` says otherwise, each HAR is "
        "refitted daily, and the other models never."
    )
    page.hint(
        "Each forecast used only the days before it. QLIKE is a loss, so less is better. The slope "
        "and R² are those of outcomes on forecasts, and an unbiased forecast has a slope of 1."
        + (contest if ranking.is_contest else "")
    )


def _span(days: int) -> str:
    return f"next {days} days" if days > 1 else "next day"
