"""The columns of a table with a row a day."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxvol.data.sessions import DAY, NAT
from jaxvol.errors import DataError
from jaxvol.reading.columns import cells
from jaxvol.reading.columns.headerless import find_bar
from jaxvol.reading.columns.names import (
    BAR_ROLES,
    SYNONYMS,
    TIME_ROLES,
    bar_columns,
    columns_remedy,
    matching,
    normal,
)
from jaxvol.reading.files.tables import Table
from jaxvol.reading.findings import Findings, listing
from jaxvol.reading.options import Options
from jaxvol.reading.times.time_columns import find_time, probe, read_time

Chosen = Mapping[str, int | None]

DATE_ROLES = ("year", "month", "date")
NOT_INTRADAY = (
    "Ticks or intraday bars are needed here: daily bars and measures go to `jaxvol forecast`, or "
    "to read_daily in Python."
)
# A daily table may repeat this share of its dates, as overlapping downloads do.
MOST_REPEATED = 0.1
# The share of the days whose high and low must enclose a close.
_ENCLOSED = 0.9
# A day's range is about twice its move. Assets that merely keep their order are much further apart.
_WIDEST_RANGE = 6
_COLUMNS_TRIED = 30
_MANY_DAYS = 20  # more than the first rows of a file of ticks reach
_USED = {*DATE_ROLES, *BAR_ROLES, "time", "symbol", "suffix", "size", *SYNONYMS}


def has_a_row_a_day(table: Table, chosen: Chosen) -> bool:
    """Judge by its first rows whether a table is daily."""
    quiet = Findings("")
    try:
        dates = _find_dates(table, chosen, quiet)
        is_timed = len(find_time(table, chosen, quiet).keys() - {"year", "month"}) > 1
        time = _sampled_dates(table, dates)
    except DataError:
        return False
    rows = pd.DataFrame({"day": time // DAY})
    for column in _symbols(table, chosen).values():
        rows[column] = cells.labels(table.sample(column))
    rows, time = rows[time != NAT], time[time != NAT]
    if not is_timed and len(time) and not np.any(time % DAY):
        return True
    if not is_timed and rows["day"].nunique() >= _MANY_DAYS:  # a repeated stamp is no new trade
        rows = rows[~rows.assign(time=time).duplicated()]
    return bool(len(rows) > 2 and rows.duplicated().mean() < MOST_REPEATED)


def _sampled_dates(table: Table, dates: Mapping[str, int]) -> np.ndarray:
    """Read the first dates in whichever order of day and month suits them."""
    sample, names = {r: table.sample(i) for r, i in dates.items()}, dict.fromkeys(dates, "")
    if len(dates) == 1 and (stamps := probe(sample["date"], as_written=True)) and stamps.dated:
        return stamps.time
    return read_time(sample, names, Findings(""), dayfirst=True, as_written=True).time


def _find_dates(table: Table, chosen: Chosen, findings: Findings) -> dict[str, int]:
    """Return the columns of the date. Times of day, such as the open's, are measures here."""
    dated = [i for i in matching(table.names, "date") if probe(table.sample(i))]
    if dated and not {"date", "time"} & chosen.keys():
        return {"date": dated[0]}
    hidden = [r for r in TIME_ROLES if r not in DATE_ROLES and (r != "time" or "date" in chosen)]
    found = find_time(table, {**chosen, **dict.fromkeys(hidden)}, findings)
    return {r: found[r] for r in DATE_ROLES if r in found} or {"date": found["time"]}


def _symbols(table: Table, chosen: Chosen) -> dict[str, int]:
    found = {r: chosen.get(r, [*matching(table.names, r), None][0]) for r in ("symbol", "suffix")}
    return {role: i for role, i in found.items() if i is not None}


def asset_column(table: Table, symbol: str | None) -> int | None:
    """Return the column that is named after a symbol, if the table has one for each asset."""
    spelled = [normal(name) for name in table.names]
    if not symbol or normal(symbol) not in spelled or {"close", "high", "rv"} & {*spelled}:
        return None
    return table.names.index(symbol) if symbol in table.names else spelled.index(normal(symbol))


