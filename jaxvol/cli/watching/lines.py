"""Whole lines from a growing file or from standard input, and the ticks in them."""

import csv
import hashlib
import json
import os
import queue
import sys
import threading
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from jaxvol.errors import DataError
from jaxvol.models.tick_sv.live.reading import roles_of

# Bytes in one read, which bounds memory. No line of ticks is this long.
_AT_ONCE = 2**20
# A file is known again by this many bytes before the place that was reached in it.
_REMEMBERED = 1024
_SEPARATORS = ",;\t|"
_WITHOUT_HEADER = ["time", "price", "size"]


class GrowingFile:
    """A file that is read from a bookmark on, or from its start if it has been replaced."""

    def __init__(self, path: Path, bookmark: Mapping[str, int | str]) -> None:
        self._path, self.has_ended = path, False
        self._offset, self._digest = int(bookmark.get("offset", 0)), bookmark.get("digest", "")

    @property
    def bookmark(self) -> dict[str, int | str]:
        return {"offset": self._offset, "digest": self._digest}

    def read(self, *, to_the_end: bool) -> tuple[bytes, bytes]:
        """Return the first line, and the new lines. The last is whole unless `to_the_end`."""
        try:
            with self._path.open("rb") as file:
                header = file.readline(_AT_ONCE)
                file.seek(max(self._offset - _REMEMBERED, 0))
                known = file.read(min(self._offset, _REMEMBERED))
                if hashlib.sha256(known).hexdigest() != self._digest:
                    self._offset, known = file.seek(0), b""
                text = file.read(_AT_ONCE)
        except FileNotFoundError:  # it is being replaced
            self.has_ended = True
            return b"", b""
        self.has_ended = len(text) < _AT_ONCE
        if not (to_the_end and self.has_ended):
            text = _whole_lines(text)
        self._offset += len(text)
        self._digest = hashlib.sha256((known + text)[-_REMEMBERED:]).hexdigest()
        return header, text


class StandardInput:
    """A thread waits for it, so that the caller can mind the clock and the signals."""

    def __init__(self) -> None:
        self._header, self._rest, self.has_ended = b"", b"", False
        self._pieces: queue.Queue[bytes] = queue.Queue(maxsize=2)
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        while piece := os.read(sys.stdin.fileno(), _AT_ONCE):
            self._pieces.put(piece)
        self._pieces.put(b"")

    def read(self, patience: float) -> tuple[bytes, bytes]:
        """Return the first line and the new lines, waiting for at most so many seconds."""
        try:
            piece = self._pieces.get(timeout=patience)
        except queue.Empty:
            return self._header, b""
        self.has_ended, text = not piece, self._rest + piece
        lines = text if self.has_ended else _whole_lines(text)
        self._header, self._rest = self._header or lines.partition(b"\n")[0], text[len(lines) :]
        return self._header, lines


def _whole_lines(text: bytes) -> bytes:
    if len(text) >= _AT_ONCE and b"\n" not in text:
        raise DataError("The input has no line breaks: watch reads plain CSV or JSON lines.")
    return text[: text.rfind(b"\n") + 1]


def table_of(header: bytes, text: bytes) -> pd.DataFrame:
    """Return lines as a table of text. A line that cannot be read gives an empty row."""
    first = header.decode("utf-8-sig", "replace").strip()
    lines = [line for line in text.decode("utf-8-sig", "replace").splitlines() if line.strip()]
    if first.startswith("{"):
        return pd.DataFrame(list(map(_record, lines)), dtype=object)
    separator = max(_SEPARATORS, key=first.count)
    names = [name.strip() for name in _cells(first, separator)]
    if roles_of(tuple(names)) or len(names) > len(_WITHOUT_HEADER):
        lines = [line for line in lines if line.strip() != first]
    else:
        names = _WITHOUT_HEADER[: len(names)]
    rows = (_cells(line, separator) for line in lines)
    return pd.DataFrame(
        [r if len(r) == len(names) else [""] * len(names) for r in rows], columns=names
    )


def _cells(line: str, separator: str) -> list[str]:
    if '"' not in line:
        return line.split(separator)
    try:
        return next(csv.reader([line], delimiter=separator))
    except csv.Error:
        return []


def _record(line: str) -> dict[str, object]:
    try:
        record = json.loads(line)
    except ValueError:
        return {}
    return record if isinstance(record, dict) else {}
