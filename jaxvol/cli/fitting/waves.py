"""Reading and fitting assets a wave at a time, so that memory stays bounded however many they are.

A wave is fitted as one batch. What comes before and after that runs on every core, and whatever
goes wrong there fails only its own asset.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple, TypeVar

from jaxvol._util import threads
from jaxvol._util.cluster import cause_of
from jaxvol.cli.fitting.asset import Data, Group, Outcome, Place, Recipe, failure, outcome_of
from jaxvol.data.ticks import Ticks
from jaxvol.errors import held_warnings
from jaxvol.inference.devices import Placement
from jaxvol.inference.results.batch import Batch
from jaxvol.inference.results.fit import Fit
from jaxvol.inference.results.posterior import Posterior
from jaxvol.inference.results.result import Result
from jaxvol.reading.options import Options
from jaxvol.reading.read import asset_readers, open_group, read_ticks
from jaxvol.report.interactive.estimates import Request

T = TypeVar("T")
R = TypeVar("R")

# A wave ends at so many rows or assets. An interruption costs the work on one wave, and sampling
# is so slow that this should be small.
MOST_ROWS, MOST_ASSETS, _MOST_SAMPLED = 4_000_000, 32, 4
# A batch ends at ten years of a stock, so that TickSV still has its tables for the reports.
_MOST_MINUTES = 1_000_000
# Groups are opened together while their files are smaller than this.
MOST_BYTES = 2**27

Deliver = Callable[[Outcome], None]


class Asset(NamedTuple):
    """An asset whose files are open.

    Attributes:
        read: Returns its ticks, once.
        warnings: Those from opening its group.
    """

    place: Place
    name: str
    rows: int
    read: Callable[[], Ticks]
    warnings: Sequence[str] = ()


class _Loaded(NamedTuple):
    asset: Asset
    ticks: Ticks
    data: Data
    warnings: list[str]


def open_assets(groups: Iterable[Group], recipe: Recipe, deliver: Deliver) -> Iterator[Asset]:
    """Yield the assets that are left to do. A group that cannot be read is delivered as failed."""
    for some in bundles(groups, file_bytes, MOST_BYTES, threads.cores()):
        for assets in each(partial(_opened, recipe=recipe, deliver=deliver), some):
            yield from assets


def fit_assets(assets: Iterable[Asset], recipe: Recipe, deliver: Deliver) -> None:
    """Fit assets, and deliver each outcome as soon as it is ready, from any thread."""
    most, is_placed = MOST_ASSETS if recipe.draws is None else _MOST_SAMPLED, False
    for wave in bundles(assets, lambda asset: asset.rows, MOST_ROWS, most):
        loaded = each(partial(_load, recipe=recipe, deliver=deliver), wave)
        usable = [one for one in loaded if one is not None]
        if usable and not is_placed:  # The first wave chooses for all.
            data = (one.data for one in usable)
            chosen = Placement.for_job(recipe.model, data, recipe.device, recipe.dtype)
            recipe = recipe._replace(device=chosen.devices, dtype=chosen.dtype.name)
            is_placed = True
        for some in bundles(usable, _open_minutes, _MOST_MINUTES, most):
            _fit_wave(some, recipe, deliver)
            some.clear()  # so that its ticks are gone before the next wave is read
        del loaded, usable


def bundles(
    items: Iterable[T], weight: Callable[[T], int], most_weight: int, most_items: int
) -> Iterator[list[T]]:
    """Yield runs of items within both limits. An item that is too heavy stands alone."""
    bundle: list[T] = []
    total = 0
    for item in items:
        if bundle and total + weight(item) > most_weight:
            yield bundle
            bundle, total = [], 0
        bundle.append(item)
        total += weight(item)
        if len(bundle) == most_items or total >= most_weight:
            yield bundle
            bundle, total = [], 0
    if bundle:
        yield bundle


def file_bytes(group: Group) -> int:
    """Return the size of a group's files. Whoever reads them reports one that is missing."""
    with suppress(OSError):
        return sum(path.stat().st_size for path in group.paths)
    return 0


