"""The saved format: a zip of one JSON manifest and NumPy arrays. See docs/saved-format.md.

The class and field names of every `saveable` record are part of the format. A new field
needs a default; any other change needs a new `VERSION` and a migration.
"""

import dataclasses
import io
import json
import math
import zipfile
import zlib
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any, TypeVar

import numpy as np

from jaxvol._util.files import PathLike, atomic_path
from jaxvol.errors import DataError

VERSION = 2
MAX_BYTES = 64 * 2**30
_MANIFEST = "manifest.json"
_CLASSES: dict[str, type] = {}

# It takes a class's name, and its fields as attributes.
Migration = Callable[[str, SimpleNamespace], object]
_MIGRATIONS: dict[str, Migration] = {}
# The metadata of a field that can be computed again, and is left out of files.
UNSAVED = {"saved": False}

T = TypeVar("T", bound=type)


def saveable(cls: T) -> T:
    """Allow a dataclass or a named tuple in saved files. Loading builds no other class."""
    if _CLASSES.setdefault(cls.__name__, cls).__module__ == cls.__module__:
        _CLASSES[cls.__name__] = cls
    return cls


def migration(*names: str) -> Callable[[Migration], Migration]:
    """Have a function build what these classes became, from their fields in a file of version 1."""

    def register(function: Migration) -> Migration:
        _MIGRATIONS.update(dict.fromkeys(names, function))
        return function

    return register


def write(value: object, path: PathLike) -> None:
    """Save a tree of saveable dataclasses, containers, arrays and scalars, atomically."""
    with atomic_path(path) as temporary:
        _archive(value, temporary)


def to_bytes(value: object) -> bytes:
    """Return the content of the file that `write` would make."""
    _archive(value, file := io.BytesIO())
    return file.getvalue()


def _archive(value: object, file: PathLike | io.BytesIO) -> None:
    """Arrays are written as they are met, so a mapping may load its values one at a time."""
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        manifest = {"format": "jaxvol", "version": VERSION, "root": _encode(value, archive)}
        with archive.open(_MANIFEST, "w", force_zip64=True) as member:
            member.write(json.dumps(manifest, allow_nan=False).encode())


def read(path: PathLike) -> object:
    """Read back what `write` saved."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise DataError(f"it unpacks to more than the limit of {MAX_BYTES >> 30} GiB")
            manifest = json.loads(archive.read(_MANIFEST))
            if manifest["format"] != "jaxvol":
                raise KeyError("format")
            if manifest["version"] > VERSION:
                raise DataError(
                    f"it has the newer format version {manifest['version']} and this jaxvol "
                    f"reads up to {VERSION}; upgrade jaxvol"
                )
            return _decode(
                manifest["root"], archive, _MIGRATIONS if manifest["version"] == 1 else {}
            )
    except (DataError, FileNotFoundError, IsADirectoryError, PermissionError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"Cannot load {path}: {reason}.") from None
    except _DAMAGE as error:
        raise DataError(
            f"Cannot load {path}: it is truncated, damaged or not a saved jaxvol result "
            f"({type(error).__name__}: {error}). Copy it again, or fit and save again."
        ) from None


_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    LookupError,
    TypeError,
    ValueError,
    AttributeError,
    RuntimeError,
    MemoryError,
)


def _encode(value: object, archive: zipfile.ZipFile) -> object:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray) or hasattr(value, "__dlpack__"):
        array, number = np.asarray(value), len(archive.filelist)
        with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
            plain = array.astype(str) if array.dtype.hasobject else array
            np.lib.format.write_array(member, plain, allow_pickle=False)
        return {"array": number}
    if _CLASSES.get(name := type(value).__name__) is type(value):
        fields = {field: _encode(getattr(value, field), archive) for field in _fields(type(value))}
        return {"class": name, "fields": fields}
    if isinstance(value, tuple | list):
        return [_encode(item, archive) for item in value]
    if dataclasses.is_dataclass(value):
        raise DataError(f"{name} cannot be saved: it is not registered under that name.")
    if isinstance(value, Mapping):
        return {"mapping": [_encode(pair, archive) for pair in value.items()]}
    raise DataError(f"{value!r} cannot be saved: use text or numbers as names and values.")


def _fields(cls: type) -> dict[str, object]:
    """Return the types of a record's saved fields, by name."""
    if not dataclasses.is_dataclass(cls):
        return dict(cls.__annotations__)
    return {f.name: f.type for f in dataclasses.fields(cls) if f.init and f.metadata != UNSAVED}


def _decode(node: Any, archive: zipfile.ZipFile, migrations: Mapping[str, Migration]) -> Any:
    if isinstance(node, list):
        return tuple(_decode(item, archive, migrations) for item in node)
    if not isinstance(node, dict):
        return node
    if "float" in node:
        return float(node["float"])
    if "array" in node:
        with archive.open(f"{node['array']}.npy") as member:
            return np.lib.format.read_array(member, allow_pickle=False)
    if "mapping" in node:
        return dict(_decode(node["mapping"], archive, migrations))
    values = {name: _decode(field, archive, migrations) for name, field in node["fields"].items()}
    if node["class"] in migrations:
        return migrations[node["class"]](node["class"], SimpleNamespace(**values))
    cls = _CLASSES.get(node["class"])
    if cls is None or not values.keys() <= _fields(cls).keys():
        raise DataError(
            f"it holds a {node['class']} that this jaxvol does not know; upgrade jaxvol, or "
            "import the module that defines it first"
        )
    # Version 0.1.0 took any value for a switch, and saved it as given. Its truth is what it fitted.
    switches = (name for name, kind in _fields(cls).items() if kind is bool and name in values)
    return cls(**values | {name: bool(values[name]) for name in switches})
