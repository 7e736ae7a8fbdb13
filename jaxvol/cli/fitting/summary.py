"""What sums up a run of many assets: its lines on the terminal, joint tables and overview."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import cast

import pandas as pd

from jaxvol._util import saving
from jaxvol.cli.common.folder import REPORT, SAVED_FIT, OutFolder
from jaxvol.cli.common.terminal import say
from jaxvol.cli.fitting.asset import Outcome, Recipe
from jaxvol.cli.fitting.joint_tables import FORMATS, TABLES, write_joint_tables
from jaxvol.cli.fitting.ledger import Entry
from jaxvol.errors import DataError
from jaxvol.inference.results.batch import Batch, Failure
from jaxvol.inference.results.fit import Fit
from jaxvol.inference.results.result import Result
from jaxvol.reading.findings import first_of
from jaxvol.report.layout.page import OVERVIEW
from jaxvol.report.pages.fit.meanings import meanings
from jaxvol.report.pages.overview import Listed, Pooling, overview_report
from jaxvol.report.tables import csv_bytes

SUMMARY, BATCH = "summary.csv", "batch.jaxvol"
_POPULATION = "population.csv"
_ASSETS_NAMED = 10


class _SavedResults(Mapping[str, object]):
    """Each asset's result by name, loaded from its folder whenever it is asked for."""

    def __init__(self, entries: Sequence[Entry], out: Path) -> None:
        self._entries, self._out = {entry.name: entry for entry in entries}, out

    def __getitem__(self, name: str) -> object:
        entry = self._entries[name]
        if not entry.sizes:
            return Failure(str(entry.row["message"]))
        return saving.read(self._out / entry.folder / SAVED_FIT)

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)


def announce(outcome: Outcome) -> None:
    """Print an asset's status, and its warnings or why it failed."""
    name = "/".join(outcome.place.names)
    say(f"{name}: {outcome.verdict or outcome.row['status']}")
    for warning in outcome.warnings if outcome.files else [outcome.row["message"]]:
        said = str(warning).removeprefix(f"{outcome.place.name}: ")
        say(f"{name}: {said}", prefix="warning")


def write_summaries(entries: Sequence[Entry], out: OutFolder, tables: str, recipe: Recipe) -> None:
    """Write the joint tables, the batch and the summary; and any overview and population."""
    fitted, path = [entry for entry in entries if entry.sizes], out.path
    zones = {entry.zone for entry in fitted}
    zone = zones.pop() if len(zones) == 1 else "UTC"
    _drop_earlier_summaries(out, tables, report=recipe.report)
    out.claim([BATCH, *(f"{table}.{tables}" for table in TABLES)])
    write_joint_tables(path, {entry.name: path / entry.folder for entry in fitted}, zone, tables)
    batch = Batch(cast(dict[Hashable, Result | Failure], _SavedResults(entries, path)))
    batch.save(path / BATCH)
    table = pd.DataFrame([_row(entry) for entry in entries])
    last = ["failed_checks", "message"]
    files = {SUMMARY: csv_bytes(table[[*table.columns.drop(last), *last]].set_index("asset"))}
    is_pooled = getattr(recipe.model, "_panel", None) is not None and recipe.draws is None
    if pooling := _pooling(batch, fitted) if is_pooled else None:
        files[_POPULATION] = csv_bytes(pooling.table)
    if recipe.report:
        files[OVERVIEW] = overview_report(list(map(_listed, entries)), zone, pooling)
    out.write(files)
    if doubtful := [f"{e.name} ({', '.join(e.failed_checks)})" for e in entries if e.failed_checks]:
        count = f"{len(doubtful):,} of {len(entries):,}"
        say(f"{count} assets failed a check: {first_of(doubtful, _ASSETS_NAMED)}.")
    say(f"Summary: {(path / SUMMARY).resolve()}")
    if recipe.report:
        say(f"Overview: {(path / OVERVIEW).resolve()}")


def _row(entry: Entry) -> dict[str, str | float]:
    where = {"asset": entry.name, "folder": entry.folder}
    return {**where, **entry.row, "failed_checks": " ".join(entry.failed_checks)}


def _pooling(batch: Batch, fitted: Sequence[Entry]) -> Pooling | None:
    try:
        table = batch.population()
    except DataError as error:
        say(f"There is no {_POPULATION}. {error}", prefix="warning")
        return None
    example = fitted[0].name
    return Pooling(table, meanings(cast(Fit, batch[example]), table["mean"]), example)


def _drop_earlier_summaries(out: OutFolder, tables: str, *, report: bool) -> None:
    """Remove what an earlier run of many assets wrote, where it would pass for this run's."""
    if not (out.path / SUMMARY).exists():
        return
    stale = [f"{table}.{format}" for table in TABLES for format in FORMATS if format != tables]
    if (out.path / SAVED_FIT).exists():  # The CSV files are then those of a run of one asset.
        stale = [name for name in stale if not name.endswith(".csv")]
    out.remove([*stale, _POPULATION, *([] if report else [OVERVIEW])])


def _listed(entry: Entry) -> Listed:
    report = f"{entry.folder}/{REPORT}" if entry.sizes else None
    status, message = str(entry.row["status"]), str(entry.row["message"])
    return Listed(entry.name, status, message, report, entry.glance, entry.failed_checks)
