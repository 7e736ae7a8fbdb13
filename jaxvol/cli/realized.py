"""`jaxvol realized`: model-free measures and jump tests."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from jaxvol.cli.common import options as shared
from jaxvol.cli.common.adjustments import Adjust, read_adjustments
from jaxvol.cli.common.folder import REPORT, Job, OutFolder
from jaxvol.cli.common.terminal import as_flags, collected_warnings, sum_up, with_notes_as_flags
from jaxvol.errors import DataError

if TYPE_CHECKING:
    from jaxvol.data.ticks import ReadOptions, Ticks
    from jaxvol.report.pages.realized import Sampling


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
    from jaxvol.report.layout.checks import checks_line
    from jaxvol.report.pages.realized import Realized, realized_report
    from jaxvol.report.summaries import describe
    from jaxvol.report.tables import csv_bytes

    folder = OutFolder(out, Job.of("realized", files, reading))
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
        returns = realized.lee_mykland_test(
            ticks, every, every_ticks=every_ticks, per_day=per_day, subsample=subsample, level=level
        )
        jumps = returns[returns["jump"]]
        curve = realized.signature(ticks)
        tables = {
            "realized.csv": measures,
            "jumps.csv": jumps[["return", "z", "p_value"]],
            "signature.csv": curve.to_frame(),
        }
        if interval is not None:
            tables["intraday.csv"] = measure(interval=interval)
    name = ticks.symbol or Path(files[0]).name
    sampling = _sampling(ticks, every, every_ticks, per_day, subsample)
    found = Realized(with_notes_as_flags(ticks), measures, jumps, curve, sampling, level)
    contents = {file: csv_bytes(table) for file, table in tables.items()}
    contents[REPORT] = realized_report(name, found, list(map(as_flags, warnings)))
    folder.write(contents, optional=["intraday.csv"], sign="realized.csv")
    answers = found.headline(), found.timing(), checks_line(found.checks(warnings))
    sum_up([f"{name}: {describe(ticks)}", *ticks.notes, *answers], warnings, out / REPORT)


def _sampling(
    ticks: "Ticks", every: str | None, every_ticks: int | None, per_day: int | None, grids: int
) -> "Sampling":
    from jaxvol.data.sessions import SECOND, step_nanoseconds
    from jaxvol.realized.sampling import check_step, step_of, ticks_in
    from jaxvol.report.pages.realized import Sampling

    step, seconds = step_of(ticks, check_step(every, every_ticks), per_day), None
    row = "bar" if ticks.kind == "bars" else "tick"
    if isinstance(step, int):
        words = f"up to {step:,} returns a day, of equal numbers of {row}s"
    elif (count := ticks_in(step)) is not None:
        words = f"a price every {count:,} {row}s" if count > 1 else f"every {row}"
    else:
        words, seconds = f"a price every {step}", step_nanoseconds(step) / SECOND
    return Sampling(words + (f", on {grids} shifted grids" if grids > 1 else ""), seconds, grids)
