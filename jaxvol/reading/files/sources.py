"""Paths to bytes: finding files, unpacking and decoding them, and the limits on doing so."""

import bz2
import codecs
import glob
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, NamedTuple

import pyarrow as pa

from jaxvol._util.files import PathLike
from jaxvol.errors import DataError
from jaxvol.reading.columns.names import KNOWN_NAMES, normal
from jaxvol.reading.findings import one_line

Paths = PathLike | Iterable[PathLike]

MAX_LINE = 2**20
MAX_COLUMNS = 10_000
MAX_BYTES = 64 * 2**30
MAX_RATIO = 200
FREE_BYTES = 256 * 2**20  # below this size, any compression ratio is accepted

# Western and Central European, and simplified and traditional Chinese.
_CODE_PAGES = ("cp1252", "cp1250", "gb18030", "cp950")
_JSON = {".json", ".jsonl", ".ndjson"}
_METADATA = ("metadata", "manifest", "condition", "symbology")  # as Databento sends them
SUFFIXES = frozenset(
    {".csv", ".tsv", ".txt", ".dat", ".parquet", ".pq", ".feather", ".arrow", ".xlsx"}
    | {".gz", ".zip", ".zst", ".zstd", ".bz2", ".xz"}
    | _JSON
)
_UNPACKERS: dict[bytes, Callable[[IO[bytes]], io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
}
_DAMAGE = (
    OSError,
    EOFError,
    ValueError,
    RuntimeError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    pa.ArrowException,
)


class Source(NamedTuple):
    """A file, or one member of a zip file."""

    path: Path
    member: str | None = None

    def __str__(self) -> str:
        return one_line(f"{self.path}:{self.member}" if self.member else str(self.path))


def find_files(paths: Paths) -> dict[Path, Path | None]:
    """Expand paths, globs and folders. Each file maps to the folder it was found under, if any."""
    if isinstance(paths, str | os.PathLike):
        paths = [paths]
    if hasattr(paths, "columns") or not isinstance(paths, Iterable):
        raise DataError(
            f"Expected a path, a list, a glob or a folder, not a {type(paths).__name__}. "
            "Data frames go to Ticks.from_frame."
        )
    found: dict[Path, Path | None] = {}
    for given in paths:
        if not isinstance(given, str | os.PathLike) or not os.fspath(given):
            raise DataError(f"{one_line(repr(given), 60)} is not a path: name a file or folder.")
        text = os.path.expanduser(given)
        matches = [text] if os.path.exists(text) else sorted(glob.glob(text, recursive=True))
        if not matches:
            raise DataError(f"{one_line(text)}: no such file or folder. Check the path.")
        for path in map(Path, matches):
            if path.is_dir():
                inside = [f.relative_to(path) for f in sorted(path.rglob("*")) if f.is_file()]
                found.update({path / file: path for file in _data_among(inside)})
            elif matches == [text] or not _is_clutter(path.name):
                found.setdefault(path, None)
    if not found:
        raise DataError(f"No data file was found in {one_line(str(paths))}: name the files.")
    return found


def _is_clutter(name: str) -> bool:
    return name.lower().startswith((".", "~$", "__macosx", "readme", "license"))


def _data_among(files: list[Path]) -> list[Path]:
    """Pick the data files of a folder. Beside tables of another kind, JSON is their metadata."""
    data = [f for f in files if f.suffix.lower() in SUFFIXES and not any(map(_is_clutter, f.parts))]
    data = [f for f in data if not (f.stem in _METADATA and f.suffix == ".json")]
    return [f for f in data if f.suffix.lower() != ".json"] or data


@contextmanager
def refusing_damage(name: object, also: tuple[type[Exception], ...] = ()) -> Iterator[None]:
    """Turn the errors of unpackers and parsers into a `DataError`."""
    try:
        yield
    except DataError:
        raise
    except (PermissionError, FileNotFoundError) as error:
        raise DataError(f"{name} cannot be opened: {error.strerror}.") from None
    except _DAMAGE + also as error:
        raise DataError(
            f"{name} is truncated or damaged ({one_line(str(error), 120)}). "
            "Download or export it again."
        ) from None


def check_size(name: object, unpacked: int, packed: int) -> None:
    """Refuse a file that unpacks to an implausible size."""
    if unpacked > MAX_BYTES:
        raise DataError(f"{name} holds more than the limit of {MAX_BYTES >> 30} GiB: split it.")
    if unpacked > max(FREE_BYTES, MAX_RATIO * packed):
        raise DataError(
            f"{name} unpacks to more than the limit of {MAX_RATIO} times its size. "
            "If it is sound, save it uncompressed first."
        )


def check_width(name: object, columns: int) -> None:
    """Refuse a table with an implausible number of columns."""
    if columns > MAX_COLUMNS:
        raise DataError(
            f"{name} has {columns:,} columns and the limit is {MAX_COLUMNS:,}: "
            "write one observation a row."
        )


def identify(path: Path) -> tuple[str, list[Source]]:
    """Tell "parquet", "arrow", "xlsx" and "text" apart by content, and list what a zip holds."""
    with refusing_damage(Source(path)):
        if not path.is_file():
            raise DataError(f"{Source(path)} is not a regular file: save the data to one first.")
        with path.open("rb") as file:
            magic = file.read(6)
        if magic.startswith((b"\xd0\xcf\x11\xe0", b"7z\xbc\xaf")):
            raise DataError(f"{Source(path)} is an .xls or .7z file: save or unpack it as CSV.")
        if not magic.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            kind = {b"PAR1": "parquet", b"ARRO": "arrow"}.get(magic[:4], "text")
            return kind, [Source(path)]
        with zipfile.ZipFile(path) as archive:
            members = [member for member in archive.infolist() if not member.is_dir()]
    check_size(Source(path), sum(member.file_size for member in members), path.stat().st_size)
    names = sorted(member.filename for member in members)
    if "xl/workbook.xml" in names:
        return "xlsx", [Source(path)]
    data = set(_data_among(list(map(Path, names))))
    names = [name for name in names if Path(name) in data or len(names) == 1]
    if not names:
        raise DataError(f"{Source(path)} holds no CSV or text file. Check the download.")
    return "text", [Source(path, name) for name in names]


def text_blocks(source: Source) -> Generator[bytes, None, None]:
    """Yield a text file as UTF-8, in blocks of whole lines that end in a line feed."""
    rest = b""
    for piece in decoded(source):
        block = rest + piece
        if b"\r" in block:
            block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        start = 0
        while start + MAX_LINE < len(block):
            start = block.rfind(b"\n", start, start + MAX_LINE + 1) + 1
            if not start:
                raise DataError(
                    f"{source} has a line longer than the limit of {MAX_LINE >> 20} MiB: "
                    "it must be a table with one observation a line."
                )
        end = block.rfind(b"\n") + 1
        rest = block[end:]
        if end:
            yield block[:end]
    if rest:
        yield rest + b"\n"


def decoded(source: Source) -> Generator[bytes, None, None]:
    """Yield a text file as UTF-8, in pieces."""
    decoder = None
    for piece in _unpacked(source):
        if decoder is None:
            encoding = _encoding(piece, source)
            decoder = codecs.getincrementaldecoder(encoding)("replace")
        elif encoding in ("utf-8-sig", "cp1252") and piece.isascii():
            yield piece
            continue
        yield decoder.decode(piece).encode()


def _encoding(head: bytes, source: Source) -> str:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    start = head[:2000]
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if 0.4 * len(start) < high_bytes.count(0) == start.count(0):
            return encoding
    if b"\0" in start:
        raise DataError(f"{source} is not a table: save it as CSV, Parquet or xlsx.")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        if not head.startswith(codecs.BOM_UTF8):
            # Digits and separators are the same in every code page; only the header can tell.
            return max(_CODE_PAGES, key=lambda page: _known_names(start.decode(page, "replace")))
    return "utf-8-sig"


def _known_names(text: str) -> int:
    cells = re.split(r'[,;|"\t\r\n]', text) + text.split()
    return sum(normal(cell) in KNOWN_NAMES for cell in cells if "\ufffd" not in cell)


def _unpacked(source: Source) -> Iterator[bytes]:
    with refusing_damage(source), ExitStack() as stack:
        raw = stack.enter_context(source.path.open("rb"))
        packed: IO[bytes] = raw
        if source.member is not None:
            archive = stack.enter_context(zipfile.ZipFile(raw))
            packed = stack.enter_context(archive.open(source.member))
        magic = packed.read(6)
        packed.seek(0)
        stream: io.BufferedIOBase | IO[bytes] = packed
        for start, unpack in _UNPACKERS.items():
            if magic.startswith(start):
                stream = stack.enter_context(unpack(packed))
        total = 0
        while piece := stream.read(MAX_LINE if total else 2 * MAX_LINE):
            total += len(piece)
            check_size(source, total, raw.tell())
            yield piece
