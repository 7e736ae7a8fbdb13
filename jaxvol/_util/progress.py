"""One line on standard error that says what long work is doing, in a terminal or a notebook.

Work on any thread only notes what it is and how far it has come. A thread of its own draws the
line, so the clock runs on while a program compiles.
"""

import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field
from functools import cache, wraps
from importlib import import_module
from typing import ParamSpec, TextIO, TypeVar

P = ParamSpec("P")
R = TypeVar("R")

# In seconds: work that ends sooner shows nothing, and the line is drawn again this often.
_DELAY, _INTERVAL = 2.0, 0.5
_BAR = "{desc} {n_fmt}/{total_fmt} |{bar:16}| {remaining} left"
# Where the width is not known, as in a notebook.
_COLUMNS = 100
# JAX reports tracing, lowering and compiling under this name, as each begins and as it ends.
_COMPILE_EVENTS = "/jax/core/compile/"

_is_quiet: ContextVar[bool] = ContextVar("is_quiet", default=False)
_lock = threading.RLock()


@dataclass(eq=False)
class Work:
    """Something that is under way. `total` is its number of steps, if that is known."""

    label: str
    total: int | None
    done: int = 0
    began: float = field(default_factory=time.monotonic)

    def update(self, count: int = 1) -> None:
        """Note that so many more steps are done."""
        with _lock:
            self.done += count


@dataclass(eq=False)
class _Line:
    """The display of some work, from when the first begins until the last ends."""

    stream: TextIO
    first: Work
    works: list[Work] = field(default_factory=list)
    ended: threading.Event = field(default_factory=threading.Event)
    pauses: int = 0
    width: int = 0

    def keep_drawing(self) -> None:
        wait = _DELAY
        while not self.ended.wait(wait):
            wait, text = _INTERVAL, self._text()
            with _lock:
                if not self.pauses and not self.ended.is_set():
                    self.write(text)

    def write(self, text: str) -> None:
        """Replace the line. The cursor stays at its start, so a warning is written over it."""
        text = text[: _columns(self.stream) - 1]
        if text or self.width:
            with suppress(OSError, ValueError):  # The stream may have been closed.
                self.stream.write(f"\r{text:<{self.width}}\r")
                self.stream.flush()
        self.width = len(text)

    def close(self, *, is_done: bool) -> None:
        """Erase the line. A notebook would keep an empty strip, so there it tells the time."""
        self.ended.set()
        if self.width and _is_notebook(self.stream):
            seconds = time.monotonic() - self.first.began
            ending = "took" if is_done else "stopped after"
            self.write(f"jaxvol: {self.first.label} {ending} {seconds:.0f} s")
            self.stream.write("\n")
        else:
            self.write("")

    def _text(self) -> str:
        from tqdm import tqdm

        now, works = time.monotonic(), list(self.works) or [self.first]
        parts = [f"jaxvol: {works[0].label}", f"{now - self.first.began:.0f} s"]
        if _compiling:
            parts.append("compiling")
        if work := next((work for work in works if work.total and work.done), None):
            counts = work.done, work.total, now - work.began
            parts.append(tqdm.format_meter(*counts, None, work.label, ".#", bar_format=_BAR))
        return ", ".join(parts)


_line: _Line | None = None
# For each thread that is inside one of JAX's compile events, how many of them are open.
_compiling: dict[int, int] = {}


def shows_progress() -> bool:
    """Whether someone is watching. Logs and pipes get no progress, nor does `JAXVOL_PROGRESS=0`."""
    if os.environ.get("JAXVOL_PROGRESS") == "0":
        return False
    try:
        return _is_notebook(sys.stderr) or sys.stderr.isatty()
    except (AttributeError, ValueError):  # There is no such stream, or it is closed.
        return False


@contextmanager
def progress_bar(total: int | None, label: str, *, enabled: bool = True) -> Iterator[Work]:
    """Show the work of a `with` block, if it lasts.

    Args:
        total: The number of steps that `update` will be told of, or None to show only the time.
        enabled: If false, nothing inside the block shows either.
    """
    work, token = Work(label, total), _is_quiet.set(_is_quiet.get() or not enabled)
    line = None if _is_quiet.get() or not shows_progress() else _begin(work)
    is_done = False
    try:
        yield work
        is_done = True
    finally:
        _is_quiet.reset(token)
        if line is not None:
            _end(line, work, is_done=is_done)


def shown(label: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Show a function's calls, if they last."""

    # contextlib's own decorator would make warnings point at contextlib, and not at the caller.
    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        @wraps(function)
        def showing(*arguments: P.args, **named: P.kwargs) -> R:
            with progress_bar(None, label):
                return function(*arguments, **named)

        return showing

    return decorate


@contextmanager
def paused() -> Iterator[None]:
    """Take the line away during a `with` block that writes to the terminal itself."""
    with _lock:
        if line := _line:
            line.pauses += 1
            line.write("")
    try:
        yield
    finally:
        with _lock:
            if line:
                line.pauses -= 1


def forestall_widget_warning() -> None:
    """numpyro imports `tqdm.auto`, which in a notebook asks for widgets that nothing here uses."""
    if _is_notebook(sys.stderr):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "IProgress not found")
            import_module("tqdm.auto")


def _begin(work: Work) -> _Line:
    global _line
    with _lock:
        if "jax" in sys.modules:
            _listen_to_jax()
        if _line is None:
            _line = _Line(sys.stderr, work)
            # A notebook finds the cell that output belongs to in the context.
            run, name = copy_context().run, __name__
            threading.Thread(None, run, name, [_line.keep_drawing], daemon=True).start()
        _line.works.append(work)
        return _line


def _end(line: _Line, work: Work, *, is_done: bool) -> None:
    global _line
    with _lock:
        line.works.remove(work)
        if not line.works:
            _line = None
            line.close(is_done=is_done)


@cache
def _listen_to_jax() -> None:
    """The listeners stay for the life of the process: JAX 0.7 has no public way to remove one."""
    from jax import monitoring

    def count(event: str, change: int) -> None:
        if event.startswith(_COMPILE_EVENTS):
            thread = threading.get_ident()
            if (depth := _compiling.get(thread, 0) + change) > 0:
                _compiling[thread] = depth
            else:
                _compiling.pop(thread, None)

    monitoring.register_scalar_listener(lambda event, value, **_: count(event, 1))
    monitoring.register_event_duration_secs_listener(
        lambda event, duration_secs, **_: count(event, -1)
    )


def _is_notebook(stream: TextIO) -> bool:
    return any(kind.__module__.startswith("ipykernel") for kind in type(stream).__mro__)


def _columns(stream: TextIO) -> int:
    # A kernel's file descriptor is that of the terminal that started its server.
    if not _is_notebook(stream):
        with suppress(OSError, ValueError):
            return os.get_terminal_size(stream.fileno()).columns or _COLUMNS
    return _COLUMNS
