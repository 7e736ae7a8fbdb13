"""The commands, and what happens around each: the compilation cache and one-line errors."""

import atexit
import gc
import os
import sys
import warnings
from typing import Annotated, TextIO

import typer

from jaxvol import __version__
from jaxvol._util.files import cache_folder
from jaxvol.cli import benchmark, covariance, fit, forecast, inspect, realized, simulate, watch
from jaxvol.cli.common.options import with_reading_flags
from jaxvol.cli.common.terminal import say
from jaxvol.errors import DataError

# New objects between two passes of the garbage collector.
_OBJECTS_A_COLLECTION = 100_000

# As Markdown, a docstring's paragraphs are wrapped anew to the terminal's width.
app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
)
app.command("demo")(simulate.demo)
app.command("inspect")(with_reading_flags(inspect.command))
app.command("fit")(with_reading_flags(fit.command))
app.command("watch")(watch.command)
app.command("realized")(with_reading_flags(realized.command))
app.command("covariance")(with_reading_flags(covariance.command))
app.command("forecast")(with_reading_flags(forecast.command))
app.command("simulate")(simulate.command)
app.command("benchmark")(benchmark.command)


def _show_version(wanted: bool) -> None:
    if wanted:
        say(f"jaxvol {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Spot and daily volatility with uncertainty bands from tick data."""


def _keep_compiled_programs() -> None:
    """Point JAX's persistent cache at the user's cache folder.

    `keep_compiled` would import JAX, which help and `inspect` do without. JAX reads these variables
    if it comes to be imported.
    """
    try:
        folder = cache_folder()
        if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
            folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    # On some Xeons, XLA logs a false error for each program that it loads (jax-ml/jax#38445).
    # A real failure reaches the command as an exception, with its own text.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")


def _collect_garbage_seldom() -> None:
    """Spare the collector its many passes over the modules: while they load, and at the exit."""
    gc.set_threshold(_OBJECTS_A_COLLECTION)
    atexit.register(gc.freeze)


def _show_warning(
    message: Warning | str,
    category: type[Warning],
    filename: str,
    lineno: int,
    file: TextIO | None = None,
    line: str | None = None,
) -> None:
    say(str(message), prefix="warning")


def _in_words(error: DataError | OSError) -> str:
    if isinstance(error, OSError) and error.filename:
        # Of a file that was being put in place, the second name is the one that the user knows.
        return f"{error.filename2 or error.filename}: {error.strerror}."
    return str(error)


def main() -> None:
    """Run the command line."""
    _keep_compiled_programs()
    _collect_garbage_seldom()
    warnings.showwarning = _show_warning
    # ArviZ announces changes to its own interface, which a user of the command never meets.
    warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
    try:
        app(prog_name="jaxvol")
    except (DataError, OSError) as error:
        say(_in_words(error), prefix="error")
        sys.exit(1)
