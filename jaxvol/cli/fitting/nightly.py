"""`jaxvol fit --extend`: new days for the fits in an output folder, without a refit.

An asset's saved fit is the only record of its days. It is replaced in one step, and every other
file is made anew from it. So whatever an error or a kill leaves, the same command completes it.
"""

import shutil
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import cast

import numpy as np

from jaxvol._util.bundling import bundles
from jaxvol._util.cluster import cause_of
from jaxvol.cli.common.folder import REPORT, SAVED_FIT, OutFolder, inside
from jaxvol.cli.common.terminal import say, sum_up
from jaxvol.cli.fitting import saved
from jaxvol.cli.fitting.asset import (
    Group,
    Outcome,
    Place,
    Recipe,
    failure,
    outcome_of,
    replace_results,
)
from jaxvol.cli.fitting.job import MOST_ASSETS, open_assets
from jaxvol.cli.fitting.ledger import PROGRESS, Entry
from jaxvol.cli.fitting.run import groups_of
from jaxvol.cli.fitting.saved import Extensible, Settled
from jaxvol.cli.fitting.summary import SUMMARY, announce, write_summaries
from jaxvol.data.joining import joined
from jaxvol.data.ticks import Ticks
from jaxvol.errors import DataError, DataWarning, held_warnings, warn
from jaxvol.inference.many import waves
from jaxvol.inference.many.job import Asset
from jaxvol.reading.read import read_ticks
from jaxvol.report.layout.page import LIBRARY, library_code

# Few prices change by this factor overnight, so it more likely means the wrong file or a split.
_LARGEST_GAP = 1.4
# A wave of assets has new ticks of at most this many bytes.
_MOST_BYTES = 2**26


def extend(
    files: list[str],
    recipe: Recipe,
    out: OutFolder,
    tables: str,
    settings: Mapping[str, object],
    draws: int | None,
) -> None:
    """Add the days in the files to the results in `out`. The last two are as in `agreed`."""
    saved.unpack_batch(out.path)
    if not saved.holds_many(out.path, home := out.holding(SAVED_FIT)):
        old = saved.load(home)
        recipe = saved.agreed(recipe, settings, draws, [Settled.of(old)])
        _extend_one(files, recipe, out, old, is_in_place=home == out.path)
        return
    listed = saved.listed(out.path)
    fits = _settled([out.path / row.place.folder for row in listed])
    recipe = saved.agreed(recipe, settings, draws, fits)
    night = _Night(out, recipe, listed)
    assets = open_assets(recipe, list(map(Place, groups_of(files, recipe.symbol))))
    for wave in bundles(assets, lambda asset: asset.size, _MOST_BYTES, MOST_ASSETS):
        waves.each(lambda claim: night.add(*claim), night.claim(wave))
    waves.each(lambda each: night.keep(*each), night.unclaimed())
    write_summaries(sorted(night.entries, key=lambda entry: entry.name), out, tables, recipe)
    if night.errors:
        raise DataError(
            f"{len(night.errors)} of the assets or files failed, and no earlier day is lost; see "
            f"the warnings and {SUMMARY}. The first is {min(night.errors)}"
        )


def _extend_one(
    files: list[str], recipe: Recipe, out: OutFolder, old: Extensible, *, is_in_place: bool
) -> None:
    with held_warnings() as held:
        new = read_ticks(files, symbol=recipe.symbol or old.data.symbol, **recipe.reading)
        result = _extended(old, new)
    place = Place(Group(out.path.resolve().name, [], is_alone=True))
    outcome = _outcome(place, result, list(map(str, held)), recipe)
    _write(out, outcome, is_changed=result is not old or not is_in_place)
    sum_up(outcome.lines, outcome.warnings, out.path / REPORT if recipe.report else out.path)


def _settled(folders: Sequence[Path]) -> list[Settled]:
    """Look at every saved fit before anything is written. A damaged one fails later, by itself."""

    def look(folder: Path) -> Settled | DataError:
        try:
            return Settled.of(saved.load(folder))
        except DataError as error:
            return error

    found = waves.each(look, filter(saved.has_results, folders))
    if not (fits := [each for each in found if isinstance(each, Settled)]):
        reason = found[0] if found else f"Every asset in {SUMMARY} failed."
        raise DataError(f"There is no fit to extend. {reason}")
    return fits


def _extended(old: Extensible, new: Ticks) -> Extensible:
    """Return `old` itself if it has these very days, so that a second run changes no digit."""

    def content(ticks: Ticks) -> list[np.ndarray]:
        hours = ticks.sessions.open, ticks.sessions.close
        return [ticks.time, ticks.price, *hours, *(ticks.extra[n] for n in sorted(ticks.extra))]

    before, after = content(old.data), content(joined(old.data, new))
    is_same = len(before) == len(after) and all(
        np.array_equal(a, b, equal_nan=True) for a, b in zip(before, after, strict=True)
    )
    if is_same:
        return old
    last = old.data.price[max(np.searchsorted(old.data.time, new.time[0]) - 1, 0)]
    if not 1 / _LARGEST_GAP < new.price[0] / last < _LARGEST_GAP:
        warn(
            f"The price goes from {last:.6g} to {new.price[0]:.6g} on {new.sessions.dates[0]}. "
            "Unless that is a split or real, extend again with the right file for those days.",
            DataWarning,
        )
    return old.extend(new)


