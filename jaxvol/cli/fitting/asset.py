"""One asset of `jaxvol fit`: what is asked for it, and the contents of its output files."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxvol._util import saving
from jaxvol._util.arrays import DeviceLike
from jaxvol.cli.common.folder import REPORT, SAVED_FIT, OutFolder, folder_name, inside
from jaxvol.cli.common.terminal import as_flags, with_notes_as_flags
from jaxvol.data.changes import PriceChanges, price_changes
from jaxvol.data.durations import Durations
from jaxvol.data.events import price_durations
from jaxvol.data.ticks import PanelOptions, Ticks
from jaxvol.errors import DataError, JaxvolWarning, held_warnings
from jaxvol.inference.estimation import warned
from jaxvol.inference.model import Model
from jaxvol.inference.results.batch import Failure
from jaxvol.inference.results.fit import Fit
from jaxvol.inference.results.posterior import Posterior
from jaxvol.report.layout.checks import checks_line, failed_names
from jaxvol.report.pages.fit.checks import Checks
from jaxvol.report.pages.fit.estimates import Estimates, Request
from jaxvol.report.pages.fit.page import fit_report, headline, status_of
from jaxvol.report.pages.overview import Glance
from jaxvol.report.summaries import describe
from jaxvol.report.tables import csv_bytes

_FILES = ("spot.csv", "daily.csv", "params.csv", "jumps.csv", SAVED_FIT, REPORT)

Data = Ticks | Durations | PriceChanges


class Events(NamedTuple):
    """How ticks become the model's data. With none of these, the model chooses."""

    per_day: int | None = None
    threshold: float | None = None
    price_threshold: float | None = None
    grid: str | None = None

    def of(self, ticks: Ticks) -> Data:
        if self.grid is not None:
            return price_changes(ticks, every=self.grid)
        if self == Events():
            return ticks
        return price_durations(
            ticks,
            per_day=self.per_day,
            threshold=self.threshold,
            price_threshold=self.price_threshold,
        )


class Recipe(NamedTuple):
    """Everything but the files that decides an asset's results.

    Attributes:
        symbol: The one asset to pick from the files, or the name under which to join them.
        draws: In each chain of the sampler; None for maximum likelihood.
    """

    model: Model
    symbol: str | None
    reading: PanelOptions
    events: Events
    draws: int | None
    request: Request
    device: DeviceLike
    dtype: str | None
    report: bool


class Group(NamedTuple):
    """Files that are read together, and that may hold several assets.

    Attributes:
        is_alone: Whether the run has no other group.
        done: The symbols to leave out.
    """

    name: str
    paths: list[Path]
    is_alone: bool
    done: frozenset[str] = frozenset()


class Place(NamedTuple):
    """Where an asset comes from.

    Attributes:
        symbol: Its name among the assets of its group; empty if it is alone in it.
        assets: How many the group holds.
        name: What its files call it, once they are open.
    """

    group: Group
    symbol: str = ""
    assets: int = 1
    name: str = ""

    @property
    def names(self) -> list[str]:
        """The names of the nested folders of its output. A run's only asset has none."""
        return [
            name for name in ("" if self.group.is_alone else self.group.name, self.symbol) if name
        ]

    @property
    def folder(self) -> str:
        """The folder of its output, within the run's."""
        return "/".join(map(folder_name, self.names))


class Outcome(NamedTuple):
    """What became of one asset. If it failed, it has only a place and a row.

    Attributes:
        row: Its line of summary.csv.
        files: Its output by file name.
        lines, warnings: What to tell the user.
        zone, dtype: The zone of its times, and the precision of its fit.
        where: Where that ran, and why.
        glance: What the overview shows of it, if it has a report.
        verdict: Its status and its checks, in a line.
        failed_checks: Their names.
    """

    place: Place
    row: Mapping[str, str | float]
    files: Mapping[str, bytes] = {}
    lines: Sequence[str] = ()
    warnings: Sequence[str] = ()
    zone: str = ""
    dtype: str = ""
    glance: Glance | None = None
    where: str = ""
    verdict: str = ""
    failed_checks: Sequence[str] = ()


def failure(place: Place, message: str) -> Outcome:
    return Outcome(place, {"status": "failed", "message": message})


def outcome_of(
    place: Place,
    name: str,
    ticks: Ticks,
    result: Fit | Posterior | Failure,
    earlier: Sequence[str],
    recipe: Recipe,
) -> Outcome:
    """Compute an asset's tables and report. `earlier` are the warnings that it has had so far."""
    if isinstance(result, Failure) or result.status in ("failed", "too_few_events"):
        raise DataError(result.message)
    with held_warnings() as held:
        if result.status != "given":  # Estimates that are carried over come from no search.
            warned(result)
        estimates = Estimates.of(result, recipe.request)
        files, glance = _tables(estimates) | {SAVED_FIT: saving.to_bytes(result)}, None
        checks = Checks(result, estimates.spot, list(map(as_flags, _distinct(earlier, held))))
        if recipe.report:
            shown, root = with_notes_as_flags(ticks), "../" * len(place.names) or None
            files[REPORT] = fit_report(name, result, estimates, checks, shown, root)
            glance = Glance.of(estimates)
    warnings, volatility = _distinct(earlier, held), estimates.volatility
    row: dict[str, str | float] = {"status": result.status, "ticks": len(ticks)}
    row |= {"days": len(estimates.daily), "volatility": volatility}
    row |= {**result.params.to_dict(), "message": result.message}
    lines = [
        f"{name}: {describe(ticks)}",
        *dict.fromkeys((*ticks.notes, *getattr(result.data, "notes", ()))),
        verdict := f"{status_of(result)} {checks_line(checks.each)}",
        headline(estimates),
    ]
    zone, where = ticks.sessions.tz, f"Computed {result._where}."
    found = zone, result.dtype, glance, where, verdict, failed_names(checks.each)
    return Outcome(place, row, files, lines, warnings, *found)


def replace_results(
    out: OutFolder, folder: str, files: Mapping[str, bytes], keep: Sequence[str] = ()
) -> None:
    """Write an asset's files in place of an earlier run's, but for those to `keep`."""
    optional = [inside(folder, name) for name in _FILES if name not in keep]
    placed = {inside(folder, name): content for name, content in files.items()}
    out.write(placed, optional, sign=inside(folder, SAVED_FIT))


def _tables(estimates: Estimates) -> dict[str, bytes]:
    tables = {
        "spot.csv": estimates.spot[["volatility", "lower", "upper"]],
        "daily.csv": estimates.daily,
        "params.csv": estimates.result.to_frame(),
        "jumps.csv": estimates.jumps,
    }
    return {file: csv_bytes(table) for file, table in tables.items() if table is not None}


def _distinct(earlier: Sequence[str], later: Sequence[JaxvolWarning]) -> list[str]:
    return list(dict.fromkeys([*earlier, *map(str, later)]))
