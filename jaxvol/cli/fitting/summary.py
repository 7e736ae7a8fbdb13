"""What sums up a run of many assets: its lines on the terminal, joint tables and overview."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import cast

import pandas as pd

from jaxvol._util import saving
from jaxvol.cli.fitting.asset import Outcome, Recipe
from jaxvol.cli.fitting.joint_tables import FORMATS, TABLES, write_joint_tables
from jaxvol.cli.fitting.ledger import Entry
from jaxvol.cli.output import REPORT, SAVED_FIT, say, write_files
from jaxvol.errors import DataError
from jaxvol.inference.results.batch import Batch, Failure
from jaxvol.inference.results.result import Result
from jaxvol.report.interactive.overview import Listed, overview_report
from jaxvol.report.tables import csv_bytes

SUMMARY, BATCH = "summary.csv", "batch.jaxvol"
_OVERVIEW, _POPULATION = "index.html", "population.csv"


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
    say(f"{name}: {outcome.row['status']}")
    for warning in outcome.warnings if outcome.files else [outcome.row["message"]]:
        say(f"{name}: {warning}", prefix="warning")


def write_summaries(entries: Sequence[Entry], out: Path, tables: str, recipe: Recipe) -> None:
    """Write the joint tables, the batch and the summary; and any overview and population."""
    fitted, report = [entry for entry in entries if entry.sizes], recipe.report
    zones = {entry.zone for entry in fitted}
    zone = zones.pop() if len(zones) == 1 else "UTC"
    _drop_earlier_summaries(out, tables, report=report)
    write_joint_tables(out, {entry.name: out / entry.folder for entry in fitted}, zone, tables)
    batch = Batch(cast(dict[Hashable, Result | Failure], _SavedResults(entries, out)))
    batch.save(out / BATCH)
    if getattr(recipe.model, "_panel", None) is not None and recipe.draws is None:
        try:
            write_files(out, {_POPULATION: csv_bytes(batch.population())})
        except DataError as error:
            say(f"There is no {_POPULATION}. {error}", prefix="warning")
    table = pd.DataFrame([{"asset": e.name, "folder": e.folder, **e.row} for e in entries])
    table = table[[*table.columns.drop("message"), "message"]].set_index("asset")
    write_files(out, {SUMMARY: csv_bytes(table)})
    say(f"Summary: {(out / SUMMARY).resolve()}")
    if report:
        write_files(out, {_OVERVIEW: overview_report([_listed(e) for e in entries], zone)})
        say(f"Overview: {(out / _OVERVIEW).resolve()}")


def _drop_earlier_summaries(out: Path, tables: str, *, report: bool) -> None:
    """Remove what an earlier run of many assets wrote, where it would pass for this run's."""
    if not (out / SUMMARY).exists():
        return
    stale = [f"{table}.{format}" for table in TABLES for format in FORMATS if format != tables]
    if (out / SAVED_FIT).exists():  # The CSV files are then those of a run of one asset.
        stale = [name for name in stale if not name.endswith(".csv")]
    for name in [*stale, _POPULATION, *([] if report else [_OVERVIEW])]:
        (out / name).unlink(missing_ok=True)


def _listed(entry: Entry) -> Listed:
    report = f"{entry.folder}/{REPORT}" if entry.sizes else None
    status, message = str(entry.row["status"]), str(entry.row["message"])
    return Listed(entry.name, status, message, report, entry.glance)
