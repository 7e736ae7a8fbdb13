"""A whole run of `jaxvol fit`: one asset, or many that are written as they finish and summed up."""

import threading
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from jaxvol._util import threads
from jaxvol.cli.fitting import on_cluster, waves
from jaxvol.cli.fitting.asset import Group, Outcome, Recipe, replace_results
from jaxvol.cli.fitting.ledger import Entry, Ledger
from jaxvol.cli.fitting.summary import SUMMARY, announce, write_summaries
from jaxvol.cli.output import REPORT, say, sum_up, write_files
from jaxvol.errors import DataError
from jaxvol.reading.files.sources import find_files
from jaxvol.reading.read import group_assets
from jaxvol.report.interactive.page import LIBRARY, library_code


def run(files: list[str], recipe: Recipe, out: Path, tables: str, scheduler: str | None) -> None:
    """Fit every asset in the files. A single asset is written straight into `out`."""
    groups = groups_of(files, recipe.symbol)
    output = _Output(out, groups if recipe.symbol is None else [], recipe)
    if kept := output.entries():
        say(f"{len(kept)} assets are already done and are kept.")
        recipe = recipe._replace(dtype=kept[0].dtype)
    left = output.left_of(groups)
    if scheduler is None:
        waves.fit_assets(waves.open_assets(left, recipe, output.add), recipe, output.add)
    else:
        on_cluster.fit_groups(left, recipe, scheduler, output.add)
    if output.single is not None:
        _finish_single(output.single, out)
        return
    output.share_library()
    write_summaries(entries := output.entries(), out, tables, report=recipe.report)
    if failed := sum(not entry.sizes for entry in entries):
        raise DataError(f"{failed} of {len(entries)} assets failed; {SUMMARY} says why.")


def groups_of(files: list[str], symbol: str | None) -> list[Group]:
    """Return the files in groups by their names, or those of the one asset that is picked."""
    found = group_assets(files)
    if symbol is not None:
        named = [paths for name, paths in found.items() if name.lower() == symbol.lower()]
        found = {symbol: named[0] if named else list(find_files(files))}
    return [Group(name, paths, is_alone=len(found) == 1) for name, paths in found.items()]


class _Output:
    """The output folder. It takes outcomes from any thread, and holds back a run's only asset."""

    def __init__(self, out: Path, groups: Sequence[Group], recipe: Recipe) -> None:
        self.single: Outcome | None = None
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
            announce(outcome)

    def share_library(self) -> None:
        """Write the one copy of the library that all reports load."""
        if self._lacks_library:
            write_files(self._out, {LIBRARY: library_code()})
            self._lacks_library = False


def _finish_single(outcome: Outcome, out: Path) -> None:
    if not outcome.files:
        raise DataError(outcome.row["message"])
    replace_results(out, outcome.files)
    sum_up(outcome.lines, outcome.warnings, out / REPORT if REPORT in outcome.files else out)
