"""The record of which assets are done, and from which inputs, so that a run can resume.

Each group of files has a file of JSON lines: the fingerprint of its inputs, then a line for each
asset, added once its files are in place. A line that was cut short counts for nothing.
"""

import hashlib
import json
import pickle
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import NamedTuple

from jaxvol import __version__
from jaxvol.cli.common.folder import REPORT, OutFolder, folder_name, write_files
from jaxvol.cli.fitting.asset import Group, Outcome, Recipe, replace_results
from jaxvol.data.ticks import Columnar, Ticks
from jaxvol.reading.files.sources import find_files
from jaxvol.report.pages.overview import Glance

PROGRESS = ".progress"


class Entry(NamedTuple):
    """A finished asset. The fields are those of its `Place` and `Outcome`, but for these.

    Attributes:
        name, folder: What it is called in the summary, and where its files are.
        sizes: The size of each file; none if it failed.
    """

    symbol: str
    assets: int
    name: str
    folder: str
    sizes: dict[str, int]
    row: Mapping[str, str | float]
    zone: str
    dtype: str
    glance: Glance | None
    failed_checks: Sequence[str]

    @classmethod
    def of(cls, outcome: Outcome) -> "Entry":
        place, sizes = outcome.place, {file: len(data) for file, data in outcome.files.items()}
        where = place.symbol, place.assets, "/".join(place.names), place.folder
        shown = outcome.glance, outcome.failed_checks
        return cls(*where, sizes, outcome.row, outcome.zone, outcome.dtype, *shown)


class Ledger:
    """The finished assets of one group, by symbol. Only those with intact files are read back."""

    def __init__(self, out: OutFolder, group: Group, recipe: Recipe) -> None:
        self.entries: dict[str, Entry] = {}
        self._out, self._path = out, out.path / PROGRESS / f"{folder_name(group.name)}.json"
        self._fingerprint, self._is_begun = fingerprint(group, recipe), False
        with suppress(OSError, ValueError, TypeError):
            first, *lines = self._path.read_bytes().splitlines()
            for line in lines if json.loads(first) == self._fingerprint else ():
                entry = Entry(*json.loads(line))
                if self._is_intact(entry) and (REPORT in entry.sizes or not recipe.report):
                    glance = None if entry.glance is None else Glance(*entry.glance)
                    self.entries[entry.symbol] = entry._replace(glance=glance)

    @property
    def is_complete(self) -> bool:
        return any(entry.assets == len(self.entries) for entry in self.entries.values())

    def record(self, outcome: Outcome) -> None:
        """Write an asset's files, then note that it is done."""
        if not self._is_begun:  # No line of an earlier run may vouch for a file of this one.
            lines = _line(self._fingerprint) + "".join(map(_line, self.entries.values()))
            write_files(self._path.parent, {self._path.name: lines.encode()})
            self._is_begun = True
        entry = Entry.of(outcome)
        replace_results(self._out, entry.folder, outcome.files)
        with self._path.open("a") as file:
            file.write(_line(entry))
        self.entries[entry.symbol] = entry

    def _is_intact(self, entry: Entry) -> bool:
        folder = self._out.path / entry.folder
        paths = {folder / name: size for name, size in entry.sizes.items()}
        return bool(paths) and all(p.is_file() and p.stat().st_size == n for p, n in paths.items())


def _line(content: str | Entry) -> str:
    return f"{json.dumps(content)}\n"


def fingerprint(group: Group, recipe: Recipe) -> str:
    """Digest what decides the results, and where they go. Whether there are reports does not."""
    inputs = __version__, group.is_alone, recipe._replace(report=True)
    digest = hashlib.sha256(json.dumps(inputs, default=_content).encode())
    for path in (*group.paths, *_quote_files(recipe)):
        digest.update(path.name.encode(errors="replace"))
        try:
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        except OSError:
            digest.update(b"unreadable")
    return digest.hexdigest()


def _content(value: object) -> object:
    """Return the whole of a value that JSON does not know. A `repr` may leave some out."""
    if is_dataclass(value):
        return type(value).__name__, {f.name: getattr(value, f.name) for f in fields(value)}
    if isinstance(value, set):
        return sorted(json.dumps(item, default=_content) for item in value)
    return pickle.dumps(value).hex()


def _quote_files(recipe: Recipe) -> Sequence[Path]:
    quotes = recipe.reading.get("quotes")
    return (
        () if quotes is None or isinstance(quotes, Ticks | Columnar) else list(find_files(quotes))
    )