def _open_minutes(one: _Loaded) -> int:
    return int(one.ticks.sessions.seconds.sum() // 60)


def each(work: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Do `work` on each item, on every core."""
    # pandas changes the warning filters for a moment, and threads can leave them changed.
    with warnings.catch_warnings():
        return threads.each(work, items)


def _opened(group: Group, recipe: Recipe, deliver: Deliver) -> list[Asset]:
    if recipe.symbol is not None:
        read = partial(read_ticks, group.paths, symbol=recipe.symbol, **recipe.reading)
        return [Asset(Place(group), recipe.symbol, 0, read)]
    try:
        with held_warnings() as held:
            tables = [(group.name, open_group(group.paths))]
            readers = asset_readers(tables, None, Options(**recipe.reading))
    except Exception as error:
        deliver(failure(Place(group), cause_of(error)))
        return []
    said = [str(warning) for warning in held]
    assets = (
        Asset(Place(group, name if len(readers) > 1 else "", len(readers)), name, *reader, said)
        for name, reader in readers.items()
    )
    return [asset for asset in assets if group.wants(asset.place.symbol)]


def _load(asset: Asset, recipe: Recipe, deliver: Deliver) -> _Loaded | None:
    source = ""  # An error in reading names its file and its asset.
    try:
        with held_warnings() as held:
            ticks, source = asset.read(), f"{asset.name}: "
            data = recipe.events.of(ticks)
    except Exception as error:
        deliver(failure(asset.place, source + cause_of(error)))
        return None
    return _Loaded(asset, ticks, data, [*asset.warnings, *map(str, held)])


def _fit_wave(wave: Sequence[_Loaded], recipe: Recipe, deliver: Deliver) -> None:
    keyed = {f"asset {number}": one for number, one in enumerate(wave)}
    # A batch does not show how far its chains have come, so a lone asset is sampled by itself.
    batch = None if recipe.draws is not None and len(wave) == 1 else _batch(keyed, recipe)

    def finish(key: str) -> None:
        one = keyed[key]
        place, name = one.asset.place, one.asset.name
        try:
            result = _sampled(one, recipe) if batch is None else batch[key]
            outcome = outcome_of(place, name, one.ticks, result, one.warnings, recipe)
        except Exception as error:
            outcome = failure(place, f"{name}: {cause_of(error)}")
        deliver(outcome)

    each(finish, keyed)


def _batch(keyed: Mapping[str, _Loaded], recipe: Recipe) -> Batch[Fit] | Batch[Posterior]:
    data = {key: one.data for key, one in keyed.items()}
    model, device, dtype = recipe.model, recipe.device, recipe.dtype
    seed, draws = recipe.request.seed, recipe.draws
    with held_warnings() as held:
        batch = (
            model.fit_many(data, device=device, dtype=dtype)
            if draws is None
            else model.sample_many(data, seed=seed, draws=draws, device=device, dtype=dtype)
        )
    # A batch puts an asset's key before its warnings. Its other warnings only count the statuses.
    for key, _, text in (str(warning).partition(": ") for warning in held):
        if key in keyed:
            keyed[key].warnings.append(text)
    _work_ahead([one for one in batch.values() if isinstance(one, Result)], recipe.request)
    return batch


def _work_ahead(results: Sequence[Result], request: Request) -> None:
    """Have the results compute their bands together, as for a batch's tables, and keep them."""
    if len(results) > 1:
        # Should this crash, each result computes its own, and the one at fault fails alone.
        with suppress(Exception):
            type(results[0])._work_ahead(results, "spot_volatility", request._asdict())
            daily = {"level": request.level, "seed": request.seed}
            type(results[0])._work_ahead(results, "integrated_variance", daily)


def _sampled(one: _Loaded, recipe: Recipe) -> Posterior:
    seed, draws, device, dtype = recipe.request.seed, recipe.draws, recipe.device, recipe.dtype
    assert draws is not None
    with held_warnings() as held:
        result = recipe.model.sample(one.data, seed=seed, draws=draws, device=device, dtype=dtype)
    one.warnings.extend(map(str, held))
    return result
