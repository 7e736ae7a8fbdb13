"""`jaxvol inspect`: what the reader understands of some files. It does not load JAX."""

from typing import TYPE_CHECKING, Annotated

from typer import Option

from jaxvol.cli.common import options as shared
from jaxvol.cli.common.terminal import collected_warnings, say

if TYPE_CHECKING:
    from jaxvol.data.ticks import ReadOptions


def command(
    files: shared.Files,
    whole: Annotated[
        bool, Option("--all", help="Read every file and row, not only the first.")
    ] = False,
    *,
    reading: "ReadOptions",
) -> None:
    """Show how files are read, without fitting.

    Prints the layout, the columns, the zone, the sessions, the first rows and the rows dropped.
    """
    from jaxvol.reading.inspection import inspect
    from jaxvol.reading.options import Options

    with collected_warnings() as warnings:
        for line in inspect(files, Options(**reading), whole=whole):
            if not any(warning.endswith(line.removeprefix("  Note: ")) for warning in warnings):
                say(line)
    for warning in warnings:
        say(warning, prefix="warning")
