"""One asset of `jaxvol fit`, from its files to the contents of its output files."""

import tempfile
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxvol.cli.output import collected_warnings
from jaxvol.data.changes import PriceChanges, price_changes
from jaxvol.data.durations import Durations
from jaxvol.data.events import price_durations
from jaxvol.data.ticks import Ticks
from jaxvol.errors import DataError
from jaxvol.inference.model import Model
from jaxvol.inference.results.fit import Fit
from jaxvol.inference.results.posterior import Posterior
from jaxvol.models.tick_sv.results import TickSVResult
from jaxvol.reading.read import read_panel, read_ticks
from jaxvol.report.fit import describe, fit_report
from jaxvol.report.tables import csv_bytes

FILES = ("spot.csv", "daily.csv", "params.csv", "jumps.csv", "fit.jaxvol", "report.html")


class Recipe(NamedTuple):
    """Everything but the files that decides an asset's results. `sampling` is None for a fit."""

    model: Model[Any]
    reading: dict[str, Any]
    events: dict[str, Any]
    grid: str | None
    sampling: dict[str, Any] | None
    placement: dict[str, Any]
    every: str
    level: float
    smoothed: bool
    seed: int


class Outcome(NamedTuple):
    """What became of one asset.

    Attributes:
        symbol: Its name among the assets of its files, or None if it is alone in them.
        row: Its line of summary.csv.
        files: Its output by file name; empty if it failed.
        lines, warnings: What to tell the user.
    """

    symbol: str | None
    row: Mapping[str, str | float]
    files: dict[str, bytes] = {}  # noqa: RUF012
    lines: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def failure(symbol: str | None, message: str) -> Outcome:
    return Outcome(symbol, {"status": "failed", "message": message})


def outcomes(
    name: str, paths: list[Path], recipe: Recipe, skip: Collection[str]
) -> Iterator[Outcome]:
    """Read one group of files, and yield the outcome of each asset in it as it is ready."""
    try:
        with collected_warnings() as from_reading:
            if "symbol" in recipe.reading:
                panel = {recipe.reading["symbol"]: read_ticks(paths, **recipe.reading)}
            else:
                panel = read_panel({name: paths}, **recipe.reading)
    except (DataError, OSError) as error:
        yield failure(None, str(error))
        return
    for symbol, ticks in panel.items():
        key = symbol if len(panel) > 1 else None
        if key not in skip:
            try:
                outcome = _analyse(symbol, ticks, recipe, from_reading)._replace(symbol=key)
            except DataError as error:
                outcome = failure(key, f"{symbol}: {error}")
            yield outcome


def all_outcomes(*arguments: Any) -> list[Outcome]:
    """Return `outcomes` as a list, which a worker can send back."""
    return list(outcomes(*arguments))


def _analyse(name: str, ticks: Ticks, recipe: Recipe, earlier: list[str]) -> Outcome:
    with collected_warnings() as later:
        data: Ticks | Durations | PriceChanges = ticks
        if recipe.events:
            data = price_durations(ticks, **recipe.events)
        elif recipe.grid is not None:
            data = price_changes(ticks, every=recipe.grid)
        result: Fit | Posterior
        if recipe.sampling is None:
            result = recipe.model.fit(data, **recipe.placement)
        else:
            options = recipe.sampling | recipe.placement
            result = recipe.model.sample(data, seed=recipe.seed, **options)
        if result.status in ("failed", "too_few_events"):
            raise DataError(result.message)
        asked = (recipe.every, recipe.level, recipe.smoothed)
        if isinstance(result, TickSVResult):
            spot = result.spot_volatility(*asked, seed=recipe.seed, informed=True)
        else:
            spot = result.spot_volatility(*asked, seed=recipe.seed)
        daily = result.integrated_variance(recipe.level, seed=recipe.seed)
    warnings = (*earlier, *later)
    tables = {
        "spot.csv": spot[["volatility", "lower", "upper"]],
        "daily.csv": daily,
        "params.csv": result.to_frame(),
    }
    if isinstance(result, TickSVResult):
        tables["jumps.csv"] = result.jumps()
    files = {file: csv_bytes(table) for file, table in tables.items()}
    with tempfile.TemporaryDirectory() as folder:
        result.save(Path(folder) / "fit")
        files["fit.jaxvol"] = (Path(folder) / "fit").read_bytes()
    page = fit_report(name, ticks, result, spot, daily, recipe.level, warnings)
    files["report.html"] = page.render()

    volatility = float(np.sqrt(daily["variance"].mean() * ticks.sessions.per_year))
    row: dict[str, str | float] = {"status": result.status, "ticks": len(ticks), "days": len(daily)}
    row |= {"volatility": volatility, **result.params, "message": result.message}
    lines = (
        f"{name}: {describe(ticks)}",
        *dict.fromkeys((*ticks.notes, *getattr(result.data, "notes", ()))),
        f"{type(result.model).__name__}: {result.status}. Mean volatility {volatility:.1%} a year.",
    )
    return Outcome(
        None, row, files, tuple(line for line in lines if line not in "\n".join(warnings)), warnings
    )
