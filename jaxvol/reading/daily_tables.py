"""Tables of daily measures, such as realized variances."""

from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxvol.data.sessions import DAY, NAT
from jaxvol.data.ticks import Columnar, Frame
from jaxvol.errors import DataError
from jaxvol.reading.columns import cells, vendors
from jaxvol.reading.columns.headerless import name_columns
from jaxvol.reading.columns.names import (
    KNOWN_NAMES,
    RANGE_ROLES,
    TIME_ROLES,
    Columns,
    chosen_columns,
    matching,
    normal,
)
from jaxvol.reading.files.opening import frame_tables, open_tables
from jaxvol.reading.files.sources import Paths, find_files
from jaxvol.reading.files.tables import Table, Use
from jaxvol.reading.findings import NOTABLE_SHARE, Findings, first_of, listing
from jaxvol.reading.options import Options
from jaxvol.reading.times import time_columns

_ROLES = ("date", "symbol")
# A daily table may repeat this share of its dates, as overlapping downloads do.
_MOST_REPEATED = 0.1


def is_daily(paths: Paths) -> bool:
    """Tell from its first rows whether the first file has one row a day, and so holds no ticks."""
    table = open_tables(next(iter(find_files(paths))))[0]
    try:
        _name_bars(table, Findings(table.name))
        found = _date_columns(table, {}, Findings(table.name))
        sample = {role: table.sample(column) for role, column in found.items()}
        time = time_columns.read_time(
            sample,
            dict.fromkeys(found, ""),
            Findings(""),
            dayfirst=_reads_day_first(sample),
            as_written=True,
        ).time
    except DataError:
        return False
    rows = pd.DataFrame({"day": time // DAY})
    for column in matching(table.names, "symbol")[:1]:
        rows["symbol"] = cells.labels(table.sample(column))
    rows = rows[time != NAT]
    if not len(rows):
        return False
    return bool(
        rows.duplicated().mean() < _MOST_REPEATED and (len(rows) > 2 or not np.any(time % DAY))
    )


def _reads_day_first(sample: dict[str, pa.ChunkedArray]) -> bool:
    """Whether a sample's dates can be read with the day before the month."""
    try:
        time_columns.read_time(sample, dict.fromkeys(sample, ""), Findings(""), dayfirst=True)
    except DataError:
        return False
    return True


def read_daily(
    source: Paths | Frame,
    *,
    symbol: str | None = None,
    columns: Columns | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read a table with one row a day, from paths or a data frame.

    Args:
        symbol: The asset to pick, if a column names several.
        columns: The columns of the "date" and the "symbol", if their names do not tell. A column
            `trade_date` is preferred to `date`, which in the Oxford-Man library is a day early
            in British summer.
        dayfirst, decimal: As in `read_ticks`.

    Returns:
        The numeric columns as floats under lower-case names, indexed by increasing `date`.
        Missing values are NaN, and nothing is rescaled. Bars also have `open`, `high`, `low`
        and `close` under those names, whatever the file calls them.
    """
    Options(symbol=symbol, columns=columns, dayfirst=dayfirst, decimal=decimal)  # checks them
    if not set(columns or ()) <= set(_ROLES):
        raise DataError("columns of a daily table takes the keys 'date' and 'symbol' only.")
    if isinstance(source, Columnar | pd.Series):
        tables = frame_tables(source)
    else:
        tables = [table for path in find_files(source) for table in open_tables(path)]
    findings = Findings(first_of([table.name for table in tables]))
    frames, names = [], []
    for table in tables:
        part = Findings(table.name)
        frame, labels = _read(table, columns or {}, dayfirst, decimal, part)
        frames.append(frame)
        names.append(labels)
        findings.absorb(part)
    frame = _one_symbol(pd.concat(frames), np.concatenate(names), symbol, findings)
    frame = frame[~frame.reset_index(names="").duplicated().to_numpy()].sort_index(kind="stable")
    if frame.index.has_duplicates:
        raise findings.error(
            f"{frame.index[frame.index.duplicated()][0]:%Y-%m-%d} has several different rows, and "
            "a daily table has one. If they are assets, pass columns={'symbol': NAME}; ticks go "
            "to read_ticks."
        )
    *_, saturdays, sundays = np.bincount(frame.index.day_of_week, minlength=7)
    if sundays > max(5 * saturdays, NOTABLE_SHARE * len(frame), 2):
        findings.doubt(
            "Many dates are Sundays and few are Saturdays, as when midnight was converted to "
            "another zone. Check the dates, or choose others with columns={'date': NAME}."
        )
    findings.warn()
    return frame


def read_daily_with(paths: Paths, options: Options) -> pd.DataFrame:
    """Read a daily table with those of the options for ticks that apply to it."""
    return read_daily(
        paths,
        symbol=options.symbol,
        columns=options.columns,
        dayfirst=options.dayfirst,
        decimal=options.decimal,
    )


def holds_only_prices(table: pd.DataFrame) -> bool:
    """Whether a daily table has prices and volumes alone, and no measure in units of its own."""
    return all(normal(name) in KNOWN_NAMES for name in table.columns)


def _name_bars(table: Table, findings: Findings) -> None:
    """Name the columns of a table without a header, which only bars can do without."""
    if table.headed:
        return
    with suppress(DataError):
        layout = vendors.recognise(table, None, Findings(""))
        if not layout.unit or ":" in cells.as_text(table.sample(0))[0].as_py():
            name_columns(table, layout, Options(), findings)
    if not _bar_columns(table):
        raise findings.error("it has no header. Add a first line of names, such as date,rv.")
    table.names = ["" if name.isdecimal() else name for name in table.names]


def _bar_columns(table: Table) -> dict[str, int]:
    """Return the columns of the open, high, low and close, or none unless all four are there."""
    found = {role: matching(table.names, role)[:1] for role in (*RANGE_ROLES, "price")}
    if not all(found.values()):
        return {}
    return {role.replace("price", "close"): columns[0] for role, columns in found.items()}


def _date_columns(
    table: Table, chosen: dict[str, int | None], findings: Findings
) -> dict[str, int]:
    # Times of day, such as the open's, are measures here like any other.
    hidden: dict[str, int | None] = {
        r: None for r in TIME_ROLES if r not in ("date", "year", "month")
    }
    if "date" not in chosen and not matching(table.names, "date"):
        del hidden["time"]
    found = time_columns.find_time(table, hidden | chosen, findings)
    return {"date": found["time"]} if found.keys() == {"time"} else found


def _read(
    table: Table, columns: Columns, dayfirst: bool | None, decimal: str | None, findings: Findings
) -> tuple[pd.DataFrame, np.ndarray]:
    if table.remark:
        findings.doubt(table.remark)
    _name_bars(table, findings)
    chosen = chosen_columns(table.names, columns, findings)
    dates = _date_columns(table, chosen, findings)
    symbol = chosen.get("symbol", next(iter(matching(table.names, "symbol")), None))
    uses: dict[int, Use] = dict.fromkeys(range(len(table.names)), "text")
    loaded = table.read(uses, findings)
    time = time_columns.read_time(
        {role: loaded[column] for role, column in dates.items()},
        {role: table.names[column] for role, column in dates.items()},
        findings,
        dayfirst=dayfirst,
        as_written=True,
    ).time
    dated = time != NAT
    others = {*dates.values(), *matching(table.names, "date"), symbol}
    measures = {
        i: c for i, c in loaded.items() if i not in others and _is_measure(table.names[i], c)
    }
    data, undated = {}, np.zeros(len(time), dtype=bool)
    bars, read = _bar_columns(table), cells.numbers(measures, decimal, findings)
    for i, values in read.items():
        name, known = "_".join(table.names[i].lower().split()), np.isfinite(values)
        if bars and i not in bars.values() and not known.any():
            continue  # such as volumes written as 1.2M
        if name in data:
            raise findings.error(f"two columns are named {listing([name])}. Rename one.")
        cells.report_unreadable(name, loaded[i], ~known, "a finite number", findings)
        data[name] = np.where(known, values, np.nan)[dated]
        undated |= known & ~dated
    for name, i in bars.items():
        if i in read and name not in data:
            data[name] = np.where(np.isfinite(read[i]), read[i], np.nan)[dated]
    if not data or not dated.any():
        raise findings.error(f"no dated column of numbers was found among {listing(table.names)}.")
    if undated.any():
        findings.doubt(f"Rows that have values but no date ({undated.sum():,}) were left out.")
    index = pd.DatetimeIndex((time - time % DAY)[dated].view("datetime64[ns]"), name="date")
    labels = (
        np.full(len(time), table.symbol or "")
        if symbol is None
        else np.asarray(cells.labels(loaded[symbol]))
    )
    return pd.DataFrame(data, index=index), labels[dated].astype(object)


def _is_measure(name: str, column: pa.ChunkedArray) -> bool:
    """Whether a column has a name and holds numbers, even ones that will be refused."""
    if not name.strip() or name.startswith(("Unnamed: ", "__index_level")):
        return False
    if cells.is_number(column):
        return True
    text = pd.Series(cells.as_text(column).to_pylist())
    filled = text[~text.str.lower().isin(cells.BLANKS)]
    numeric = filled.str.fullmatch(
        r"[-+\u2212$€£¥]?[\d.,'\s]*\d[.]?(?:[eE][-+]?\d+)?\s?[^\d\s]{0,8}"
    )
    return bool(len(filled) and numeric.mean() > 0.5)


def _one_symbol(
    frame: pd.DataFrame, labels: np.ndarray, symbol: str | None, findings: Findings
) -> pd.DataFrame:
    present = sorted(set(labels) - {""})
    if symbol is None and len(present) <= 1:
        return frame
    if symbol not in present:
        problem = "there are several symbols" if symbol is None else f"there is no {symbol!r}"
        remedy = (
            f"Choose among {listing(present)}, as in symbol={present[0]!r}."
            if present
            else "Leave symbol out."
        )
        raise findings.error(f"{problem}. {remedy}")
    return frame[labels == symbol]
