"""From tasks to fits and posteriors."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from jaxvol.errors import ConvergenceWarning, DataError, SamplingWarning, warn
from jaxvol.inference.devices import Placement
from jaxvol.inference.evaluation import total_at
from jaxvol.inference.mcmc import sampling
from jaxvol.inference.mcmc.settings import Settings
from jaxvol.inference.mle.modes import Mode, find_modes
from jaxvol.inference.mle.verdict import judge
from jaxvol.inference.results.batch import Failure, R
from jaxvol.inference.results.fit import Fit
from jaxvol.inference.results.posterior import Posterior
from jaxvol.inference.results.result import Result
from jaxvol.inference.task import Task

# It is told how many more tasks are done.
OnDone = Callable[[int], object]


def fit_tasks(
    tasks: Sequence[Task],
    placement: Placement,
    memory: float | None = None,
    on_done: OnDone = lambda count: None,
) -> list[Fit]:
    """Return each task's maximum-likelihood fit."""
    modes = find_modes(tasks, placement, placement.memory(memory), on_done)
    return [fit_at_mode(task, own[0], placement) for task, own in zip(tasks, modes, strict=True)]


def fit_at_mode(task: Task, mode: Mode, placement: Placement) -> Fit:
    """Return the `Fit`, with its verdict, of a search that ended at `mode`."""
    estimates = dict(zip(task.names, mode.curvature.params.tolist(), strict=True))
    total = float(mode.curvature.log_likelihood)
    if placement.dtype == np.float32 and math.isfinite(total):
        total = total_at(task, estimates, placement)
    fit = task.model._fit_class(
        model=task.model,
        data=task.data,
        nobs=task.size,
        **task.kept,
        dtype=placement.dtype.name,
        device=placement.name,
        device_reason=placement.reason,
        fixed=tuple(task.fixed),
        estimates=estimates | task.fixed,
        log_likelihood=total,
        **judge(task, mode, placement.dtype)._asdict(),
    )
    doubt = None if fit.status in ("failed", "too_few_events") else fit._doubt()
    return replace(fit, message=f"{fit.message} {doubt}") if doubt else fit


def sample_tasks(
    settings: Settings,
    tasks: Sequence[Task],
    placement: Placement,
    memory: float | None = None,
    on_done: OnDone = lambda count: None,
) -> list[Posterior | Failure]:
    """Return each task's posterior."""
    if not all(task.free.any() for task in tasks):
        raise DataError("Every parameter is fixed, so there is nothing to sample: use `at`.")
    room = placement.memory(memory)
    modes = sampling.modes_for(tasks, settings, placement, room)
    verdicts = [judge(t, own[0], placement.dtype) for t, own in zip(tasks, modes, strict=True)]
    usable = [i for i, verdict in enumerate(verdicts) if verdict.status != "failed"]
    sound = [tasks[i] for i in usable]
    drawn = sampling.draw(sound, [modes[i] for i in usable], settings, placement, room)
    on_done(len(tasks))
    found = dict(zip(usable, drawn, strict=True))
    return [found.get(i) or Failure(verdict.message) for i, verdict in enumerate(verdicts)]


def doubt_of(result: Result | Failure) -> str | None:
    """Return the model's own reason to distrust a fit that converged."""
    return result._doubt() if isinstance(result, Fit) and result.converged else None


def warned(result: R | Failure) -> R:
    """Pass on the result for a single asset, with a warning if it is doubtful."""
    if isinstance(result, Failure):
        raise DataError(result.message)
    if not result.converged:
        category = SamplingWarning if isinstance(result, Posterior) else ConvergenceWarning
        warn(f"{type(result.model).__name__}: {result.status}. {result.message}", category)
    elif doubt := doubt_of(result):
        warn(f"{type(result.model).__name__}: {doubt}", ConvergenceWarning)
    return result
