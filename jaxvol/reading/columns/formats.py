"""The description of a vendor's layout, and the sale conditions that count as regular."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field


def regular_taq(code: str, extended: bool) -> bool:
    """Regular, automatically executed, intermarket sweep or odd lot; T is extended hours."""
    return set(code) <= set(" @*0EFIT" if extended else " @*0EFI")


def regular_polygon(code: str, extended: bool) -> bool:
    """The same kinds of sale by number, and 41, which is exempt from the trade-through rule.

    The codes of options start at 201, and those up to 208 mark cancelled and late reports.
    """
    allowed = {0, 3, 14, 37, 41, 12} if extended else {0, 3, 14, 37, 41}
    codes = map(int, re.findall(r"\d+", code.replace(".0", "")))
    return all(number in allowed or number > 208 for number in codes)


def regular_lean(code: str, extended: bool) -> bool:
    """The same again as bits in hexadecimal. Bit 30 has no documented meaning."""
    bits = (0, 5, 10, 13, 28, 29, 30, 31) if extended else (0, 5, 28, 29, 30, 31)
    allowed = sum(1 << bit for bit in bits)
    return bool(re.fullmatch(r"[0-9a-fA-F]*", code)) and not int(code or "0", 16) & ~allowed


@dataclass(frozen=True)
class Format:
    """What a vendor's files do not say for themselves.

    Attributes:
        name: What `format=` takes. A vendor may have several layouts.
        header: Column names, as `normal` spells them, that together identify the layout.
        without: Column names that rule it out.
        row: Without a header, a pattern for a row whose cells are joined by commas.
        fields: The names of the columns of such a row.
        roles: Columns whose role their name does not tell. None leaves a role empty.
        file: A pattern for the file's name, whose group is the symbol.
        needs_name: Whether such rows could be another's, so that the file's name must agree.
        contract: The future or option that one file of an archive holds.
        session, tz: The sessions, and the zone of naive stamps if it is not theirs.
        session_of: The session of a symbol and a venue, where it depends on them.
        other_zones: The zones that the vendor's files are also found in, the likeliest first.
        likely_session: The session to try those zones against if none is named.
        dayfirst: The order of day and month.
        unit: Nanoseconds in a unit of the time of day.
        packed: Whether a time of day is the digits HHMMSS and those of a fraction.
        scale: What prices are divided by, if they are typically above `scaled_above`.
        empty: A price of this size marks an empty side of the book.
        full_book: Whether a missing side is empty. If not, it is unchanged.
        source: The price to use if a file has both trades and quotes.
        trade_events: The values of the column `event` that are trades.
        regular: Whether a sale condition is that of a regular trade, given whether the session
            may take in extended hours.
        bar_stamp: Which end of a bar is stamped.
        book: For the message file of a pair, how its name changes to give the book file.
        caution: A warning to give if there is a session, and neither `tz` nor the data settle
            the zone.
        refusal: Why a file of this layout holds no prices to read.
    """

    name: str
    header: str = ""
    without: str = ""
    row: str = ""
    fields: str = ""
    roles: Mapping[str, str | None] = field(default_factory=dict)
    file: str = ""
    needs_name: bool = False
    contract: str = ""
    session: str | None = None
    tz: str | None = None
    session_of: Callable[[str, str], str | None] | None = None
    other_zones: tuple[str, ...] = ()
    likely_session: str | None = None
    dayfirst: bool | None = None
    unit: int | None = None
    packed: bool = False
    scale: float = 1.0
    scaled_above: float = 0.0
    empty: float = float("inf")
    full_book: bool = False
    source: str = "trades"
    trade_events: tuple[str, ...] = ()
    regular: Callable[..., bool] = regular_taq
    bar_stamp: str | None = None
    book: tuple[str, str] | None = None
    caution: str = ""
    refusal: str = ""


GENERIC = Format("generic")
NUMBER = r"\d+(?:\.\d+)?(?:[eE]-?\d+)?"
BOOK_UPDATES = (
    "its rows are changes to the levels of an order book, not trades or best quotes. Export the "
    "trades, or the top of the book."
)
