"""`jaxvol realized`: model-free measures and jump tests."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from jaxvol.cli import options as shared
from jaxvol.cli.adjustments import Adjust, read_adjustments
from jaxvol.cli.output import (
    REPORT,
    as_flags,
    check_folder,
    collected_warnings,
    replace_files,
    sum_up,
    with_notes_as_flags,
)
from jaxvol.errors import DataError

if TYPE_CHECKING:
    from jaxvol.data.ticks import ReadOptions


def command(
    files: shared.Files,
    out: shared.Out = Path("out"),
    every: Annotated[str | None, Option(help="The time between prices (5min).")] = None,
    every_ticks: Annotated[int | None, Option(help="Or the number of ticks between them.")] = None,
    per_day: Annotated[int | None, Option(help="Or so many returns a day, in tick time.")] = None,
    subsample: Annotated[int, Option(help="Average over so many shifted grids.")] = 1,
    interval: Annotated[
        str | None, Option(help="Also write intraday.csv, a row for each such interval.")
    ] = None,
    level: Annotated[float, Option(help="The level of the jump tests.")] = 0.99,
    adjust: Adjust = None,
    *,
    reading: "ReadOptions",
) -> None:
    """Compute one asset's realized measures and find its jumps, from ticks or bars.

    Writes realized.csv (a row a day, which `jaxvol forecast` reads), jumps.csv, signature.csv and
    report.html.
    """
    from jaxvol import realized
    from jaxvol.reading.read import read_ticks
    from jaxvol.report.realized import headline, realized_report
    from jaxvol.report.summaries import describe
    from jaxvol.report.tables import csv_bytes

    check_folder(out)
    adjustments = read_adjustments(adjust)
    with collected_warnings() as warnings:
        ticks = read_ticks(files, **reading)
        measure = partial(
            realized.realized_measures,
            ticks,
            every,
            every_ticks=every_ticks,
            per_day=per_day,
            subsample=subsample,
            level=level,
        )
        measures = measure(adjust=adjustments)
        if not (measures["rv"] > 0).any():
            raise DataError(
                "The sampled price never changes, so there is no variance to measure: check the "
                "price column and the session hours, or give more data."
            )
        returns = realized.lee_mykland_test(ticks, every, every_ticks=every_ticks, level=level)
        jumps = returns.loc[returns["jump"], ["return", "z", "p_value"]]
        curve = realized.signature(ticks)
        tables = {"realized.csv": measures, "jumps.csv": jumps, "signature.csv": curve.to_frame()}
        if interval is not None:
            tables["intraday.csv"] = measure(interval=interval)
    name = ticks.symbol or Path(files[0]).name
    shown, doubts = with_notes_as_flags(ticks), list(map(as_flags, warnings))
    page = realized_report(name, shown, measures, returns, curve, level, doubts)
    contents = {file: csv_bytes(table) for file, table in tables.items()} | {REPORT: page.render()}
    replace_files(out, contents, optional=["intraday.csv"], sign="realized.csv")
    lines = f"{name}: {describe(ticks)}", *ticks.notes, headline(ticks, measures, level)
    sum_up(lines, warnings, out / REPORT)
