"""Posteriors for many assets at once, from their modes, by each of the methods."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import jax
import numpy as np

from jaxvol._util import threads
from jaxvol._util.arguments import check_count
from jaxvol._util.progress import paused, progress_bar, shows_progress
from jaxvol.errors import DataError
from jaxvol.inference.chunks import Chunks
from jaxvol.inference.devices import Placement
from jaxvol.inference.groups import Group
from jaxvol.inference.mcmc import hmc, importance, proposals
from jaxvol.inference.mcmc.nuts import SEGMENT, Chain, advance, fresh_averaging, run_numpyro
from jaxvol.inference.mcmc.settings import Plan, Settings
from jaxvol.inference.mcmc.target import Target, compile_values, laplace_root
from jaxvol.inference.mle.modes import Mode, dealt, find_modes, widest_group
from jaxvol.inference.mle.searches import CompiledSearch, Search
from jaxvol.inference.packing import Layout, PackedShape
from jaxvol.inference.parameters import distribution, unconstrain
from jaxvol.inference.results.posterior import Posterior
from jaxvol.inference.task import Task, buckets, in_chunks

# How many of one asset's proposals an accelerator takes at once, where memory allows.
_PROPOSALS_AT_ONCE = 16
# NUTS begins with this step, in deviations of the Laplace approximation.
_FIRST_STEP = 0.5
# Chains start together, so their first draws say nothing of the spread. The Laplace covariance
# counts as this many draws for each parameter.
_TOO_EARLY, _LAPLACE_WEIGHT = 5, 3.0
# A prior is drawn from this many times over, as some draws may lie outside the parameter's range.
_SPARE = 20
# One asset's modes, the highest first.
Modes = Sequence[Mode]
# Positions, and the sampler's statistics by name, as arrays `(chains, steps, ...)`.
Trace = tuple[np.ndarray, dict[str, np.ndarray]]


def draw(
    tasks: Sequence[Task],
    modes: Sequence[Modes],
    settings: Settings,
    placement: Placement,
    memory: int,
) -> list[Posterior]:
    """Sample each task's posterior, starting from its modes."""
    if not tasks:
        return []
    plan = settings.plan(tasks[0].model, placement)
    run = _by_nuts if plan.method == "nuts" else _by_transport
    found = dict(run(tasks, modes, plan, placement, memory))
    return [replace(found[i], method=plan.method)._judged() for i in range(len(tasks))]


def modes_for(
    tasks: Sequence[Task], settings: Settings, placement: Placement, memory: int
) -> list[list[Mode]]:
    """Find each task's modes. What `draw` will run is compiled meanwhile, on spare cores."""
    method = settings.plan(tasks[0].model, placement).method if tasks else None
    if method in (None, "nuts"):
        return find_modes(tasks, placement, memory)

    def ahead(task: Task, search: Search) -> None:
        if method == "importance" and placement.on_cpu and not isinstance(search, CompiledSearch):
            compile_values(search.chunks)

    with threads.beside(proposals.compiler(int(tasks[0].free.sum()))):
        return find_modes(tasks, placement, memory, ahead=ahead)


def _by_transport(
    tasks: Sequence[Task], modes: Sequence[Modes], plan: Plan, placement: Placement, memory: int
) -> Iterator[tuple[int, Posterior]]:
    """Take assets in turn on a CPU, and as many in lockstep as an accelerator holds."""
    is_costly, run = (
        tasks[0].model._chunk_lanes,
        _by_hmc if plan.method == "hmc" else _by_importance,
    )
    points = plan.chains if plan.method == "hmc" else _PROPOSALS_AT_ONCE

    def sampled(job: tuple[list[int], PackedShape, Placement]) -> list[tuple[int, Posterior]]:
        part, shape, device = job
        own = [tasks[i] for i in part]
        target = Target(own, [modes[i] for i in part], Chunks(own, shape, device, memory, points))
        return list(zip(part, run(own, target, plan, placement), strict=True))

    jobs = [
        (part, shape, device)
        for members, shape in (
            in_chunks(tasks) if is_costly else buckets(tasks, on_cpu=placement.on_cpu)
        )
        for own, device in dealt(tasks, members, placement, memory)
        for part in ([[i] for i in own] if placement.workers > 1 else [own])
    ]
    for found in threads.each(sampled, jobs, len(placement.devices)):
        yield from found


