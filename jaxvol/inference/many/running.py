"""Running a job here or on a cluster, and its pilot run that learns a population."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

from jaxvol._util.progress import progress_bar
from jaxvol.errors import DataError
from jaxvol.inference import estimation
from jaxvol.inference.contract import Likelihood
from jaxvol.inference.estimation import OnDone
from jaxvol.inference.many import on_cluster, waves
from jaxvol.inference.many.job import Asset, Done, Job, P, T
from jaxvol.inference.results.batch import Failure
from jaxvol.inference.results.population import lent_to
from jaxvol.inference.results.result import Result
from jaxvol.inference.task import Task

if TYPE_CHECKING:
    from distributed import Client

# With more assets than this, a population is known far better than any one of them needs.
_PILOT_ASSETS = 64


def run(
    job: Job[P, T],
    parts: Sequence[P],
    client: "Client | None",
    deliver: Callable[[T], object],
    on_done: OnDone = lambda count: None,
) -> None:
    """Do a job for every asset of the parts, so that a bad one spoils no other."""
    if client is None:
        waves.run(job, job.open(parts), len(parts), deliver, on_done)
    else:
        on_cluster.run(job, parts, client, deliver, on_done)


def pooled(job: Job[P, T], parts: Sequence[P], client: "Client | None") -> Likelihood:
    """Return the job's model with the population that short fits of some of its assets show."""
    if not job.model._pooled:
        raise DataError(f"{type(job.model).__name__} cannot be pooled, only TickSV.")
    steps = partial(_some_of, job.open), partial(_pilot_task, job.prepare), estimation.fit_tasks
    pilot = Job(job.model, *steps, _result, job.device, job.dtype, job.memory, weigh=job.weigh)
    fits: list[Result | Failure] = []
    with progress_bar(None, "learning the population"):
        run(pilot, parts[:: -(-len(parts) // _PILOT_ASSETS)], client, fits.append)
    if (failed := [fit for fit in fits if isinstance(fit, Failure)]) and len(failed) == len(fits):
        raise DataError(f"No asset could be fitted. The first cause: {failed[0].message}")
    # Sums must not depend on the order in which the fits came in.
    return lent_to(job.model, sorted(fits, key=lambda fit: getattr(fit, "log_likelihood", 0.0)))


def _some_of(
    open: Callable[[Sequence[P]], Iterator[Asset[P]]], parts: Sequence[P]
) -> Iterator[Asset[P]]:
    for number, asset in enumerate(open(parts)):
        if number % -(-asset.among // _PILOT_ASSETS) == 0:
            yield asset


def _pilot_task(prepare: Callable[..., Task], model: Likelihood, data: object) -> Task:
    # The population is learnt under the default priors, whatever a sampler was given.
    return prepare(model, model._pilot(model._prepare(data)), priors=None)


def _result(done: Done[P]) -> Result | Failure:
    if isinstance(done.result, Result):
        done.result._release()
    return done.result
