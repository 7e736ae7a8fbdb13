"""Tables with a row a day. They are read as ticks are, and only the last step differs."""

from collections.abc import Mapping
from typing import cast

import numpy as np
import pandas as pd

from jaxvol.data.sessions import DAY, NAT
from jaxvol.data.ticks import Columnar, Frame
from jaxvol.errors import DataError
from jaxvol.reading.cleaning.daily_prices import clean_prices
from jaxvol.reading.columns import cells
from jaxvol.reading.columns.daily import DATE_ROLES, MOST_REPEATED, has_a_row_a_day
from jaxvol.reading.columns.headerless import content
from jaxvol.reading.columns.names import BAR_ROLES, Columns, bar_columns, columns_remedy
from jaxvol.reading.columns.raw_rows import MEASURE, RawRows
from jaxvol.reading.columns.roles import LabelledTable, label_tables, name_table
from jaxvol.reading.files.opening import frame_tables, open_tables
from jaxvol.reading.files.sources import Paths, find_files
from jaxvol.reading.findings import NOTABLE_SHARE, Findings, counted, listing
from jaxvol.reading.options import Options
from jaxvol.reading.read import group_assets, label_files, name_of, parts_of, pick_parts
from jaxvol.reading.times.placing import is_newest_first

DAILY_OPTIONS = ("symbol", "format", "columns", "dayfirst", "decimal", "bar_stamp", "clean")
_FEW_DAYS = 3  # may be a large share of a short file
# Trading days lie fewer days apart than this, even with a long weekend, on most of so many rows.
_WEEK, _ROWS_AROUND = 5, 15
_PERIODS = {20: "weeks", 60: "months", np.inf: "quarters or years"}  # by the most days between


def is_daily(source: Paths | Frame, options: Options | None = None) -> bool:
    """Tell from its first rows whether the first file has one row a day, and so holds no ticks."""
    if isinstance(source, Columnar | pd.Series):
        table = frame_tables(source)[0]
    else:
        table = open_tables(next(iter(find_files(source))))[0]
    try:
        _, chosen = name_table(table, options or Options(), Findings(""))
    except DataError:
        return False
    return has_a_row_a_day(table, chosen)


def read_daily(
    source: Paths | Frame,
    *,
    symbol: str | None = None,
    format: str | None = None,
    columns: Columns | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    bar_stamp: str | None = None,
    clean: bool | Mapping[str, bool] = True,
) -> pd.DataFrame:
    """Read and clean a table with one row a day, from paths or a data frame. See docs/data.md.

    Args:
        symbol: The asset to pick: by a column of symbols, by a file's name, or from a table with
            a column for each asset. That column becomes `close`, `rv` or `return`.
        columns: Names or positions by role, such as `{"date": 0, "price": "Final"}`.
        bar_stamp: "end" if each day is stamped at the midnight that ends it.
        format, dayfirst, decimal, clean: As in `read_ticks`.

    Returns:
        The numeric columns as floats under lower-case names, indexed by increasing `date`.
        Missing values are NaN, and measures keep their units. Bars also have `open`, `high`, `low`
        and `close` under those names, whatever the file calls them. `attrs["cleaning"]` counts the
        rows that each rule dropped or mended, and `attrs["notes"]` lists what was assumed.
    """
    options = Options(
        symbol=symbol,
        format=format,
        columns=columns,
        dayfirst=dayfirst,
        decimal=decimal,
        bar_stamp=bar_stamp,
        clean=clean,
    )
    return read_days(label_days(source, options), options)


def label_days(source: Paths | Frame, options: Options) -> list[LabelledTable]:
    """Label files or a frame as tables with a row a day."""
    if isinstance(source, Columnar | pd.Series):
        return label_tables(frame_tables(source), options, daily=True)
    return label_files(source, options, daily=True)


def read_days(labelled: list[LabelledTable], options: Options) -> pd.DataFrame:
    """Do the work of `read_daily` on labelled tables."""
    return _days_of(pick_parts(labelled, options), labelled, options)


def read_daily_assets(source: Paths | Frame, options: Options) -> dict[str, pd.DataFrame]:
    """Return `read_daily` of each asset, which a column of symbols or its files' names give."""
    is_frame = isinstance(source, Columnar | pd.Series)
    found: dict[str, tuple[list[RawRows], list[LabelledTable]]] = {}
    for name, own in ({"": source} if is_frame else group_assets(cast(Paths, source))).items():
        labelled = label_days(own, options)
        for part in parts_of(labelled, options):
            found.setdefault(part.symbol or name, ([], labelled))[0].append(part)
    return {name: _days_of(*found[name], options) for name in sorted(found)}


def _days_of(parts: list[RawRows], labelled: list[LabelledTable], options: Options) -> pd.DataFrame:
    findings = Findings(name_of(parts))
    frame = pd.concat([_dated(part, options) for part in parts])
    for part in parts:
        findings.absorb(part.findings)
    frame = _one_row_a_day(frame, labelled, options, findings)
    _check_dates(frame.index, findings)
    names = {key: name for part in parts for key, name in part.names.items()}
    if MEASURE in frame:
        name = content(frame[MEASURE].to_numpy())
        findings.note(f"By how it moves, the column was read as {name!r}.")
        key = "price" if name == "close" else MEASURE + name
        frame, names[key] = frame.rename(columns={MEASURE: key}), name
    prices = {role: frame[role].to_numpy() for role in BAR_ROLES if role in frame}
    frame = frame.assign(**clean_prices(prices, frame.index.date, options, findings))
    frame = _named(frame, names)
    frame.attrs = {
        "cleaning": dict(findings.dropped),
        "notes": findings.notes,
        "clean": options.clean,
    }
    findings.warn()
    return frame