def daily_roles(
    table: Table, chosen: Chosen, options: Options, findings: Findings
) -> tuple[dict[str, int], dict[int, str]]:
    """Return the column of each role, and the names of the columns that may hold numbers.

    A column without a name is to be named by its content.
    """
    if unused := [role for role in options.columns or () if role not in _USED]:
        raise findings.error(f"a daily table has no {unused[0]}: leave that out of its columns.")
    roles = _find_dates(table, chosen, findings)
    if (asset := asset_column(table, options.symbol)) is not None:
        return roles, {asset: ""}
    if not table.headed and len(table.names) == 2 and "price" not in chosen:
        return roles, {1 - roles["date"]: ""}
    roles |= _symbols(table, chosen)
    found = bar_columns(table.names)
    skipped = {*roles.values(), *matching(table.names, "date")}
    skipped |= {i for role, i in found.items() if chosen.get(role, i) is None}
    prices = {role: i for role, i in found.items() if i not in {*chosen.values(), *skipped}}
    prices |= {role: i for role, i in chosen.items() if role in BAR_ROLES and i is not None}
    names = {
        i: "_".join(name.lower().split())
        for i, name in enumerate(table.names)
        if i not in skipped
        and (table.headed or not name.isdecimal())
        and not name.startswith(("Unnamed: ", "__index_level"))
        and name.strip()
    }
    names |= {i: role.replace("price", "close") for role, i in prices.items() if i not in names}
    if twice := [name for name, count in Counter(names.values()).items() if count > 1]:
        raise findings.error(f"two columns are named {listing(twice[:1])}. Rename one.")
    if "price" not in {*prices, *chosen} and not any(n.startswith("rv") for n in names.values()):
        _refuse_unnamed_bars(table, roles, prices, list(names), options, findings)
    return roles | prices, names


def _refuse_unnamed_bars(
    table: Table,
    roles: Mapping[str, int],
    prices: Mapping[str, int],
    columns: list[int],
    options: Options,
    findings: Findings,
) -> None:
    """Refuse bars whose close goes by an unknown name, and say which column it seems to be."""
    samples = {i: table.sample(i) for i in {*columns[:_COLUMNS_TRIED], *prices.values()}}
    numbers = cells.numbers(dict(sorted(samples.items())), options.decimal, Findings(findings.name))
    guess: dict[str, int] = {}
    if {"high", "low"} <= prices.keys():
        high, low = numbers[prices["high"]], numbers[prices["low"]]
        inside = (i for i, x in numbers.items() if np.mean((low <= x) & (x <= high)) > _ENCLOSED)
        guess = dict(zip(["price"], (i for i in inside if i not in prices.values()), strict=False))
    elif bar := {name: i for i, name in find_bar(numbers, 0).items()}:
        dates = {role: i for role, i in roles.items() if role in DATE_ROLES}
        order = np.argsort(_sampled_dates(table, dates), kind="stable")
        first, high, low, last = (numbers[bar[n]][order] for n in ("open", "high", "low", "close"))
        if len(last) > 2 and np.nanmedian(high - low) < _WIDEST_RANGE * _typical(np.diff(last)):
            # An open is near the close before it, and a close two days' moves from the open before.
            ends = ["open", "close"]
            if _typical(first[1:] - last[:-1]) > _typical(last[1:] - first[:-1]):
                ends.reverse()
            guess = {"open": bar[ends[0]], "high": bar["high"], "low": bar["low"]}
            guess["price"] = bar[ends[1]]
    if guess:
        raise findings.error(
            f"no close was found among {listing(table.names)}. If it is "
            f"{listing([table.names[guess['price']]])}, pass "
            f"{columns_remedy(options.columns, table.names, guess)}."
        )


def _typical(moves: np.ndarray) -> float:
    return float(np.nanmedian(np.abs(moves)))