def _by_hmc(tasks: list[Task], target: Target, plan: Plan, placement: Placement) -> list[Posterior]:
    with progress_bar(plan.warmup + plan.draws, "HMC", enabled=plan.progress) as bar:
        points, stats = hmc.run(target, plan, bar.update)
    return [
        _posterior(task, frame.positions(points[i]), {k: v[i] for k, v in stats.items()}, placement)
        for i, (task, frame) in enumerate(zip(tasks, target.frames, strict=True))
    ]


def _by_importance(
    tasks: list[Task], target: Target, plan: Plan, placement: Placement
) -> list[Posterior]:
    with progress_bar(None, "importance sampling", enabled=plan.progress):
        found = importance.draw(target, plan)
    posteriors, shape = [], (plan.chains, plan.draws)
    for task, frame, own in zip(tasks, target.frames, found, strict=True):
        positions = frame.positions(own.points).reshape(*shape, -1)
        posterior = _posterior(task, positions, {"lp": own.values.reshape(shape)}, placement)
        posteriors.append(
            replace(posterior, pareto_k=own.pareto_k, effective_draws=own.effective_draws)
        )
    return posteriors


def _by_nuts(
    tasks: Sequence[Task], modes: Sequence[Modes], plan: Plan, placement: Placement, memory: int
) -> Iterator[tuple[int, Posterior]]:
    for members, shape in buckets(tasks, on_cpu=placement.on_cpu):
        widest = widest_group(tasks[members[0]], shape, placement, memory)
        # vmapped chains all wait for the longest trajectory, which only an accelerator repays.
        widest = 1 if placement.on_cpu else widest
        size = 1 if plan.sampler == "numpyro" else max(widest // plan.chains, 1)
        size *= len(placement.devices)
        group = Group.of(placement, min(size, len(members)) * plan.chains, widest)
        for at in range(0, len(members), size):
            part = members[at : at + size]
            chains = [_start(tasks[i], modes[i][0], plan, placement.dtype) for i in part]
            found = _run([tasks[i] for i in part], chains, shape, group, plan)
            for i, trace in zip(part, found, strict=True):
                yield i, _posterior(tasks[i], *trace, placement)


def _posterior(
    task: Task, positions: np.ndarray, stats: dict[str, np.ndarray], placement: Placement
) -> Posterior:
    return task.model._posterior_class(
        model=task.model,
        data=task.data,
        nobs=task.size,
        **task.kept,
        dtype=placement.dtype.name,
        device=placement.name,
        device_reason=placement.reason,
        status="prior",
        message="These are draws from the prior.",
        fixed=tuple(task.fixed),
        draws=task.to_params(positions.astype(float)),
        stats=stats,
    )


def _start(task: Task, mode: Mode, plan: Plan, dtype: np.dtype) -> list[Chain]:
    """Put every chain at the mode, with the Laplace covariance as its metric."""
    free = task.free
    basis = np.zeros((len(free), free.sum()))
    basis[free] = laplace_root(task, mode)
    keys = np.random.SeedSequence(plan.seed).generate_state(2 * plan.chains)
    return [
        Chain(
            mode.position.astype(dtype),
            basis.astype(dtype),
            key,
            fresh_averaging(_FIRST_STEP, dtype),
            np.asarray(plan.target_accept, dtype),
            adapting=np.True_,
            steps=np.int32(SEGMENT),
        )
        for key in keys.reshape(-1, 2)
    ]


def _run(
    tasks: list[Task],
    starts: list[list[Chain]],
    shape: PackedShape,
    group: Group,
    plan: Plan,
) -> list[Trace]:
    placement, spec, count = group.placement, tasks[0].spec, plan.chains
    problems = [t.problem(Layout(t.observations.lengths, shape), placement.dtype) for t in tasks]
    if plan.sampler == "numpyro":
        sizes = (plan.warmup, plan.draws, plan.progress and shows_progress())
        with placement.active(), paused():
            alone = Group(placement, 1)
            return [
                run_numpyro(spec, alone.centred(spec, problem, [own[0].position]), own, *sizes)
                for problem, own in zip(problems, starts, strict=True)
            ]

    chains = [chain for asset in starts for chain in asset]
    parts = [range(at, len(chains))[: group.width] for at in range(0, len(chains), group.width)]
    with placement.active():
        placed = [
            group.centred(
                spec,
                group.put([problems[i // count] for i in part]),
                [chains[i].position for i in part],
            )
            for part in parts
        ]
    compiled = False

    def move(k: int) -> list[tuple[Chain, jax.Array, dict[str, jax.Array]]]:
        moving = group.put([chains[i] for i in parts[k]])
        return group.call(advance, spec, placed[k], moving)[: len(parts[k])]

    def run(steps: int, adapting: bool) -> Trace:
        """Move every chain on, and return what they did as arrays `(chains, steps, ...)`."""
        nonlocal compiled
        segments = []
        for done in range(0, steps, SEGMENT):
            now = np.int32(min(SEGMENT, steps - done))
            chains[:] = [each._replace(adapting=np.bool_(adapting), steps=now) for each in chains]
            moved = placement.each(move, range(len(parts)), placement.workers if compiled else 1)
            compiled = True
            chains[:], *rows = zip(*(each for part in moved for each in part), strict=True)
            segments.append([jax.tree.map(lambda *x: np.stack(x), *row) for row in rows])
            bar.update(int(now))
        positions, stats = jax.tree.map(lambda *x: np.concatenate(x, axis=1)[:, :steps], *segments)
        return positions, stats

    assets = [slice(at, at + count) for at in range(0, len(chains), count)]
    with progress_bar(plan.warmup + plan.draws, "NUTS", enabled=plan.progress) as bar:
        seen = []
        for steps, last in _windows(plan.warmup):
            seen.append(run(steps, adapting=True)[0])
            for asset in assets:
                visited = None if last else np.concatenate(seen, axis=1)[asset]
                chains[asset] = _adapted(chains[asset], visited, starts[asset.start // count][0])
        positions, stats = run(plan.draws, adapting=False)
    return [(positions[a], {name: each[a] for name, each in stats.items()}) for a in assets]


def _windows(warmup: int) -> list[tuple[int, bool]]:
    """Split the warm-up: the metric is updated after each window but the last."""
    sizes = [size * SEGMENT for size in (warmup // (4 * SEGMENT), warmup // (2 * SEGMENT)) if size]
    return [(size, False) for size in sizes] + [(warmup - sum(sizes), True)] * (warmup > 0)


def _adapted(chains: list[Chain], visited: np.ndarray | None, start: Chain) -> list[Chain]:
    """Pool the chains' step sizes, and shrink their draws' covariance towards the Laplace one."""
    dtype, basis = start.basis.dtype, chains[0].basis
    if visited is not None:
        kept = visited[:, _TOO_EARLY:]
        z = (kept - kept.mean(axis=1, keepdims=True)).reshape(-1, len(basis))
        z = z @ np.linalg.pinv(start.basis.astype(float)).T
        size, weight = z.shape[1], _LAPLACE_WEIGHT * z.shape[1]
        covariance = (z.T @ z + weight * np.eye(size)) / (len(z) + weight)
        basis = (start.basis @ np.linalg.cholesky(covariance)).astype(dtype)
    step_size = float(np.exp(np.median([chain.averaging[1] for chain in chains])))
    return [c._replace(basis=basis, averaging=fresh_averaging(step_size, dtype)) for c in chains]


def prior_draws(task: Task, draws: int, seed: int, placement: Placement) -> Posterior:
    """Draw from the prior. The user's priors are cut to each parameter's range."""
    draws, seed = check_count("draws", draws), check_count("seed", seed, 0)
    if seed >= 2**63:
        raise DataError(f"seed must be below 2**63, not {seed}.")
    columns = []
    with placement.active():
        for number, p in enumerate(task.parameters):
            key = jax.random.fold_in(jax.random.key(seed), number)
            own = (task.priors or {}).get(p.name)
            if own is None:
                x = np.asarray(distribution(p.prior).sample(key, (_SPARE * draws,)))
                values = p.shift + p.scale * x
            else:
                values = np.asarray(own.sample(key, (_SPARE * draws,)))
                x = (values - p.shift) / p.scale
            x = x[(values > p.limits[0]) & (values < p.limits[1])][:draws]
            if len(x) < draws:
                raise DataError(f"The prior of {p.name} has almost no mass in {p.limits}.")
            columns.append([unconstrain(p.support, float(each)) for each in x])
    return _posterior(task, np.array(columns).T[None], {}, placement)
