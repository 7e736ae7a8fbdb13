"""The page that sums up many assets, and leads to the report of each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol.data.sessions import MINUTE
from jaxvol.report.layout.markup import Link
from jaxvol.report.layout.page import Card, Json, Page
from jaxvol.report.pages.fit.estimates import Estimates

# With no more sessions than this, the map shows parts of the day.
_FEW_SESSIONS = 5
_PART = 15 * MINUTE


class Glance(NamedTuple):
    """What the overview shows of one asset. It holds only what JSON does.

    Attributes:
        by_session: Volatility by date.
        by_part: Volatility by the start, in UTC, of each quarter of an hour; if sessions are few.
        jumps: Their number, if the model finds them.
    """

    volatility: float
    by_session: dict[str, float]
    by_part: dict[str, float]
    jumps: int | None

    @classmethod
    def of(cls, estimates: Estimates) -> "Glance":
        dates, spot = estimates.sessions.dates.astype(str).tolist(), estimates.spot["volatility"]
        by_session = dict(zip(dates, estimates.session_volatility()["volatility"], strict=True))
        by_part = {}
        if len(dates) <= _FEW_SESSIONS:
            starts = (spot.index.as_unit("ns").asi8 // _PART * _PART).astype("datetime64[ns]")
            parts = np.sqrt((spot**2).groupby(np.datetime_as_string(starts, "m")).mean())
            by_part = parts.to_dict()
        jumps = None if estimates.jumps is None else len(estimates.jumps)
        return cls(estimates.volatility, by_session, by_part, jumps)


class Listed(NamedTuple):
    """An asset of the overview. One that failed has neither a report nor a glance."""

    name: str
    status: str
    message: str
    report: str | None
    glance: Glance | None
    failed_checks: Sequence[str] = ()

    @property
    def is_doubtful(self) -> bool:
        return self.glance is None or bool(self.failed_checks)


class Pooling(NamedTuple):
    """`Batch.population`, and what each mean says in the sessions of the asset `example`."""

    table: pd.DataFrame
    meanings: list[str]
    example: str


def overview_report(assets: Sequence[Listed], zone: str, pooling: Pooling | None = None) -> bytes:
    """Return the page, which must lie beside a copy of the library. Times are shown in `zone`."""
    title = f"Volatility of {len(assets):,} assets"
    if glances := {asset.name: asset.glance for asset in assets if asset.glance is not None}:
        links = {a.name: a.report for a in assets if a.report is not None}
        means = pd.Series({name: glance.volatility for name, glance in glances.items()})
        grid = _grid(glances, zone)
        dates = sorted({date for glance in glances.values() for date in glance.by_session})
        answer = (
            f"Volatility while open averages {means.median():.1%} a year for the median asset, "
            f"and ranges from {means.min():.1%} to {means.max():.1%}."
        )
        pooled = "" if pooling is None else " The assets were fitted as one population."
        cards = [*_cards(means.fillna(0.0), links, grid), _checks_card(assets)]
        page = Page(
            title, answer, f"Sessions from {dates[0]} to {dates[-1]}.{pooled}", cards, (), ""
        )
        page.heading("When each was volatile")
        page.widget("overview", _map(glances, grid, zone))
    else:
        page = Page(title, "No asset could be fitted.", "", [_checks_card(assets)], (), "")
        page.widget("overview", None)
    _add_assets(page, assets)
    if pooling is not None:
        _add_population(page, pooling)
    return page.render()


def _map(glances: dict[str, Glance], grid: pd.DataFrame, zone: str) -> Json:
    fine = f"A cell is 15 minutes, or one longer interval. Times are in {zone}."
    return {
        "names": list(glances),
        "means": np.array([100 * glance.volatility for glance in glances.values()]),
        "times": grid.columns.tolist(),
        "values": 100 * grid.to_numpy(),
        "cells": fine if _is_fine(glances) else "A cell is a session.",
    }


def _add_assets(page: Page, assets: Sequence[Listed]) -> None:
    page.heading("Assets and their checks", "assets")
    page.hint(
        "Volatility is in percent a year. An asset that failed a check is red here and in the map. "
        "Click a heading to sort both, or a name for that asset's report."
    )
    table = pd.DataFrame([_row(asset) for asset in assets]).dropna(axis=1, how="all")
    table = table[[*table.columns.drop(["status", "checks"]), "status", "checks"]]
    names = [a.name if a.report is None else Link(a.name, a.report) for a in assets]
    page.table(table, names, {at for at, asset in enumerate(assets) if asset.is_doubtful})


def _add_population(page: Page, pooling: Pooling) -> None:
    page.heading("The population")
    page.hint(
        "Each parameter's mean over the assets, and the spread of their true values, with standard "
        f"errors. The words are for the mean, in the sessions of {pooling.example}."
    )
    table = pooling.table.rename(columns=lambda name: name.replace("_", " "))
    table.insert(0, "what it means", pooling.meanings)
    page.table(table)


def _is_fine(glances: dict[str, Glance]) -> bool:
    return all(glance.by_part for glance in glances.values())


def _grid(glances: dict[str, Glance], zone: str) -> pd.DataFrame:
    """Return volatility with a row for each asset, and a column for each session or part of one."""
    is_fine = _is_fine(glances)
    rows = [glance.by_part if is_fine else glance.by_session for glance in glances.values()]
    grid = pd.DataFrame(rows, list(glances), dtype=float).sort_index(axis=1)
    if is_fine:
        grid.columns = (
            pd.DatetimeIndex(grid.columns, tz="UTC").tz_convert(zone).strftime("%Y-%m-%d %H:%M")
        )
    return grid


def _cards(means: pd.Series, links: dict[str, str], grid: pd.DataFrame) -> list[Card]:
    ends = {"The most volatile asset": means.idxmax(), "The calmest asset": means.idxmin()}
    # An asset that has no value at a time counts as being at its mean.
    excess = grid.div(means, axis=0).fillna(1.0).mean()
    detail = f"The assets averaged {excess.max():.1f} times their mean volatility."
    return [
        *(
            Card(question, Link(name, links[name]), f"It averages {means[name]:.1%} a year.")
            for question, name in ends.items()
        ),
        Card("The most volatile time", str(excess.idxmax()), detail),
    ]


def _checks_card(assets: Sequence[Listed]) -> Card:
    lost = sum(asset.glance is None for asset in assets)
    if not (failed := sum(asset.is_doubtful for asset in assets)):
        detail = "Tests may still reject an asset's model: its report says so."
        return Card("Checks", Link("None failed", "#assets"), detail)
    counts = {
        "could not be fitted, and the table says why": lost,
        "failed a check. Each report says what to do": failed - lost,
    }
    detail = " ".join(f"{count:,} {fate}." for fate, count in counts.items() if count)
    return Card("Checks", Link(f"{failed:,} of {len(assets):,} failed", "#assets"), detail, True)


def _row(asset: Listed) -> dict[str, str | float | None]:
    if (glance := asset.glance) is None:
        return {"status": asset.status, "checks": asset.message}
    days = pd.Series(glance.by_session)
    return {
        "mean": round(100 * glance.volatility, 1),
        "last": round(100 * days.iloc[-1], 1),
        "highest": round(100 * days.max(), 1),
        "highest on": days.fillna(0.0).idxmax(),
        "sessions": days.count(),
        "jumps": glance.jumps,
        "status": asset.status,
        "checks": f"failed: {failed}"
        if (failed := ", ".join(asset.failed_checks))
        else "none failed",
    }
