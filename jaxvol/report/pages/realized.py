"""The report of `jaxvol realized`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol.data.ticks import Ticks
from jaxvol.reading.findings import first_of
from jaxvol.realized.jumps.jump_tests import STALE_SHARE
from jaxvol.report.layout.checks import Check, add_checks, checks_card, of_warnings
from jaxvol.report.layout.markup import Link
from jaxvol.report.layout.page import Card, Page
from jaxvol.report.layout.timeline import session_links, timeline, zoom_links
from jaxvol.report.layout.traces import signature_chart
from jaxvol.report.summaries import describe, session_years

_DAYS_NAMED, _ROWS_LISTED = 3, 10
_MEASURES = {
    "rv": "realized variance",
    "bv": "bipower variation",
    "trv": "truncated RV",
    "minrv": "MinRV",
    "medrv": "MedRV",
    "dv": "differenced-return variance",
    "c": "continuous part of RV",
    "prv": "pre-averaged RV, every tick",
    "pbv": "pre-averaged bipower, every tick",
    "ptrv": "pre-averaged truncated RV, every tick",
    "rk": "realized kernel, every tick",
    "tsrv": "two-scale RV, every tick",
    "ok": "optimal candlestick",
}


class Sampling(NamedTuple):
    """How prices were sampled: in words, and as a step in seconds if that was on the clock."""

    words: str
    seconds: float | None
    grids: int


class Realized(NamedTuple):
    """What the command found.

    Attributes:
        measures: A row a day, with the verdict of the ratio test.
        jumps: The returns that the Lee-Mykland test flags.
        curve: The signature.
        level: That of both tests.
    """

    ticks: Ticks
    measures: pd.DataFrame
    jumps: pd.DataFrame
    curve: pd.Series
    sampling: Sampling
    level: float

    @property
    def volatility(self) -> float:
        return float(np.sqrt(self.measures["rv"].mean() * self.ticks.sessions.per_year))

    @property
    def jump_days(self) -> pd.DataFrame:
        """The days that the ratio test rejects, those with the most variance in jumps first."""
        return self.measures[self.measures["jump"]].sort_values("j", ascending=False)

    def headline(self) -> str:
        """Say how volatile the asset was, and which days the daily test finds jumps on."""
        days, count = self.jump_days.index.strftime("%Y-%m-%d").tolist(), len(self.measures)
        found = f"{len(days):,} of {count:,} days: {first_of(days, _DAYS_NAMED)}"
        return (
            f"Realized volatility while open averages {self.volatility:.1%} a year, from "
            f"{self.sampling.words}. The daily test finds jumps on {found if days else 'no day'}."
        )

    def timing(self) -> str:
        """Say what the test of single returns adds to that of days."""
        days, count = self.jump_days.index, len(self.jumps)
        if not count:
            why = ", so those days' jumps have no time" if len(days) else ""
            return f"No single return is large enough to count as a jump{why}."
        flagged = f"{count:,} single returns count" if count > 1 else "One single return counts"
        shared = self.jumps["day"].isin(days).sum()
        where = f"{shared:,} on those days and {count - shared:,} on others"
        return f"{flagged} as {'jumps' if count > 1 else 'a jump'}: " + (
            f"{where}." if len(days) else "too little of a day's variance for the daily test."
        )

    def checks(self, warnings: Sequence[str]) -> list[Check]:
        stale = self.measures["stale"]
        count = int((stale > STALE_SHARE).sum())
        finding = (
            f"{stale.mean():.1%} of the returns are zero, and on {count:,} of {len(stale):,} days "
            f"over {STALE_SHARE:.0%} are."
        )
        remedy = "The tests find too many jumps on those days. Sample less often."
        others = [warning for warning in warnings if "Prices are stale" not in warning]
        return [Check("Stale prices", not count, finding, remedy), *of_warnings(others)]


def realized_report(name: str, found: Realized, warnings: Sequence[str]) -> bytes:
    """Lay out the daily measures, both tests of jumps, and the signature curve."""
    ticks, measures, sessions = found.ticks, found.measures, found.ticks.sessions
    daily = np.sqrt(measures["rv"] / session_years(sessions))
    cards = [*_cards(found, daily), checks_card(checks := found.checks(warnings))]
    about = f"{describe(ticks)} Times are in {sessions.tz}."
    page = Page(f"Realized measures of {name}", found.headline(), about, cards, warnings)

    page.heading("Price and each day's realized volatility")
    sizes = found.jumps["return"]
    page.widget("timeline", timeline(sessions, daily.to_frame("volatility"), ticks, sizes))
    add_checks(page, checks)
    _add_days(page, found, daily)
    _add_jumps(page, found)
    _add_estimators(page, found)
    page.data(ticks.notes, ticks.cleaning)
    return page.render()


def _cards(found: Realized, daily: pd.Series) -> list[Card]:
    measures, sessions = found.measures, found.ticks.sessions
    move = f"That is a move of about {np.sqrt(measures['rv'].mean()):.2%} in a session, with jumps."
    share = measures["j"].sum() / measures["rv"].sum()
    made = f"Their jumps make {share:.1%} of all the variance. " if len(found.jump_days) else ""
    (wildest,) = session_links(sessions, np.array([daily.argmax()]))
    jump_days = Link(f"{len(found.jump_days):,} of {len(measures):,}", "#days")
    return [
        Card("Realized volatility while open", f"{found.volatility:.1%} a year", move),
        Card("The wildest day", wildest, f"It had {daily.max():.1%} a year."),
        Card("Days with jumps", jump_days, f"{made}{found.timing()}"),
    ]


def _add_days(page: Page, found: Realized, daily: pd.Series) -> None:
    """List the latest days, and the earlier ones with the largest jumps."""
    measures = found.measures
    columns = {
        "% a year": (100 * daily).round(1),
        "return, %": (100 * measures["open_to_close"]).round(2),
        "daily test": measures["jump"].map({True: "jumps", False: "none"}),
        "p-value": measures["p_value"].round(3),
        "jumps, % of variance": (100 * measures["j"] / measures["rv"]).round(1),
        "single returns flagged": found.jumps["day"].value_counts(),
    }
    table = pd.DataFrame(columns, measures.index).fillna({"single returns flagged": 0})
    listed = measures.index[-_ROWS_LISTED:].union(found.jump_days.index[:_ROWS_LISTED])
    rows = measures.index.get_indexer(listed)[::-1]
    page.heading("Days", "days")
    page.table(table.iloc[rows], session_links(found.ticks.sessions, rows))
    some = f"These are the last {_ROWS_LISTED} days and those with the largest jumps. "
    unshifted = " It uses the unshifted grid." if found.sampling.grids > 1 else ""
    page.hint(
        f"{some if len(rows) < len(table) else ''}realized.csv has every day. The daily test "
        f"compares realized variance with bipower variation.{unshifted} Several middling moves "
        "can make it reject though no single return stands out, and one that does stand out may "
        f"be too little of its day. Each test errs on about {100 * (1 - found.level):g}% of the "
        "days without jumps, and more often if the open is volatile."
    )


def _add_jumps(page: Page, found: Realized) -> None:
    if not len(jumps := found.jumps):
        return
    page.heading("The largest single jumps")
    largest = jumps.iloc[np.argsort(-jumps["return"].abs().to_numpy())[:_ROWS_LISTED]]
    columns = {"return, %": 100 * largest["return"], "local deviations": largest["z"]}
    times = zoom_links(found.ticks.sessions, largest.index, "%Y-%m-%d %H:%M:%S")
    page.table(pd.DataFrame(columns).round(2), times)
    page.hint("By Lee and Mykland's test. Times are the returns' ends, and jumps.csv has them all.")


def _add_estimators(page: Page, found: Realized) -> None:
    measures, per_year = found.measures, found.ticks.sessions.per_year
    page.heading("Noise, and other estimators")
    curve = np.sqrt(found.curve * per_year).to_frame("realized")
    page.charts(signature_chart("Volatility by sampling step", curve, found.sampling.seconds))
    page.hint(
        "Noise and stale prices bend this curve. Choose a step where it is flat. From five minutes "
        "on, each point is a mean over shifted grids."
    )
    variances = measures[[column for column in _MEASURES if column in measures]]
    table = {
        "column": list(variances),
        "% a year": 100 * np.sqrt(variances.mean() * per_year),
        "variance over RV": variances.mean() / measures["rv"].mean(),
    }
    page.table(pd.DataFrame(table).rename(index=_MEASURES).round(2))
