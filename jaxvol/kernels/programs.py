"""Compiled functions that a later process need neither trace nor compile.

JAX's persistent cache finds a program by its trace, and tracing a likelihood takes seconds. So
where that cache is on, the traces of the package's own CPU programs are kept beside it.
"""

import hashlib
import os
import pickle
import shutil
import threading
import time
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar, TypeVarTuple

import jax
from jax import Array, export
from jax.stages import Wrapped
from jax.tree_util import PyTreeDef

from jaxvol._util.files import PathLike, atomic_path, cache_folder
from jaxvol.errors import DataError
from jaxvol.kernels.cpu import gate

Arguments = TypeVarTuple("Arguments")
R = TypeVar("R")

# The traces of another version of the code are removed once none was added for this many seconds.
_UNUSED = 30 * 86_400
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def keep_compiled(folder: PathLike | None = None) -> Path:
    """Keep compiled programs on disk, so that later sessions start at once. Return the folder.

    This turns on JAX's persistent cache for the whole process. Programs in the folder are run, so
    choose one that only you can write to.

    Args:
        folder: By default the one that JAX already uses, or else the command line's.
    """
    from jax.experimental.compilation_cache import compilation_cache

    try:
        chosen = Path(folder or _setting("compilation_cache_dir") or cache_folder())
        chosen = chosen.expanduser().absolute()
        chosen.mkdir(parents=True, exist_ok=True)
    except (OSError, TypeError) as error:
        raise DataError(f"Compiled programs cannot be kept in that folder: {error}") from None
    jax.config.update("jax_compilation_cache_dir", str(chosen))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # JAX looks for a folder only once, when it first compiles.
    compilation_cache.reset_cache()
    return chosen


def _setting(name: str) -> str | None:
    return jax.config.values[f"jax_{name}"]


class _Traced(NamedTuple):
    """A function of the arguments' leaves that returns the result's, and how those nest."""

    run: Wrapped
    tree: PyTreeDef


class Program(Generic[*Arguments, R]):
    """`jax.jit(function)` for pytrees of arrays. Of threads that call it, only one compiles.

    Args:
        name: Tells it from every other function in the package, with all that it closes over.
            None if it runs a user's code, whose trace is then not kept.
        options: Returns XLA's options for a CPU.
    """

    def __init__(
        self,
        function: Callable[[*Arguments], R],
        name: str | None,
        options: Callable[[], gate.Options] = gate.quick_compiler_options,
    ) -> None:
        self._function, self._name, self._options = function, name, options
        self._traces: dict[Hashable, _Traced] = {}
        self._compiled: set[Hashable] = set()
        self._tracing, self._compiling = threading.Lock(), threading.Lock()

    def __call__(self, *arguments: *Arguments) -> R:
        leaves, key, traced = self._traced(arguments)
        if key not in self._compiled:
            self.compile(*arguments)
        return jax.tree.unflatten(traced.tree, traced.run(*leaves))

    def trace(self, *arguments: *Arguments) -> None:
        """Do the part of `compile` that holds the interpreter."""
        self._traced(arguments)

    def compile(self, *arguments: *Arguments) -> None:
        """Get ready for arguments of these shapes."""
        leaves, key, traced = self._traced(arguments)
        with self._compiling:
            if key not in self._compiled:
                traced.run.lower(*leaves).compile()
                self._compiled.add(key)

    def _traced(self, arguments: tuple[*Arguments]) -> tuple[list[Array], Hashable, _Traced]:
        leaves, tree = jax.tree.flatten(arguments)
        device = jax.default_device.value or jax.default_backend()
        on_cpu = getattr(device, "platform", device) == "cpu"
        shapes = tuple([(getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves])
        precision = jax.dtypes.canonicalize_dtype(float)
        key: tuple[object, ...] = (tree, shapes, on_cpu, gate.is_open(), precision)
        with self._tracing:
            if key not in self._traces:
                is_kept = on_cpu and self._name is not None and _is_ours(tree)
                path = _path(f"{self._name}{key}") if is_kept else None
                options = self._options() if on_cpu else {}
                self._traces[key] = self._trace(tree, leaves, path, options or None)
        return leaves, key, self._traces[key]

    def _trace(
        self,
        tree: PyTreeDef,
        leaves: list[Array],
        path: Path | None,
        options: gate.Options | None,
    ) -> _Traced:
        nested: list[R] = []

        def flat(*leaves: Array) -> list[Array]:
            results, nesting = jax.tree.flatten(self._function(*jax.tree.unflatten(tree, leaves)))
            nested.append(jax.tree.unflatten(nesting, range(len(results))))
            return results

        if path is None:
            run = jax.jit(flat, compiler_options=options)
            run.trace(*leaves)
            return _Traced(run, jax.tree.structure(nested[0]))
        if (kept := _read(path)) is None:
            shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype) for x in map(jax.typeof, leaves))
            exported = export.export(jax.jit(flat), platforms=["cpu"])(*shapes)
            _write(path, kept := pickle.dumps((exported.serialize(), nested[0])))
        # A new trace takes this way too, so that JAX's cache sees one program and not two.
        text, skeleton = pickle.loads(kept)
        run = jax.jit(export.deserialize(text).call, compiler_options=options)
        return _Traced(run, jax.tree.structure(skeleton))


def _is_ours(tree: PyTreeDef) -> bool:
    """Tell whether a pytree holds no class from elsewhere, such as a user's prior."""
    kind = (tree.node_data() or (tuple,))[0]
    is_known = kind.__module__.partition(".")[0] in ("builtins", "jaxvol")
    return is_known and all(map(_is_ours, tree.children()))


def _path(key: str) -> Path | None:
    """Return the file for a trace, if JAX's cache is on and in a local folder."""
    folder = _setting("compilation_cache_dir")
    if not folder or "://" in folder or not _setting("enable_compilation_cache"):
        return None
    return Path(folder, "traces", _version(), hashlib.sha256(key.encode()).hexdigest())


@cache
def _version() -> str:
    """Return a name for this state of the package's code and of what it traces through."""
    from importlib.metadata import version

    digest = hashlib.sha256(repr([*map(version, ("jax", "jaxlib", "numpyro", "optax"))]).encode())
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(file.read_bytes())
    return digest.hexdigest()[:16]


def _read(path: Path) -> bytes | None:
    """Return what `_write` wrote, or None if that is missing or damaged."""
    with suppress(OSError):
        whole = path.read_bytes()
        checksum, content = whole[:_CHECKSUM_BYTES], whole[_CHECKSUM_BYTES:]
        if hashlib.sha256(content).digest() == checksum:
            return content
    return None


def _write(path: Path, content: bytes) -> None:
    """Keep a trace if the folder allows it. Without it a later run is only slower."""
    with suppress(OSError):
        is_new_version = not path.parent.exists()
        with atomic_path(path) as temporary:
            temporary.write_bytes(hashlib.sha256(content).digest() + content)
        for other in os.scandir(path.parents[1]) if is_new_version else ():
            if other.stat().st_mtime < time.time() - _UNUSED:
                shutil.rmtree(other, ignore_errors=True)