def _dated(part: RawRows, options: Options) -> pd.DataFrame:
    """Return a part's rows by date, from older to newer as far as their order shows."""
    time, findings = part.rows["time"], part.findings
    frame = pd.DataFrame({key: part.rows[key] for key in part.names if key in part.rows})
    frame, dated = frame.where(np.isfinite(frame)), time != NAT
    if frame.empty or not frame[dated].count().any():
        raise findings.error("no row has both a date and a number. Export it again.")
    if undated := int(frame[~dated].notna().any(axis=1).sum()):
        findings.doubt(f"Rows that have values but no date ({undated:,}) were left out.")
    findings.dropped["missing"] += undated
    time = time[dated]
    if (options.bar_stamp or part.format.bar_stamp) == "end" and not np.all(time % DAY):
        findings.note("Bars are stamped at their end, so a midnight dates the day before it.")
        time = time - 1
    index = pd.DatetimeIndex((time - time % DAY).view("datetime64[ns]"), name="date")
    return frame[dated].set_axis(index)[:: -1 if is_newest_first(time) else 1]


def _one_row_a_day(
    frame: pd.DataFrame, labelled: list[LabelledTable], options: Options, findings: Findings
) -> pd.DataFrame:
    """Keep each date's last row, unless so many differ that they are not one asset's."""
    if not options.applies("repeated"):
        return frame.sort_index(kind="stable")
    rows = frame.reset_index(names="")
    differ = ~rows.duplicated(keep="last").to_numpy() & frame.index.duplicated(keep="last")
    # A bar that was saved unfinished has the open of the finished one.
    clash = differ & ~rows.duplicated(["", "open"], keep="last") if "open" in rows else differ
    if clash.sum() > max(MOST_REPEATED * len(frame), _FEW_DAYS):
        raise findings.error(
            f"{frame.index[differ][0]:%Y-%m-%d} and {clash.sum() - 1:,} more dates have several "
            f"different rows, and a daily table has one. {_asset_remedy(labelled, options)}"
        )
    if differ.any():
        findings.doubt(
            f"The later row was kept of {counted(differ.sum(), 'date')} with several different "
            f"ones: {listing(frame.index[differ].unique().date, 4)}."
        )
    # An empty row does not replace a filled one.
    ranked = frame.iloc[np.argsort(frame.notna().any(axis=1).to_numpy(), kind="stable")]
    kept = ranked[~ranked.index.duplicated(keep="last")].sort_index()
    findings.dropped["repeated"] += len(frame) - len(kept)
    return kept


def _asset_remedy(labelled: list[LabelledTable], options: Options) -> str:
    """Point to what may tell assets apart: a column of text, or else the files."""
    table, roles = labelled[0].table, labelled[0].roles
    texts = pd.DataFrame({i: cells.labels(table.sample(i)) for i in range(len(table.names))})
    dates = [roles[role] for role in DATE_ROLES if role in roles]
    for i in texts.columns.difference(roles.values()) if "symbol" not in roles else ():
        first = texts[i].iloc[0]
        if first[:1].isalpha() and texts.duplicated([*dates, i]).mean() < MOST_REPEATED:
            remedy = columns_remedy(options.columns, table.names, {"symbol": int(i)})
            return f"If they are assets, pick one, as with {remedy}, symbol={first!r}."
    if len(labelled) > 1:
        return f"If the files are assets, give one, such as {table.name}."
    return (
        "Name a column of assets with columns={'symbol': NAME}, or one of times with "
        "columns={'time': NAME}."
    )


def days_apart(dates: np.ndarray) -> np.ndarray:
    """Return how far apart sorted dates lie around each, where that is a week or more, else 0."""
    gaps = pd.Series(dates).diff().dt.days.rolling(_ROWS_AROUND, center=True, min_periods=2)
    usual = gaps.median().to_numpy()
    return np.where(usual >= _WEEK, usual, 0.0)


def period_name(days: float) -> str:
    """Name the periods that lie so many days apart."""
    return next(name for most, name in _PERIODS.items() if days <= most)


def _check_dates(dates: pd.DatetimeIndex, findings: Findings) -> None:
    *_, saturdays, sundays = np.bincount(dates.day_of_week, minlength=7)
    if apart := np.median(days_apart(dates.to_numpy())):
        findings.doubt(f"The rows are {period_name(apart)}, not days.")
    elif sundays > max(5 * saturdays, NOTABLE_SHARE * len(dates), 2):
        findings.doubt(
            "Many dates are Sundays and few are Saturdays, as when midnight was converted to "
            "another zone. Check the dates, or choose others with columns={'date': NAME}."
        )


def _named(frame: pd.DataFrame, names: Mapping[str, str]) -> pd.DataFrame:
    """Give the columns the file's names, and add the usual ones where those would not do."""
    columns = {names[key]: frame[key] for key in frame}
    roles, found = [role for role in BAR_ROLES if role in frame], bar_columns(list(columns))
    for role in roles:
        is_found = role in found and list(columns)[found[role]] == names[role]
        if len(roles) == len(BAR_ROLES) or not is_found:
            columns[role.replace("price", "close")] = frame[role]
    return pd.DataFrame(columns)
