"""A whole run of `jaxvol fit`: one asset, or many that are written as they finish and summed up."""

import threading
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, cast

from jaxvol._util import cluster, saving, threads
from jaxvol._util.progress import progress_bar
from jaxvol.cli.common.folder import REPORT, OutFolder, inside, write_files
from jaxvol.cli.common.terminal import say, sum_up
from jaxvol.cli.fitting.asset import Group, Outcome, Place, Recipe, replace_results
from jaxvol.cli.fitting.job import job_of
from jaxvol.cli.fitting.ledger import PROGRESS, Entry, Ledger, fingerprint
from jaxvol.cli.fitting.summary import SUMMARY, announce, write_summaries
from jaxvol.errors import DataError
from jaxvol.inference.many import running
from jaxvol.inference.model import Model
from jaxvol.reading.files.sources import find_files
from jaxvol.reading.read import group_assets
from jaxvol.report.layout.page import LIBRARY, library_code

if TYPE_CHECKING:
    from distributed import Client

_POPULATION = "population.jaxvol"


def run(
    files: list[str],
    recipe: Recipe,
    out: OutFolder,
    tables: str,
    scheduler: str | None,
    *,
    pooled: bool,
) -> None:
    """Fit every asset in the files. A single asset is written straight into `out`."""
    groups = groups_of(files, recipe.symbol)
    if scheduler is not None:
        # A worker has a working folder of its own. Links are not followed, since a file's name may
        # tell its layout and its date.
        groups = [g._replace(paths=[path.absolute() for path in g.paths]) for g in groups]
    with cluster.connect(scheduler) if scheduler is not None else nullcontext() as client:
        if pooled:
            recipe = recipe._replace(model=_pooled(groups, recipe, out.path, client))
        output = _Output(out, groups if recipe.symbol is None else [], recipe)
        if kept := output.entries():
            say(f"{len(kept)} assets are already done and are kept.")
            out.claim([inside(entry.folder, name) for entry in kept for name in entry.sizes])
            recipe = recipe._replace(dtype=kept[0].dtype)
        with progress_bar(None, "fitting"):
            running.run(
                job_of(recipe), list(map(Place, output.left_of(groups))), client, output.add
            )
    if output.single is not None:
        _finish_single(output.single, out)
        return
    output.share_library()
    for where in sorted(output.places):
        say(where)
    write_summaries(entries := output.entries(), out, tables, recipe)
    if failed := sum(not entry.sizes for entry in entries):
        raise DataError(f"{failed} of {len(entries)} assets failed; {SUMMARY} says why.")


def _pooled(groups: Sequence[Group], recipe: Recipe, out: Path, client: "Client | None") -> Model:
    """Return the model with the population of all the groups. It is kept, for a run to resume."""
    path, inputs = out / PROGRESS / _POPULATION, tuple(fingerprint(g, recipe) for g in groups)
    with suppress(DataError):
        match saving.read(path):
            case (known, Model() as model) if known == inputs:
                return model
    model = cast(Model, running.pooled(job_of(recipe), list(map(Place, groups)), client))
    write_files(path.parent, {path.name: saving.to_bytes((inputs, model))})
    return model


def groups_of(files: list[str], symbol: str | None) -> list[Group]:
    """Return the files in groups by their names, or those of the one asset that is picked."""
    found = group_assets(files)
    if symbol is not None:
        named = [paths for name, paths in found.items() if name.lower() == symbol.lower()]
        found = {symbol: named[0] if named else list(find_files(files))}
    return [Group(name, paths, is_alone=len(found) == 1) for name, paths in found.items()]


class _Output:
    """The output folder. It takes outcomes from any thread, and holds back a run's only asset."""

    def __init__(self, out: OutFolder, groups: Sequence[Group], recipe: Recipe) -> None:
        self.single: Outcome | None = None
        self.places: set[str] = set()
        self._out, self._lacks_library, self._lock = out, recipe.report, threading.Lock()
        ledgers = threads.each(partial(Ledger, out, recipe=recipe), groups)
        self._ledgers = dict(zip((group.name for group in groups), ledgers, strict=True))

    def entries(self) -> list[Entry]:
        found = (entry for ledger in self._ledgers.values() for entry in ledger.entries.values())
        return sorted(found, key=lambda entry: entry.name)

    def left_of(self, groups: Sequence[Group]) -> list[Group]:
        """Return the groups that have assets left to do."""
        ledgers = ((group, self._ledgers.get(group.name)) for group in groups)
        return [
            group if ledger is None else group._replace(done=frozenset(ledger.entries))
            for group, ledger in ledgers
            if ledger is None or not ledger.is_complete
        ]

    def add(self, outcome: Outcome) -> None:
        if not outcome.place.names:
            self.single = outcome
            return
        with self._lock:
            self.share_library()
            self._ledgers[outcome.place.group.name].record(outcome)
            self.places |= {outcome.where} - {""}
            announce(outcome)

    def share_library(self) -> None:
        """Write the one copy of the library that all reports load."""
        if self._lacks_library:
            self._out.write({LIBRARY: library_code()})
            self._lacks_library = False


def _finish_single(outcome: Outcome, out: OutFolder) -> None:
    if not outcome.files:
        raise DataError(outcome.row["message"])
    replace_results(out, "", outcome.files)
    lines = [*outcome.lines, outcome.where]
    sum_up(lines, outcome.warnings, out.path / REPORT if REPORT in outcome.files else out.path)
