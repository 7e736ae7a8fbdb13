"""The page that sums up many assets, and leads to the report of each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol.data.sessions import MINUTE
from jaxvol.report.interactive.estimates import Estimates
from jaxvol.report.interactive.page import LIBRARY, InteractivePage, Json
from jaxvol.report.page import Answer, Link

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
    failed_checks: list[str]

    @classmethod
    def of(cls, estimates: Estimates, failed_checks: list[str]) -> "Glance":
        dates, spot = estimates.sessions.dates.astype(str).tolist(), estimates.spot["volatility"]
        by_session = dict(zip(dates, estimates.session_volatility()["volatility"], strict=True))
        by_part = {}
        if len(dates) <= _FEW_SESSIONS:
            starts = (spot.index.as_unit("ns").asi8 // _PART * _PART).astype("datetime64[ns]")
            parts = np.sqrt((spot**2).groupby(np.datetime_as_string(starts, "m")).mean())
            by_part = parts.to_dict()
        jumps = None if estimates.jumps is None else len(estimates.jumps)
        return cls(estimates.volatility, by_session, by_part, jumps, failed_checks)


class Listed(NamedTuple):
    """An asset of the overview. One that failed has neither a report nor a glance."""

    name: str
    status: str
    message: str
    report: str | None
    glance: Glance | None


def overview_report(assets: Sequence[Listed], zone: str) -> bytes:
    """Return the page, which must lie beside a copy of the library. Times are shown in `zone`."""
    page = InteractivePage(f"Volatility of {len(assets):,} assets", LIBRARY)
    glances = {asset.name: asset.glance for asset in assets if asset.glance is not None}
    data: Json = None
    if glances:
        links = {a.name: a.report for a in assets if a.report is not None}
        grid = _grid(glances, zone)
        dates = sorted({date for glance in glances.values() for date in glance.by_session})
        page.text(f"Sessions from {dates[0]} to {dates[-1]}. Volatility is in percent a year.")
        page.answers([*_answers(glances, links, grid), _checks_answer(assets)])
        page.heading("When each was volatile")
        data = {
            "names": list(glances),
            "means": np.array([100 * glance.volatility for glance in glances.values()]),
            "times": grid.columns.tolist(),
            "values": 100 * grid.to_numpy(),
            "cells": f"A cell is 15 minutes, or one longer interval. Times are in {zone}."
            if _is_fine(glances)
            else "A cell is a session.",
        }
    page.widget("overview", data)
    page.heading("Assets", "assets")
    page.hint("Click a heading to sort the table and the map, or a name for that asset's report.")
    table = pd.DataFrame([_row(asset) for asset in assets]).dropna(axis=1, how="all")
    table = table[[*table.columns.drop(["status", "checks"]), "status", "checks"]]
    page.table(table, [a.name if a.report is None else Link(a.name, a.report) for a in assets])
    return page.render()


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


def _answers(glances: dict[str, Glance], links: dict[str, str], grid: pd.DataFrame) -> list[Answer]:
    means = pd.Series({name: glance.volatility for name, glance in glances.items()}).fillna(0.0)
    wildest, calmest = means.idxmax(), means.idxmin()
    # An asset that has no value at a time counts as being at its mean.
    excess = grid.div(means, axis=0).fillna(1.0).mean()
    return [
        Answer(
            "Volatility while open",
            f"{means.median():.1%} a year",
            f"That is the median asset. The calmest is {calmest}, at {means[calmest]:.1%}.",
        ),
        Answer(
            "The most volatile asset",
            Link(wildest, links[wildest]),
            f"It averages {means[wildest]:.1%} a year.",
        ),
        Answer(
            "The wildest time",
            str(excess.idxmax()),
            f"The assets averaged {excess.max():.1f} times their usual volatility.",
        ),
    ]


def _checks_answer(assets: Sequence[Listed]) -> Answer:
    lost = sum(asset.glance is None for asset in assets)
    doubtful = sum(bool(asset.glance and asset.glance.failed_checks) for asset in assets)
    counts = {"could not be fitted, and the table says why": lost, "failed a check": doubtful}
    detail = " ".join(f"{count:,} {fate}." for fate, count in counts.items() if count)
    if doubtful:
        detail += " Each report says what to do."
    headline = Link(f"{len(assets) - lost - doubtful:,} of {len(assets):,} passed", "#assets")
    return Answer("Checks", headline, detail or "No asset failed any.")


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
        "checks": f"failed: {', '.join(glance.failed_checks).lower()}"
        if glance.failed_checks
        else "passed",
    }
