"""The options that every way of reading ticks shares."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral

from jaxvol._util.arguments import check_choice, check_flag
from jaxvol.data.calendars import session_name
from jaxvol.data.ticks import Frame, Ticks
from jaxvol.data.zones import zone_name
from jaxvol.errors import DataError
from jaxvol.reading.columns.names import Columns
from jaxvol.reading.files.sources import Paths

SWITCHES = (
    "repeated",
    "halted",
    "stray_weekend",
    "closed_hours",
    "corrected",
    "condition",
    "crossed",
    "wide",
    "outside_quotes",
    "outlier",
    "bad_wick",
    "stale_close",
)
_CHOICES = {
    "decimal": (".", ","),
    "source": ("trades", "mid"),
    "bar_stamp": ("start", "end"),
    "ties": ("median", "last"),
}


def _code(name: str, value: object) -> str:
    """Return the code of an asset or a venue, which may be a number such as 7203."""
    if isinstance(value, bool) or not isinstance(value, str | Integral):
        raise DataError(f"{name} must be a name or a whole number, not {value!r}.")
    return str(value)


@dataclass
class Options:
    """The keyword arguments of `read_ticks`, checked."""

    session: str | None = None
    tz: str | None = None
    symbol: str | None = None
    format: str | None = None
    columns: Columns | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    source: str | None = None
    venue: str | Sequence[str] | None = None
    quotes: Paths | Frame | Ticks | None = None
    bar_stamp: str | None = None
    ties: str | None = None
    clean: bool | Mapping[str, bool] = True

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) is not None:
                check_choice(name, value, choices)
        self.dayfirst = None if self.dayfirst is None else check_flag("dayfirst", self.dayfirst)
        self.session = None if self.session is None else session_name(self.session)
        self.tz = None if self.tz is None else zone_name(self.tz)
        self.symbol = None if self.symbol is None else _code("symbol", self.symbol)
        if not isinstance(self.format, str | None):
            raise DataError(f"format must be a vendor's name, such as 'taq', not {self.format!r}.")
        if isinstance(self.venue, list | tuple | set):
            self.venue = [_code("venue", code) for code in self.venue]
        elif self.venue is not None:
            self.venue = _code("venue", self.venue)
        if not isinstance(self.columns, Mapping | None):
            raise DataError("columns must map roles to names, as in {'price': 'Last'}.")
        if any(isinstance(column, bool) for column in (self.columns or {}).values()):
            raise DataError("columns takes a name, a position or None for each role.")
        if not isinstance(self.clean, Mapping):
            self.clean = check_flag("clean", self.clean)
        elif unknown := [rule for rule in self.clean if rule not in SWITCHES]:
            raise DataError(
                f"clean has no rule {unknown[0]!r}. Its rules are {', '.join(SWITCHES)}."
            )
        else:
            self.clean = {r: check_flag(f"clean[{r!r}]", on) for r, on in self.clean.items()}
        if self.quotes is not None and not self.applies("outside_quotes"):
            raise DataError("quotes= has no use while the rule 'outside_quotes' is off.")

    def applies(self, rule: str) -> bool:
        """Whether a cleaning rule is switched on."""
        return self.clean if isinstance(self.clean, bool) else self.clean.get(rule, True)

    def switch(self, rule: str) -> str:
        """Say how to switch a cleaning rule off, along with those that are off already."""
        others = self.clean if isinstance(self.clean, Mapping) else {}
        return f"If the rows are sound, pass clean={ {**others, rule: False} }."
