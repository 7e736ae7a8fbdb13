"""What a command says: its lines, and its warnings with flags in place of keywords."""

import ast
import re
import shlex
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

from jaxvol._util.progress import paused
from jaxvol.errors import JaxvolWarning

if TYPE_CHECKING:
    from jaxvol.data.ticks import Ticks

# The keywords of Python that messages name: those with a flag of their own, and those of --read.
_FLAGS = ("session", "tz", "symbol", "format", "columns", "decimal", "source", "venue", "every")
_READ = ("bar_stamp", "ties", "clean", "quotes", "dayfirst")
_KEYWORD = re.compile(
    rf"(?:(?<=['}}]),(?P<joined> )|(?<![\w/\\'-]))(?P<name>{'|'.join(_FLAGS + _READ)})="
    r"""(?P<value>'[^']*'|"[^"]*"|\{[^{}]*\}|\w*)"""
)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather the package's warnings as they come, to show them in a report."""
    messages: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("always", JaxvolWarning)
        show = warnings.showwarning

        def keep(
            message: Warning | str,
            category: type[Warning],
            filename: str,
            lineno: int,
            file: TextIO | None = None,
            line: str | None = None,
        ) -> None:
            if not issubclass(category, JaxvolWarning):
                show(message, category, filename, lineno, file, line)
            elif str(message) not in messages:
                messages.append(str(message))

        warnings.showwarning = keep
        yield messages


def as_flags(text: str) -> str:
    """Respell the keyword arguments in a message so that they can be pasted into a shell."""
    return _KEYWORD.sub(
        lambda found: (found["joined"] or "") + _flag(found["name"], found["value"]), text
    )


def with_notes_as_flags(ticks: "Ticks") -> "Ticks":
    """Return the ticks as a command's report should show them."""
    return replace(ticks, notes=tuple(map(as_flags, ticks.notes)))


def _flag(name: str, written: str) -> str:
    try:
        value = ast.literal_eval(written.replace(": NAME}", ": 'NAME'}"))
    except (ValueError, SyntaxError):
        value = written
    if name == "dayfirst":
        return "--monthfirst" if value is False else "--dayfirst"
    if name == "columns" and isinstance(value, dict):
        value = ",".join(f"{role}={column}" for role, column in value.items())
    if name in _READ:
        setting = f"{name}={value}"
        return (
            f'--read "{setting}"' if isinstance(value, dict) else f"--read {shlex.quote(setting)}"
        )
    if name == "decimal" and written:  # a bare mark would pass for the sentence's own
        return f"--decimal {written}"
    return f"--{name} {shlex.quote(str(value))}" if written else f"--{name}"


def say(text: str, *, prefix: str = "") -> None:
    """Print one line, to standard error if it has a prefix such as "error"."""
    text = f"{prefix}: {as_flags(text)}" if prefix else as_flags(text)
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    with paused():
        print(printable, file=sys.stderr if prefix else sys.stdout, flush=True)


def sum_up(lines: Iterable[str], warnings: Sequence[str], where: Path) -> None:
    """End a command: print what it found, its warnings, and where its report or its results are."""
    for line in lines:
        if not any(line in warning for warning in warnings):
            say(line)
    for warning in warnings:
        say(warning, prefix="warning")
    say(f"{'Report' if where.suffix == '.html' else 'Results'}: {where.resolve()}")
