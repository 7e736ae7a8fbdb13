"""`jaxvol inspect`: what the reader understands of some files. It does not load JAX."""

from typing import Annotated

from typer import Option

from jaxvol.cli import options as shared
from jaxvol.cli.output import collected_warnings, say


def command(
    files: shared.Files,
    whole: Annotated[
        bool, Option("--all", help="Read every file and row, not only the first.")
    ] = False,
    session: shared.Session = None,
    tz: shared.Tz = None,
    symbol: shared.Symbol = None,
    format: shared.Format = None,
    columns: shared.Columns = None,
    dayfirst: shared.Dayfirst = None,
    decimal: shared.Decimal = None,
    source: shared.Source = None,
    venue: shared.Venue = None,
    read: shared.Read = None,
) -> None:
    """Show how files are read, without fitting.

    Prints the layout, the columns, the zone, the sessions, the first rows and the rows dropped.
    """
    from jaxvol.reading.inspection import inspect
    from jaxvol.reading.options import Options

    layout = {"format": format, "dayfirst": dayfirst, "decimal": decimal, "source": source}
    reading = shared.read_options(
        session=session, tz=tz, symbol=symbol, columns=columns, venue=venue, read=read, **layout
    )
    with collected_warnings() as warnings:
        for line in inspect(files, Options(**reading), whole=whole):
            if not any(warning.endswith(line.removeprefix("  Note: ")) for warning in warnings):
                say(line)
    for warning in warnings:
        say(warning, prefix="warning")
