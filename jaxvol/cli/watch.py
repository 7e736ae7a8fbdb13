"""`jaxvol watch`: a line of volatility for each minute, as ticks arrive."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def command(
    fit: Annotated[
        Path,
        Argument(
            help="A saved fit or batch of TickSV, such as out/fit.jaxvol or out/batch.jaxvol.",
            show_default=False,
        ),
    ],
    file: Annotated[
        Path | None,
        Argument(help="CSV or JSON lines with time and price. By default, standard input."),
    ] = None,
    state: Annotated[
        Path | None, Option(help="Where to keep the state. By default FIT with .live added.")
    ] = None,
    json: Annotated[bool, Option("--json", help="Print JSON lines in place of CSV.")] = False,
    follow: Annotated[bool, Option(help="Wait for more at the end of the file.")] = True,
    clock: Annotated[
        bool,
        Option(
            "--clock", help="Also close minutes by this computer's clock: for a feed in real time."
        ),
    ] = False,
    level: Annotated[float, Option(help="The probability that a band holds.")] = 0.9,
    bar_stamp: Annotated[
        str | None, Option(help="Which end of a bar is stamped: start or end.")
    ] = None,
) -> None:
    """Follow a growing file or standard input, and print each minute's volatility."""
    from jaxvol.cli.watching.follow import Watch

    source = None if file is None or str(file) == "-" else file
    watch = Watch(fit, state or fit.with_name(f"{fit.name}.live"), level, bar_stamp, as_json=json)
    watch.run(source, follow=follow, by_clock=clock)
