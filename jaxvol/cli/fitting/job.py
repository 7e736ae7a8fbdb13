"""`jaxvol fit` as a job of the scheduler: from groups of files to each asset's output."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import groupby
from typing import cast

from jaxvol._util import threads
from jaxvol._util.bundling import bundles
from jaxvol._util.cluster import cause_of
from jaxvol.cli.fitting.asset import Events, Outcome, Place, Recipe, failure, outcome_of
from jaxvol.data.ticks import Ticks
from jaxvol.errors import held_warnings
from jaxvol.inference import estimation
from jaxvol.inference.contract import Likelihood
from jaxvol.inference.many import waves
from jaxvol.inference.many.job import Asset, Done, Job
from jaxvol.inference.mcmc.settings import TARGET_ACCEPT, Settings
from jaxvol.inference.parameters import Priors
from jaxvol.inference.results.fit import Fit
from jaxvol.inference.results.posterior import Posterior
from jaxvol.inference.results.result import Result
from jaxvol.inference.task import Task
from jaxvol.reading.options import Options
from jaxvol.reading.read import asset_readers, open_group, read_ticks
from jaxvol.report.pages.fit.estimates import Request

# An interruption costs the work on one wave of at most so many assets. Sampling is far slower.
MOST_ASSETS, _MOST_SAMPLED = 32, 4
# Groups are opened together while their files are smaller than this.
_MOST_BYTES = 2**27
# A time and a price.
_ROW_BYTES = 16


def job_of(recipe: Recipe) -> Job[Place, Outcome]:
    """Return the job whose parts are places: whole groups, or one symbol of a group."""
    is_sampled, seed = recipe.draws is not None, recipe.request.seed
    settings = Settings(None, None, seed, None, recipe.draws, None, TARGET_ACCEPT, progress=True)
    return Job(
        recipe.model,
        partial(open_assets, recipe),
        partial(_task, recipe.events, priors={} if is_sampled else None),
        partial(estimation.sample_tasks, settings) if is_sampled else estimation.fit_tasks,
        partial(_finish, recipe),
        recipe.device,
        recipe.dtype,
        ahead=partial(_work_ahead, recipe.request),
        weigh=_file_bytes,
        most_assets=_MOST_SAMPLED if is_sampled else MOST_ASSETS,
    )


def open_assets(recipe: Recipe, places: Sequence[Place]) -> Iterator[Asset[Place]]:
    """Yield the assets that are left to do. Each group's files are opened once."""
    by_group = [list(own) for _, own in groupby(places, lambda place: place.group.name)]
    for some in bundles(by_group, lambda own: _file_bytes(own[0]), _MOST_BYTES, threads.cores()):
        for assets in waves.each(partial(_opened, recipe), some):
            yield from assets


def _file_bytes(place: Place) -> float:
    """Return an asset's share of its files. Whoever reads them reports one that is missing."""
    with suppress(OSError):
        return sum(path.stat().st_size for path in place.group.paths) / place.assets
    return 0


def _opened(recipe: Recipe, places: Sequence[Place]) -> list[Asset[Place]]:
    """Open one group, for the whole of it or for the symbols that some places name."""
    group, symbols = places[0].group, {place.symbol for place in places} - {""}
    if recipe.symbol is not None:
        read = partial(read_ticks, group.paths, symbol=recipe.symbol, **recipe.reading)
        return [Asset(Place(group, name=recipe.symbol), read, _file_bytes(places[0]))]
    try:
        with held_warnings() as held:
            tables = [(group.name, open_group(group.paths))]
            readers = asset_readers(tables, None, Options(**recipe.reading))
    except Exception as error:
        return [Asset.failed(place, cause_of(error)) for place in places]
    count, assets = len(readers), []
    for name, (rows, reader) in readers.items():
        place = Place(group, name if count > 1 else "", count, name)
        if place.symbol not in group.done and (not symbols or place.symbol in symbols):
            assets.append(Asset(place, reader, _ROW_BYTES * rows, 1 if symbols else count, held))
    return assets


def _task(events: Events, model: Likelihood, ticks: Ticks, priors: Priors | None) -> Task:
    return Task.of(model, events.of(ticks), priors=priors)


def _work_ahead(request: Request, results: Sequence[Result]) -> None:
    """Have the results compute their bands together, as for a batch's tables, and keep them."""
    type(results[0])._work_ahead(results, "spot_volatility", request._asdict())
    daily = {"level": request.level, "seed": request.seed}
    type(results[0])._work_ahead(results, "integrated_variance", daily)


def _finish(recipe: Recipe, done: Done[Place]) -> Outcome:
    place, ticks, result, warnings = done
    if not isinstance(ticks, Ticks):  # An error in reading names its file and its asset.
        return failure(place, result.message)
    try:
        estimated, said = cast(Fit | Posterior, result), list(map(str, warnings))
        return outcome_of(place, place.name, ticks, estimated, said, recipe)
    except Exception as error:
        return failure(place, f"{place.name}: {cause_of(error)}")
