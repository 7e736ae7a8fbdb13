"""What `jaxvol fit --extend` finds in its folder, and whether the options agree with it."""

import csv
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from jaxvol._util import saving
from jaxvol.cli.common.folder import SAVED_FIT, write_files
from jaxvol.cli.fitting.asset import Group, Place, Recipe
from jaxvol.cli.fitting.summary import BATCH, SUMMARY
from jaxvol.data.joining import in_same_session
from jaxvol.data.sessions import Sessions
from jaxvol.errors import DataError
from jaxvol.inference.devices import precision
from jaxvol.inference.model import Model
from jaxvol.inference.results.batch import Batch
from jaxvol.inference.results.posterior import Posterior
from jaxvol.models.tick_sv.results import TickSVFit, TickSVPosterior
from jaxvol.report.tables import csv_bytes, inert

Extensible = TickSVFit | TickSVPosterior


class Settled(NamedTuple):
    """What a saved fit has settled. `draws` is as in `Recipe`."""

    model: Model
    draws: int | None
    dtype: str
    sessions: Sessions

    @classmethod
    def of(cls, result: Extensible) -> "Settled":
        draws = result._shape[1] if isinstance(result, Posterior) else None
        return cls(result.model, draws, result.dtype, result.data.sessions)


def load(folder: Path) -> Extensible:
    """Return the fit of TickSV in a folder."""
    result = saving.read(path := folder / SAVED_FIT)
    if not isinstance(result, Extensible):
        kind = type(getattr(result, "model", result)).__name__
        raise DataError(
            f"{path} holds {kind}, and --extend takes only TickSV: run again on all the days "
            "without it."
        )
    return result


def has_results(folder: Path) -> bool:
    """Whether a folder holds an asset's days, even if its saved fit has been lost."""
    return (folder / SAVED_FIT).exists() or (folder / "daily.csv").exists()


def unpack_batch(out: Path) -> None:
    """Give a folder that holds only a saved batch the fits and the summary of a run."""
    if (out / SUMMARY).exists() or not (path := out / BATCH).exists():
        return
    if not isinstance(batch := saving.read(path), Batch):
        raise DataError(f"{path} holds no batch to extend: check --out.")
    rows = []
    for name, result in batch.items():
        folder = place_of([str(name)]).folder
        rows.append({"asset": str(name), "folder": folder, "message": result.message})
        if result.status != "failed" and not has_results(out / folder):
            write_files(out / folder, {SAVED_FIT: saving.to_bytes(result)})
    write_files(out, {SUMMARY: csv_bytes(pd.DataFrame(rows).set_index("asset"))})


def holds_many(out: Path, home: Path) -> bool:
    """Whether a folder is that of many assets, and not of one, whose fit would be in `home`."""
    one, many = (home / SAVED_FIT).exists(), (out / SUMMARY).exists()
    if not (one or many):
        raise DataError(
            f"{out} holds no {SAVED_FIT} or {BATCH} to extend: check --out, or first run "
            "`jaxvol fit` to its end without --extend."
        )
    if one and many:
        raise DataError(
            f"{out} holds a run of one asset and a run of many: remove {SAVED_FIT} or {SUMMARY}, "
            "whichever is not to be extended."
        )
    return many


def place_of(names: Sequence[str]) -> Place:
    """Return the place whose `names` these are."""
    return Place(Group(names[0], [], is_alone=False), "".join(names[1:]))


class Row(NamedTuple):
    """What the summary says of an asset."""

    place: Place
    message: str
    was_warned: bool


def listed(out: Path) -> list[Row]:
    """Read the summary."""
    with (path := out / SUMMARY).open(newline="", encoding="utf-8", errors="replace") as file:
        rows = list(csv.DictReader(file))
    if not rows or not all(row.get(column) for row in rows for column in ("asset", "folder")):
        raise DataError(f"{path} is not the summary that `jaxvol fit` wrote: restore it.")
    found = []
    for row in rows:
        name = _as_given(row["asset"])
        place = place_of(name.split("/", 1) if "/" in row["folder"] else [name])
        was_warned = "warnings" in (row.get("failed_checks") or "")
        found.append(Row(place, _as_given(row.get("message") or ""), was_warned))
    return found


def _as_given(cell: str) -> str:
    """Undo `inert`."""
    return cell[1:] if inert(cell[1:]) == cell else cell


def agreed(
    recipe: Recipe, settings: Mapping[str, object], draws: int | None, fits: Sequence[Settled]
) -> Recipe:
    """Refuse options that contradict the saved fits, and take those that are left out from them.

    Args:
        settings, draws: What `--set` and `--draws` gave.
    """
    for fit in fits:
        if contradiction := _contradiction(recipe, settings, draws, fit):
            raise DataError(
                f"{contradiction}. --extend does not refit: leave the option out, or run again on "
                "all the days without --extend."
            )
    first = fits[0]
    # Each asset's own data choose its step, and the private fields are what a fit has learnt.
    # Of those, a new asset gets a pooled run's population.
    options = [field.name for field in fields(first.model) if not field.name.startswith("_")]
    inherited = {
        name: getattr(first.model, name) for name in [*options, "_panel"] if name != "step"
    }
    return recipe._replace(
        model=replace(recipe.model, **inherited),
        reading=in_same_session(recipe.reading, (fit.sessions for fit in fits)),
        draws=first.draws,
        dtype=first.dtype,
    )


def _contradiction(
    recipe: Recipe, settings: Mapping[str, object], draws: int | None, fit: Settled
) -> str | None:
    for name in settings:
        wanted, saved = getattr(recipe.model, name), getattr(fit.model, name)
        # None leaves the choice to the data, which agrees with any that they made.
        if wanted != saved and not (wanted is None and saved):
            return f"--set {name} contradicts the saved fit, which has {name}={saved!r}"
    if recipe.draws is not None and fit.draws is None:
        return "--nuts contradicts the saved fit, which is by maximum likelihood"
    if draws is not None and draws != fit.draws:
        return f"--draws contradicts the saved fit, which has {fit.draws} in each chain"
    if recipe.dtype is not None and precision(recipe.dtype, None).name != fit.dtype:
        return f"--dtype contradicts the saved fit, which is in {fit.dtype}"
    return None
