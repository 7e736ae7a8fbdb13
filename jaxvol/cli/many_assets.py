"""`jaxvol fit` over many assets: here or on a cluster, written as they finish, and resumable."""

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import TypedDict

import pandas as pd

from jaxvol import __version__
from jaxvol._util import cluster
from jaxvol.cli import asset
from jaxvol.cli.asset import Outcome, Recipe
from jaxvol.cli.output import folder_name, say, write_files
from jaxvol.errors import DataError
from jaxvol.reading.files.sources import find_files
from jaxvol.reading.read import group_assets
from jaxvol.report.tables import csv_bytes

# The arguments of `asset.outcomes`: a group's name, its files, the recipe and the assets to skip.
_Work = tuple[str, list[Path], Recipe, set[str]]


class _Entry(TypedDict):
    """A finished asset: its name, its folder, the size of each file and its row of the summary."""

    asset: str
    folder: str
    files: dict[str, int]
    row: Mapping[str, str | float]


class Ledger:
    """The record of which assets of one group of files are done, and from which inputs."""

    def __init__(self, out: Path, name: str, fingerprint: str, *, alone: bool) -> None:
        self.out, self.name, self.fingerprint, self.alone = out, name, fingerprint, alone
        self.path = out / ".progress" / f"{folder_name(name)}.json"
        self.entries: dict[str, _Entry] = {}
        self.complete = False
        try:
            saved = json.loads(self.path.read_bytes())
            if saved["fingerprint"] == fingerprint:
                self.entries = {k: v for k, v in saved["assets"].items() if self._intact(v)}
                self.complete = saved["complete"] and len(self.entries) == len(saved["assets"])
        except (OSError, ValueError, KeyError, TypeError):
            pass

    def _intact(self, entry: _Entry) -> bool:
        paths = {self.out / entry["folder"] / name: size for name, size in entry["files"].items()}
        return bool(paths) and all(p.is_file() and p.stat().st_size == n for p, n in paths.items())

    def record(self, outcome: Outcome) -> str:
        """Write an asset's files, then note that it is done. Return its name."""
        names = [self.name] * (not self.alone) + [outcome.symbol] * (outcome.symbol is not None)
        folder = Path(*map(folder_name, map(str, names)))
        self.entries.pop(outcome.symbol or "", None)
        self.save(complete=False)
        _replace_results(self.out / folder, outcome.files)
        name = "/".join(map(str, names))
        sizes = {file: len(content) for file, content in outcome.files.items()}
        entry = _Entry(asset=name, folder=str(folder), files=sizes, row=outcome.row)
        self.entries[outcome.symbol or ""] = entry
        self.save(complete=False)
        return name

    def save(self, *, complete: bool) -> None:
        state = {"fingerprint": self.fingerprint, "complete": complete, "assets": self.entries}
        write_files(self.path.parent, {self.path.name: json.dumps(state).encode()})


def run(files: list[str], recipe: Recipe, out: Path, scheduler: str | None) -> None:
    """Fit every asset in the files. A single asset is written straight into `out`."""
    groups = group_assets(files)
    if "symbol" in recipe.reading:
        chosen = [
            g for name, g in groups.items() if name.lower() == recipe.reading["symbol"].lower()
        ]
        groups = {recipe.reading["symbol"]: chosen[0] if chosen else list(find_files(files))}
    groups = {name: [path.resolve() for path in paths] for name, paths in groups.items()}
    ledgers = {
        name: Ledger(out, name, _fingerprint(paths, recipe), alone=len(groups) == 1)
        for name, paths in groups.items()
    }
    if done := sum(len(ledger.entries) for ledger in ledgers.values()):
        say(f"{done} assets are already done and are kept.")
    work = {
        name: (name, groups[name], recipe, set(ledger.entries))
        for name, ledger in ledgers.items()
        if not ledger.complete
    }
    for name, outcomes in _here(work) if scheduler is None else _on_cluster(work, scheduler):
        for outcome in outcomes:
            if len(groups) == 1 and outcome.symbol is None:
                return _finish_single(outcome, out)
            label = ledgers[name].record(outcome)
            say(f"{label}: {outcome.row['status']}")
            for warning in outcome.warnings if outcome.files else [outcome.row["message"]]:
                say(f"{label}: {warning}", prefix="warning")
        ledgers[name].save(complete=True)
    _summarise(ledgers.values(), out)


def _finish_single(outcome: Outcome, out: Path) -> None:
    if not outcome.files:
        raise DataError(outcome.row["message"])
    _replace_results(out, outcome.files)
    for line in outcome.lines:
        say(line)
    for warning in outcome.warnings:
        say(warning, prefix="warning")
    say(f"Report: {(out / 'report.html').resolve()}")


def _replace_results(folder: Path, files: dict[str, bytes]) -> None:
    """Write an asset's files, and drop those of an earlier run that they do not replace."""
    is_earlier_run = (folder / "fit.jaxvol").exists()
    write_files(folder, files)
    for name in set(asset.FILES) - set(files) if is_earlier_run else ():
        (folder / name).unlink(missing_ok=True)


def _summarise(ledgers: Iterable[Ledger], out: Path) -> None:
    entries = [entry for ledger in ledgers for entry in ledger.entries.values()]
    table = pd.DataFrame(
        [{"asset": e["asset"], "folder": e["folder"], **e["row"]} for e in entries]
    )
    table = table[[*table.columns.drop("message"), "message"]].set_index("asset").sort_index()
    write_files(out, {"summary.csv": csv_bytes(table)})
    say(f"Summary: {(out / 'summary.csv').resolve()}")
    if failed := int((table["status"] == "failed").sum()):
        raise DataError(f"{failed} of {len(table)} assets failed; summary.csv says why.")


def _fingerprint(paths: list[Path], recipe: Recipe) -> str:
    digest = hashlib.sha256(repr((__version__, recipe)).encode(errors="replace"))
    quotes = find_files(recipe.reading["quotes"]) if "quotes" in recipe.reading else ()
    for path in (*paths, *quotes):
        digest.update(path.name.encode(errors="replace"))
        try:
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        except OSError:
            digest.update(b"unreadable")
    return digest.hexdigest()


def _here(work: Mapping[str, _Work]) -> Iterator[tuple[str, Iterable[Outcome]]]:
    """Yield each group's outcomes. A crash fails its own group, and the others go on."""

    def guarded(arguments: _Work) -> Iterator[Outcome]:
        try:
            yield from asset.outcomes(*arguments)
        except Exception as error:
            yield asset.failure(None, cluster.cause_of(error))

    return ((name, guarded(arguments)) for name, arguments in work.items())


def _on_cluster(work: Mapping[str, _Work], address: str) -> Iterator[tuple[str, Iterable[Outcome]]]:
    """Yield each group's outcomes as workers finish."""
    calls = {name: partial(asset.all_outcomes, *arguments) for name, arguments in work.items()}
    with cluster.connect(address) as client:
        for name, found in cluster.as_finished(client, calls):
            yield (
                name,
                [asset.failure(None, found.cause)] if isinstance(found, cluster.Lost) else found,
            )
