"""The options that every way of reading ticks shares."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from jaxvol.data.calendars import session_name
from jaxvol.data.zones import zone_name
from jaxvol.errors import DataError
from jaxvol.reading.columns.names import Columns

SWITCHES = (
    "repeated",
    "halted",
    "corrected",
    "condition",
    "crossed",
    "wide",
    "outside_quotes",
    "outlier",
)
_CHOICES = {
    "decimal": (None, ".", ","),
    "dayfirst": (None, True, False),
    "source": (None, "trades", "mid"),
    "bar_stamp": (None, "start", "end"),
    "ties": (None, "median", "last"),
}


def check_choices(**options: object) -> None:
    """Refuse a value that an option does not take."""
    for name, value in options.items():
        if value not in _CHOICES[name]:
            allowed = " or ".join(map(repr, _CHOICES[name][1:]))
            raise DataError(f"{name}={value!r} is not allowed: use {allowed}.")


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
    venue: Any = None
    quotes: Any = None
    bar_stamp: str | None = None
    ties: str | None = None
    clean: bool | Mapping[str, bool] = True

    def __post_init__(self) -> None:
        check_choices(**{name: getattr(self, name) for name in _CHOICES})
        self.session = None if self.session is None else session_name(self.session)
        self.tz = None if self.tz is None else zone_name(self.tz)
        self.symbol = None if self.symbol is None else str(self.symbol)
        if not isinstance(self.columns, Mapping | None):
            raise DataError("columns must map roles to names, as in {'price': 'Last'}.")
        if not isinstance(self.clean, bool) and not (
            isinstance(self.clean, Mapping) and set(self.clean) <= set(SWITCHES)
        ):
            raise DataError(
                f"clean={self.clean!r} is not allowed: use True, False or a mapping such as "
                f"{{'outlier': False}} with the keys {', '.join(SWITCHES)}."
            )
        if self.quotes is not None and not self.applies("outside_quotes"):
            raise DataError("quotes= has no use while the rule 'outside_quotes' is off.")

    def applies(self, rule: str) -> bool:
        """Whether a cleaning rule is switched on."""
        return self.clean if isinstance(self.clean, bool) else self.clean.get(rule, True)