def _outcome(place: Place, result: Extensible, said: Sequence[str], recipe: Recipe) -> Outcome:
    name = result.data.symbol or place.symbol or place.group.name
    return outcome_of(place, name, result.data, result, said, recipe)


def _write(out: OutFolder, outcome: Outcome, *, is_changed: bool) -> None:
    """Write the fit first, since the other files can be made again from it."""
    files, folder = dict(outcome.files), outcome.place.folder
    fit = {inside(folder, SAVED_FIT): files.pop(SAVED_FIT)}
    if is_changed:
        out.write(fit)
    replace_results(out, folder, files, keep=[SAVED_FIT])
    out.claim(fit)


class _Night:
    """The assets of a folder as they take their new days. `add` and `keep` run on any thread.

    Attributes:
        errors: What failed in this run, each with the name of its asset or its files.
    """

    def __init__(self, out: OutFolder, recipe: Recipe, listed: Sequence[saved.Row]) -> None:
        self.entries: list[Entry] = []
        self.errors: list[str] = []
        self._out, self._recipe, self._lock = out, recipe, threading.Lock()
        self._listed = {row.place.folder: row for row in listed}
        self._claimed: set[str] = set()
        self._unread: dict[str, str] = {}
        self._is_begun = False

    def claim(self, wave: Sequence[Asset[Place]]) -> list[tuple[Place, Asset[Place]]]:
        """Give each asset its place. Only one may have it, or one's days would undo another's."""
        claims = []
        for asset in wave:
            if not asset.part.name:
                self._note_unread(asset)
            elif (place := self._place_of(asset.part)).folder in self._claimed:
                self._note(
                    f"{asset.part.name}: it is in the files of {asset.part.group.name} and in "
                    "others too, so the former were left out. Give them in a run of their own."
                )
            else:
                self._claimed.add(place.folder)
                claims.append((place, asset))
        return claims

    def _note_unread(self, asset: Asset[Place]) -> None:
        """Take note of a group of files that could not be opened."""
        try:
            asset.read()
        except DataError as error:
            self._unread[saved.place_of([asset.part.group.name]).folder] = str(error)
            self._note(f"{asset.part.group.name}: {error}")

    def unclaimed(self) -> list[tuple[Place, str]]:
        """Return the assets that have had no new data, with their messages."""
        rows = (row for folder, row in self._listed.items() if folder not in self._claimed)
        return [(row.place, row.message) for row in rows]

    def add(self, place: Place, asset: Asset[Place]) -> None:
        """Extend an asset, or fit it if it is new. If that fails, keep what it had."""
        folder = self._out.path / place.folder
        try:
            with held_warnings() as held:
                old = saved.load(folder) if saved.has_results(folder) else None
                ticks = cast(Ticks, asset.read())
                result = self._fitted(ticks) if old is None else _extended(old, ticks)
            said = list(map(str, [*asset.warnings, *held]))
            row = self._listed.get(place.folder)
            if result is old and row is not None and row.was_warned and not said:
                said = ["These days were added before, and that run gave a warning."]
            outcome = _outcome(place, result, said, self._recipe)
        except Exception as error:
            self._note(f"{'/'.join(place.names)}: {cause_of(error)}")
            self.keep(place, cause_of(error), refusal=cause_of(error))
        else:
            self._record(outcome, is_changed=result is not old)

    def keep(self, place: Place, message: str, refusal: str | None = None) -> None:
        """Write an asset's tables from its saved fit. Without one it has failed, with `message`."""
        folder, refusal = self._out.path / place.folder, refusal or self._unread.get(place.folder)
        outcome = failure(place, message)
        try:
            if saved.has_results(folder):
                outcome = _outcome(place, saved.load(folder), (), self._recipe)
        except Exception as error:
            outcome = failure(place, cause_of(error))
            self._note(f"{'/'.join(place.names)}: {cause_of(error)}")
        if refusal and outcome.files:
            told = {"message": f"The new days were not added. {refusal}"}
            outcome = outcome._replace(row={**outcome.row, **told})
        self._record(outcome, is_changed=False)

    def _place_of(self, given: Place) -> Place:
        """Find an asset's folder, though tonight's files may be laid out unlike the first ones."""
        group, name, own = given.group.name, given.name, given.names or [given.name]
        tried = [own, [name], [group, name], *([] if given.symbol else [[group]])]
        places = [saved.place_of(names) for names in tried]
        if known := [place for place in places if place.folder in self._listed]:
            return known[0]
        return places[0]

    def _fitted(self, ticks: Ticks) -> Extensible:
        model, draws, dtype = self._recipe.model, self._recipe.draws, self._recipe.dtype
        result = (
            model.fit(ticks, dtype=dtype)
            if draws is None
            else model.sample(ticks, seed=self._recipe.request.seed, draws=draws, dtype=dtype)
        )
        assert isinstance(result, Extensible)
        return result

    def _note(self, error: str) -> None:
        with self._lock:
            if error not in self.errors:
                self.errors.append(error)
                say(error, prefix="warning")

    def _record(self, outcome: Outcome, *, is_changed: bool) -> None:
        with self._lock:
            if not self._is_begun:
                # The record of the first run must not vouch for files with other days.
                with suppress(FileNotFoundError):
                    shutil.rmtree(self._out.path / PROGRESS)
                self._out.write({LIBRARY: library_code()} if self._recipe.report else {})
                self._is_begun = True
            self.entries.append(Entry.of(outcome))
            if outcome.files:
                _write(self._out, outcome, is_changed=is_changed)
                announce(outcome)
