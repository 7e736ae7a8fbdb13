"""Dates and times written as text.

Cells are grouped by *shape*, their text with every digit replaced by 0. A column has few shapes,
so each is matched against the patterns once and its digits are then read as whole arrays.
"""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxvol.data.sessions import DAY, DAY_MINUTES, MINUTE, NAT, SECOND
from jaxvol.errors import DataError
from jaxvol.reading.columns.cells import BLOCK, as_text, is_number
from jaxvol.reading.findings import Findings

FIRST_YEAR, LAST_YEAR = 1900, 2199
DAY_FIRST = "Dates were read with the day before the month."
MONTH_FIRST = "Dates were read with the month before the day."

_NO_DAY = np.iinfo(np.int32).min
_MAX_SHAPES = 5_000
_MONTH_STARTS = (
    np.arange(f"{FIRST_YEAR}-01", f"{LAST_YEAR + 1}-02", dtype="datetime64[M]")
    .astype("datetime64[D]")
    .astype(np.int32)
)
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_HOURS_AHEAD = {"Z": 0, "UTC": 0, "GMT": 0, "EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6}
_HOURS_AHEAD |= {"PST": -8, "PDT": -7, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "JST": 9}

_NAME = rf"(?P<name>{'|'.join(_MONTHS)})[a-z]*\.?"
_DATES = (
    r"(?P<year>0000)[-/. ](?P<month>00?)[-/. ](?P<day>00?)",
    r"(?P<year>0000)(?P<month>00)(?P<day>00)",
    r"(?P<first>00?)[-/.] ?(?P<second>00?)[-/.] ?(?P<year>0000|00)",
    rf"(?P<day>00?)[-/. ]*{_NAME}[-/, ]*(?P<year>0000|00)",
    rf"{_NAME}[-/ ]*(?P<day>00?)(?:st|nd|rd|th)?[-/, ]+(?P<year>0000|00)",
    rf"(?P<year>0000)[-/ ]{_NAME}[-/ ](?P<day>00?)",
)
_CLOCK = r"(?P<h>00?):(?P<m>00?)(?::(?P<s>00?)(?:[.,:](?P<fraction>0+))?)? ?(?P<half>[ap]m\b)?"
_PACKED = r"(?P<h>00)(?P<m>00)(?:(?P<s>00)[., ]?(?P<fraction>0+)?)?"
_ZONE = (
    rf" ?(?P<abbreviation>{'|'.join(_HOURS_AHEAD)})?"
    r" ?(?:(?P<sign>[-+])(?P<zh>00?):?(?P<zm>00)?(?: [a-z]{3,4})?)?"
    r" ?\[?(?P<zone>[a-z]+/[a-z_/]+)?\]?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_PATTERNS = [
    *(rf"{_WEEKDAY}{date}(?:[ TD_,:-]+{_CLOCK}{_ZONE})?" for date in _DATES),
    rf"{_DATES[1]}[ T_-]?{_PACKED}{_ZONE}",
    rf"{_DATES[0]}[ T_]{_PACKED}{_ZONE}",
    *(rf"{date}[ T_]+(?P<h>00?)[- ]?(?P<half>[ap]m){_ZONE}" for date in _DATES),
    _CLOCK + _ZONE,
]


class Stamps(NamedTuple):
    """Nanoseconds, with `NAT` for cells that could not be read.

    Attributes:
        time: Since the epoch, or since midnight unless `dated`.
        utc: Whether they are instants. If not, they are readings of a clock.
        zone: The zone that the column itself names, if any.
    """

    time: np.ndarray
    dated: bool = True
    utc: bool = False
    zone: str | None = None


def civil_days(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Return days since the epoch, or the least int32 where there is no such date."""
    valid = (year >= FIRST_YEAR) & (year <= LAST_YEAR) & (month >= 1) & (month <= 12) & (day >= 1)
    index = np.where(valid, (year - FIRST_YEAR) * 12 + month - 1, 0)
    days = _MONTH_STARTS[index] + day - 1
    return np.where(valid & (days < _MONTH_STARTS[index + 1]), days, _NO_DAY).astype(np.int32)


def midnights(days: np.ndarray) -> np.ndarray:
    """Map the result of `civil_days` to nanoseconds."""
    time = days.astype(np.int64)
    time *= DAY
    time[days == _NO_DAY] = NAT
    return time


def is_packed(column: pa.ChunkedArray) -> bool:
    """Whether text starts like 20240131093000.5, which has more digits than a float keeps."""
    cells = as_text(column.slice(0, 100)).to_pylist()
    return not is_number(column) and any(re.match(r"\d{14}[.,]\d", cell) for cell in cells)


@lru_cache(maxsize=4096)
def _match(shape: str) -> re.Match[str] | None:
    if len(shape) > 80 or not shape.isascii():
        return None
    matches = (re.fullmatch(pattern, shape, re.IGNORECASE) for pattern in _PATTERNS)
    return next(filter(None, matches), None)


class _Fields:
    """The cells of one shape."""

    def __init__(self, match: re.Match[str], data: np.ndarray, starts: np.ndarray) -> None:
        self.match, self.data, self.starts = match, data, starts
        self.has = {name: text for name, text in match.groupdict().items() if text}

    def number(self, name: str) -> np.ndarray:
        value = np.zeros(len(self.starts), np.int32)
        if name in self.has:
            for position in range(*self.match.span(name))[:9]:
                value *= 10
                value += self.data[position:][self.starts] - ord("0")
        return value

    def days(self, dayfirst: bool) -> np.ndarray:
        year = self.number("year")
        if len(self.has["year"]) == 2:
            year += np.where(year < 69, 2000, 1900)  # as strptime does
        if "first" in self.has:
            day, month = ("first", "second") if dayfirst else ("second", "first")
            return civil_days(year, self.number(month), self.number(day))
        name = self.has.get("name")
        number = _MONTHS.index(name.lower()) + 1 if name else 0
        return civil_days(year, self.number("month") + number, self.number("day"))

    def clock(self) -> np.ndarray:
        hour, minute, second = self.number("h"), self.number("m"), self.number("s")
        valid = (minute < 60) & (second <= 60) & (hour * 3600 + minute + second <= 86_400)
        if half := self.has.get("half"):
            valid &= hour <= 12
            hour = hour % 12 + (12 if half.lower() == "pm" else 0)
        unit = 10 ** max(9 - len(self.has.get("fraction", "")), 0)
        seconds = (hour * 3600 + minute * 60 + second).astype(np.int64)
        return np.where(valid, seconds * SECOND + self.number("fraction") * unit, NAT)

    def minutes_ahead(self) -> np.ndarray | None:
        if "sign" in self.has:
            return int(self.has["sign"] + "1") * (self.number("zh") * 60 + self.number("zm"))
        if name := self.has.get("abbreviation"):
            return np.full(len(self.starts), 60 * _HOURS_AHEAD[name.upper()])
        return None


def _shapes(column: pa.ChunkedArray) -> Iterator[tuple[np.ndarray, _Fields]]:
    """Yield the rows and fields of each shape that is a date or a time."""
    for start in range(0, len(column), BLOCK):
        text = as_text(column.slice(start, BLOCK).combine_chunks())
        if not text[0].as_py().isascii():  # as in 2024年1月31日
            text = pc.replace_substring(pc.replace_substring_regex(text, "[年月]", "-"), "日", "")
        _, offsets, letters = text.buffers()
        data = np.frombuffer(letters or b"", np.uint8)
        starts = np.frombuffer(offsets, np.int32)[text.offset :]
        digits = data - np.uint8(ord("0"))
        zeroed = pa.py_buffer(data - digits * (digits < 10))  # quicker than np.where
        shapes = pa.StringArray.from_buffers(len(text), offsets, zeroed, offset=text.offset)
        shapes = shapes.dictionary_encode()
        codes = np.minimum(shapes.indices.to_numpy(), _MAX_SHAPES).astype(np.int16)
        groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes)))
        for shape, rows in zip(shapes.dictionary[:_MAX_SHAPES].to_pylist(), groups, strict=False):
            if match := _match(shape):
                yield start + rows, _Fields(match, data, starts[rows].astype(np.intp))


def parse_text(
    column: pa.ChunkedArray, dayfirst: bool | None, findings: Findings, *, as_written: bool = False
) -> Stamps:
    """Read dates, times of day or both. `as_written` leaves offsets from UTC unapplied."""
    clock = np.full(len(column), NAT)
    by_day, by_month = np.full((2, len(column)), _NO_DAY, np.int32)
    examples: dict[bool, int] = {}
    zones, offsets, dated = set(), set(), 0
    for rows, fields in _shapes(column):
        time, ahead = fields.clock(), None if as_written else fields.minutes_ahead()
        if ahead is not None:
            time = np.where(time == NAT, NAT, time - ahead.astype(np.int64) * MINUTE)
            offsets |= {int(ahead.min()), int(ahead.max())}
        clock[rows] = time
        examples.setdefault(ahead is not None, rows[0])
        zones |= {fields.has.get("zone")} - {None}
        if "year" in fields.has:
            dated += len(rows)
            by_day[rows] = days = fields.days(True)
            by_month[rows] = fields.days(False) if "first" in fields.has else days
            if "first" in fields.has and len(fields.has["year"]) == 2:
                _check_short_year(fields, findings)
    if len(examples) > 1 or (len(zones) > 1 and not offsets):
        raise findings.error(
            "some times carry an offset or zone and others carry none or another (see data row "
            f"{max(examples.values()) + 1:,}). Write them all in one way."
        )
    zone = zones.pop() if len(zones) == 1 else None
    if not zone and 0 < abs(least := min(offsets, default=0)) < DAY_MINUTES:
        zone = f"UTC{'+' if least > 0 else '-'}{abs(least) // 60:02}:{abs(least) % 60:02}"
    if 2 * dated <= np.count_nonzero(clock != NAT):
        clock[by_day != _NO_DAY] = NAT
        return Stamps(clock, False, bool(offsets), zone)
    if dayfirst is None:
        dayfirst = _infer_order(column, by_day, by_month, findings)
    return Stamps(
        add(midnights(by_day if dayfirst else by_month), clock), True, bool(offsets), zone
    )


def _check_short_year(fields: _Fields, findings: Findings) -> None:
    first, middle, last = (fields.number(name) for name in ("first", "second", "year"))
    sentence = "In dates of three two-digit numbers, the last was read as the year."
    # Read with the wrong end as the year, consecutive days would be years apart.
    could_lead = np.all(civil_days(2000 + first, middle, last) != _NO_DAY)
    if could_lead and len(np.unique(last)) > max(len(np.unique(first)), 2):
        raise findings.error(
            "its dates seem to start with a two-digit year. Write it with four digits."
        )
    if could_lead and "-" in fields.match.string[:3]:
        findings.doubt(f"{sentence} If it is the first, write it with four digits.")
    else:
        findings.note(sentence)


def add(time: np.ndarray, more: np.ndarray) -> np.ndarray:
    """Add to `time` in place, keeping `NAT`."""
    missing = (time == NAT) | (more == NAT)
    time += more
    time[missing] = NAT
    return time


class AmbiguousDates(DataError):
    """No date in a column shows whether the day or the month comes first."""


def _infer_order(
    column: pa.ChunkedArray, by_day: np.ndarray, by_month: np.ndarray, findings: Findings
) -> bool:
    differ = by_day != by_month
    if not differ.any():
        return True
    only_day, only_month = differ & (by_month == _NO_DAY), differ & (by_day == _NO_DAY)

    def example(rows: np.ndarray) -> str:
        row = int(rows.argmax())
        return f"{column[row].as_py()!r} in data row {row + 1:,}"

    if only_day.any() and only_month.any():
        raise findings.error(
            f"{example(only_day)} has the day first, but {example(only_month)} has the month "
            "first. Write all dates in one order."
        )
    if not only_day.any() and not only_month.any():
        refusal = findings.error(
            f"{example(differ)} may have the day or the month first. "
            "Pass dayfirst=True or dayfirst=False."
        )
        raise AmbiguousDates(str(refusal))
    findings.note(DAY_FIRST if only_day.any() else MONTH_FIRST)
    return bool(only_day.any())
