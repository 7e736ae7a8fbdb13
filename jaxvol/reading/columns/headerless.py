"""Naming columns by what they hold, where no header does."""

import numpy as np

from jaxvol.reading.columns import cells
from jaxvol.reading.columns.formats import Format
from jaxvol.reading.files.tables import Table
from jaxvol.reading.findings import Findings
from jaxvol.reading.options import Options
from jaxvol.reading.times.time_columns import has_clock, probe

_COLUMNS_TRIED = 20
# The share of the rows whose high and low must enclose the rest.
_SOUND_BARS = 0.95
# Times of day fall only between days, and prices about as often as they rise.
_RISES_A_FALL = 9
# Two prices this close to each other, as a share, may be a bid and an ask.
_WIDEST_SPREAD = 0.02
# Where a price changes, its log typically moves far less than this. That of a day's variance moves
# by a third, and that of a duration by 1.
_LARGEST_PRICE_MOVE = 0.05
# A column of prices may have a few bad rows below zero. Of returns, about half are.
_LARGEST_NEGATIVE_SHARE = 0.1
# The orders in which vendors write a bar, the commonest first.
_ORDERS = (
    "open high low close",
    "open close high low",
    "low high open close",
    "high low open close",
)


def content(values: np.ndarray) -> str:
    """Tell by how a column moves whether it holds a "close", a "return" or an "rv"."""
    values = values[np.isfinite(values) & (values != 0)]
    if np.sum(values < 0) > _LARGEST_NEGATIVE_SHARE * len(values):
        return "return"
    moves = np.abs(np.diff(np.log(values[values > 0])))
    return "close" if moves.any() and np.median(moves[moves > 0]) < _LARGEST_PRICE_MOVE else "rv"


def name_columns(table: Table, layout: Format, options: Options, findings: Findings) -> None:
    """Name the columns after the layout's, or after what they hold if that is beyond doubt."""
    names = dict(enumerate(layout.fields.split()))
    if not names and not options.columns:
        names = _from_content(table, options, findings)
    table.names = [names.get(i, name) for i, name in enumerate(table.names)]


def _from_content(table: Table, options: Options, findings: Findings) -> dict[int, str]:
    if len(table.names) == 2:
        findings.note("There is no header, so the two columns were taken as times and values.")
        return {0: "time", 1: "price"}
    samples = {i: table.sample(i) for i in range(min(len(table.names), _COLUMNS_TRIED))}
    read = cells.numbers(samples, options.decimal, Findings(findings.name))
    read = {i: np.where(np.isinf(values), np.nan, values) for i, values in read.items()}
    numbers = {i: values for i, values in read.items() if np.mean(np.isnan(values)) < 0.1}
    stamps = {i: probe(sample) for i, sample in samples.items()}
    first = next((i for i, found in stamps.items() if found and found.dated), None)
    names = {} if first is None else {first: "time"}
    bar = find_bar(numbers, 1 if first is None else first + 1)
    if first is None and min(bar, default=0) == 1:  # perhaps a spreadsheet's serial numbers
        names = {0: "time"}
    if first is not None and not has_clock(stamps[first]):
        clocks = [i for i, found in stamps.items() if found and not found.dated]
        # As digits such as 093000, a time of day follows its date and rises with the rows.
        if min(bar, default=0) == first + 2 or (not clocks and _rises(numbers.get(first + 1))):
            clocks = [first + 1]
        names = {first: "date", clocks[0]: "time"} if clocks else names
    words = (i for i in samples if i not in numbers and i not in names and not stamps[i])
    before = [i for i in words if i < min(bar, default=len(samples))]
    if names and bar:
        names |= bar | dict.fromkeys(before[:1], "symbol")
        names |= {max(bar) + 1: "volume"} if max(bar) + 1 in numbers else {}
        shown = ", ".join(names.get(i, "-") for i in range(max(names) + 1))
        findings.note(
            f"There is no header. Highs and lows enclose the rest, so the columns were taken "
            f"as {shown}."
        )
        return names
    guess = {role: i for i, role in (names or {0: "time"}).items()}
    guess |= _prices({i: v for i, v in numbers.items() if i not in guess.values()})
    is_dated = first is not None and "date" not in guess and not has_clock(stamps[first])
    if is_dated and all(content(values) != "close" for i, values in numbers.items() if i != first):
        raise findings.error("it has no header. Add a first line of names, such as date,rv,bv.")
    raise findings.error(
        f"it has {len(table.names)} columns, no header and no known layout. Number them from 0, "
        f"as in columns={guess}."
    )


def _rises(values: np.ndarray | None) -> bool:
    if values is None:
        return False
    steps = np.diff(values)
    return bool(np.sum(steps > 0) > _RISES_A_FALL * (np.sum(steps < 0) + 1))


def find_bar(numbers: dict[int, np.ndarray], least: int) -> dict[int, str]:
    """Find four columns side by side of which one is always the highest and one the lowest."""
    for at in (at for at in numbers if at >= least and all(at + k in numbers for k in range(4))):
        for order in map(str.split, _ORDERS):
            bar = {name: numbers[at + k] for k, name in enumerate(order)}
            inner = np.stack([bar["open"], bar["close"]])
            is_bar = (bar["high"] >= inner.max(axis=0)) & (bar["low"] <= inner.min(axis=0))
            if np.mean(is_bar & (bar["high"] < 2 * bar["low"])) > _SOUND_BARS:
                return dict(enumerate(order, at))
    return {}


def _prices(numbers: dict[int, np.ndarray]) -> dict[str, int]:
    """Guess at a price, or a bid and an ask: they move, but only a little from row to row."""
    steady = [
        i
        for i, values in numbers.items()
        if np.all(values > 0)
        and 0 < np.ptp(values) < values.min()
        and not (np.all(np.diff(values) == 1) and len(values) > 5)  # a row's number
    ]
    at = [*steady, *(i for i in numbers if content(numbers[i]) == "close"), *numbers, 1][0]
    if at + 1 in steady and at in steady:
        spread = (numbers[at + 1] - numbers[at]) / numbers[at]
        if np.all(np.abs(spread) < _WIDEST_SPREAD) and (np.all(spread >= 0) or np.all(spread <= 0)):
            return {"bid": at, "ask": at + 1} if spread.sum() > 0 else {"ask": at, "bid": at + 1}
    return {"price": at}
