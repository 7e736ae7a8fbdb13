"""The record of what reading assumed, dropped and doubted."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from jaxvol.errors import DataError, DataWarning, warn

NOTABLE_SHARE = 0.03  # of the rows; no rule drops more without saying so
_MAX_WARNINGS = 8


def one_line(text: str, limit: int = 300) -> str:
    """Make text from a file safe to quote in a one-line message."""
    shown = "".join(letter if letter.isprintable() else " " for letter in text[:limit])
    return f"{shown}..." if len(text) > limit else shown


def listing(names: Iterable[object], limit: int = 12) -> str:
    """Quote the first few of a collection of names."""
    return first_of([repr(one_line(str(name), 40)) for name in names], limit)


def first_of(names: Sequence[str], limit: int = 1) -> str:
    """Give the first of some names, and count the rest."""
    shown = ", ".join(names[:limit])
    return f"{shown} and {len(names) - limit:,} more" if len(names) > limit else shown


def counted(count: int, noun: str) -> str:
    """Write a number with its noun, in the plural unless it is one."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


@dataclass
class Findings:
    """Warnings are held back until reading has succeeded, so a refusal is the only message.

    `first_row` shows the input's first row as far as it has been understood, and ends a refusal.
    """

    name: str
    dropped: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    first_row: Callable[[], str] | None = None

    def note(self, sentence: str) -> None:
        """Record an assumption, once."""
        if sentence not in self.notes:
            self.notes.append(sentence)

    def doubt(self, sentence: str) -> None:
        """Record something that the user must be warned of."""
        self.note(sentence)
        self.doubts.append(f"{self.name}: {sentence}")

    def error(self, sentence: str) -> DataError:
        """Return an error that names the input."""
        shown = f" The first row was read as: {self.first_row()}." if self.first_row else ""
        return DataError(f"{self.name}: {sentence}{shown}")

    def absorb(self, other: "Findings") -> None:
        """Add the record of one file."""
        self.dropped.update(other.dropped)
        self.doubts += other.doubts
        self.first_row = self.first_row or other.first_row
        for sentence in other.notes:
            self.note(sentence)

    def warn(self) -> None:
        """Give the warnings that were held back."""
        doubts = list(dict.fromkeys(self.doubts))
        for sentence in doubts[:_MAX_WARNINGS]:
            warn(sentence, DataWarning)
        if len(doubts) > _MAX_WARNINGS:
            warn(f"{self.name}: the notes hold {len(doubts) - _MAX_WARNINGS} more.", DataWarning)
