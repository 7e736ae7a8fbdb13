"""Simulation and forecasts for the ACD family, from the same equations as the likelihood."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxvol._util.arrays import Numeric
from jaxvol.data.durations import Covariates, Durations
from jaxvol.errors import DataError, DataWarning, warn
from jaxvol.inference.devices import Placement
from jaxvol.inference.packing import padded_size
from jaxvol.inference.parameters import DeviceParams, Params
from jaxvol.inference.task import Task
from jaxvol.kernels import autoregression
from jaxvol.models.acd.likelihood import Clock, DurationLikelihood
from jaxvol.models.acd.variance import FALLBACK_SCALE

# Durations are simulated this many steps at a time, up to so many in all.
_BLOCK, _MAX_CELLS = 128, 20_000_000
# A mean duration is found by this many trials of so many durations, of which half are a burn-in.
_TRIALS, _TRIAL_LENGTH = 3, 4096
# Durations are kept within these, so that their logs and their sums stay finite.
_SHORTEST, _LONGEST = 1e-300, 1e250
# Enough for a thousand series, if each has an even chance to stay positive.
_REDRAWS = 20
_IMPOSSIBLE = (
    "These parameters give durations that are not positive and finite: check their signs, and "
    "that the persistence is below 1."
)


class _Series(NamedTuple):
    """Simulated durations, and whether they and their scales all stayed positive."""

    x: np.ndarray
    is_possible: bool


class _Setting(NamedTuple):
    """What stays the same along a run. The clock has an entry for each lane."""

    params: Params
    constants: Params
    clock: Clock


class _Carry(NamedTuple):
    elapsed: np.ndarray | Array
    previous: np.ndarray | Array
    histories: list[autoregression.History] | None


def simulate(model: DurationLikelihood, params: Params, like: Durations, seed: int) -> Durations:
    """Simulate over the sessions of `like`, or else as many durations, with its covariates."""
    model = replace(model, censored=False)._resolve(like)
    task = Task.of(model, like)
    values = task.check(params, complete=True)
    constants = dict(task.observations.constants)
    constants["unit"] = model._typical(values, constants)
    if not model._in_logs and not model._linear and not model._seasonal:
        # The start, and maybe a threshold, is the mean duration, which only a trial can tell.
        trial = replace(like, offsets=np.array([0, _TRIAL_LENGTH]), sessions=None, tail=np.zeros(1))
        for _ in range(_TRIALS):
            drawn = _like(model, values, constants, trial, 0)[0].x
            constants["unit"] = drawn[_TRIAL_LENGTH // 2 :].mean()
    rng = np.random.default_rng(seed)
    return _assemble(like, _possible(partial(_like, model, values, constants, like, rng)))


def _possible(draw: Callable[[], list[_Series]]) -> list[_Series]:
    """Draw again each series that the likelihood would refuse. Negative coefficients allow such."""
    series = draw()
    redrawn = sum(not each.is_possible for each in series)
    for _ in range(_REDRAWS):
        if all(each.is_possible for each in series):
            break
        series = [old if old.is_possible else new for old, new in zip(series, draw(), strict=True)]
    if not all(each.is_possible for each in series):
        raise DataError(_IMPOSSIBLE)
    if redrawn:
        warn(
            f"The conditional mean fell to zero in {redrawn:,} of {len(series):,} simulated "
            "series, which were drawn again. Raise the negative coefficients to avoid that.",
            DataWarning,
        )
    return series


def replicate(model: DurationLikelihood, params: Params, data: Durations, seed: int) -> Durations:
    """Simulate as `simulate` does, but from the baseline of `data`, and at any parameters."""
    constants = model._observe(data).constants
    return _assemble(data, _like(model, params, constants, data, seed))


def forecast(
    model: DurationLikelihood,
    params: Params,
    data: Durations,
    steps: int,
    level: float,
    covariates: Covariates | None,
    paths: int,
    seed: int,
) -> pd.DataFrame:
    """See `DurationModel.forecast`."""
    if steps * paths > _MAX_CELLS:
        raise DataError(f"horizon times paths must not exceed {_MAX_CELLS:,}: lower one of them.")
    model = model._resolve(data)
    task = Task.of(model, data)
    values = task.check(params, complete=True)
    future = Durations.from_array(np.ones(steps), covariates=covariates)
    if set(future.covariates) != set(names := list(model.covariates or ())):
        raise DataError(f"Give future values of exactly the covariates {names}.")
    last = data.span[-1]
    rows, clock = slice(data.offsets[last], None), Clock.of(data)
    clock = clock._replace(opening=clock.opening[[last]])
    setting = _Setting(values, task.observations.constants, clock)
    with Placement.choose(dtype="float64").active():
        past = {name: column[rows, None] for name, column in _columns(model, data).items()}
        past["x"] = data.values[rows, None]
        carry = _Carry(data.start[rows][:1], np.ones(1), None)
        carry = _advance(model, setting, carry, past)[0]
        ahead = {name: column[:, None] for name, column in _columns(model, future).items()}
        ahead["error"] = model._law(values).draw(np.random.default_rng(seed), (steps, paths + 1))
        ahead["error"][:, 0] = 1.0
        carry = jax.tree.map(lambda part: np.repeat(part, paths + 1), carry)
        x = _checked(_advance(model, setting, carry, ahead)[1][0])
    mean = x[:, 0] if model._linear else x[:, 1:].mean(axis=1)
    lower, median, upper = np.quantile(x[:, 1:], [(1 - level) / 2, 0.5, (1 + level) / 2], axis=1)
    columns = {"mean": np.inf if model.errors == "t" else mean, "median": median}
    index = pd.RangeIndex(1, steps + 1, name="step")
    return pd.DataFrame(columns | {"lower": lower, "upper": upper}, index)


def _like(
    model: DurationLikelihood,
    params: Params,
    constants: Params,
    data: Durations,
    seed: int | np.random.Generator,
) -> list[_Series]:
    """Return each series' durations: up to its close, or without sessions as many as it has."""
    counts, clock = np.diff(data.offsets), Clock.of(data)
    lanes = np.resize(np.arange(len(counts)), padded_size(len(counts)))
    setting = _Setting(dict(params), constants, Clock(clock.opening[lanes], clock.length))
    blocks: list[np.ndarray] = []
    elapsed, is_possible = np.zeros(len(lanes)), np.ones(len(lanes), bool)
    closes = np.inf if data.sessions is None else data.sessions.seconds[lanes]
    with Placement.choose(dtype="float64").active():
        for x, scale in _blocks(model, setting, data, lanes, np.random.default_rng(seed)):
            # What happens after the close, an overflow included, does not matter.
            starts = np.cumsum(np.vstack([elapsed, np.asarray(x)[:-1].clip(max=_LONGEST)]), axis=0)
            is_late = np.logical_or.accumulate(starts > closes)
            kept = np.where(is_late, closes, [x, scale])
            is_possible &= (kept > 0).all(axis=(0, 1))
            blocks.append(_checked(kept[0]))
            elapsed = elapsed + blocks[-1].sum(axis=0)
            if data.sessions is None:
                if len(blocks) * _BLOCK >= counts.max():
                    break
            elif (elapsed > closes).all():
                break
            elif len(blocks) * x.size > _MAX_CELLS:
                raise DataError("These parameters give too many events: state them in seconds.")
    ends = counts if data.sessions is None else [None] * len(counts)
    each = zip(np.vstack(blocks).T, ends, is_possible, strict=False)
    return [_Series(x[:end], bool(possible)) for x, end, possible in each]


def _blocks(
    model: DurationLikelihood,
    setting: _Setting,
    data: Durations,
    lanes: np.ndarray,
    rng: np.random.Generator,
) -> Iterator[tuple[Array, Array]]:
    """Yield ever more steps of durations, with their scales."""
    law, columns = model._law(setting.params), _columns(model, data)
    carry = _Carry(np.zeros(len(lanes)), np.ones(len(lanes)), None)
    rows = data.offsets[lanes] + np.arange(_BLOCK)[:, None]
    while True:
        inputs = {name: column.take(rows, mode="wrap") for name, column in columns.items()}
        carry, block = _advance(
            model, setting, carry, inputs | {"error": law.draw(rng, rows.shape)}
        )
        yield block
        rows = rows + _BLOCK


def _assemble(like: Durations, drawn: list[_Series]) -> Durations:
    series = [each.x for each in drawn]
    if like.sessions is None:
        return Durations.from_array(np.concatenate(series), like.span, covariates=like.covariates)
    # A duration too short to move the clock merges with its neighbour, as tied stamps do.
    times = [np.unique(np.cumsum(x)) for x in series]
    made = Durations.from_events(times, like.sessions, like.threshold)
    if like.tail_credit is not None:
        credit = like.tail_credit
        made = replace(
            made, credit=credit[made.span], tail_credit=credit, correction=like.correction
        )
    rows = np.arange(len(made)) + (like.offsets - made.offsets)[made.span]
    return made.with_covariates({k: v.take(rows, mode="wrap") for k, v in like.covariates.items()})


def _columns(model: DurationLikelihood, data: Durations) -> dict[str, np.ndarray]:
    pairs = zip(model._slopes, model.covariates or (), strict=True)
    return {slope: data.covariates[name] for slope, name in pairs}


def _checked(x: np.ndarray | Array) -> np.ndarray:
    x = np.asarray(x)
    if not np.isfinite(x).all():
        raise DataError(_IMPOSSIBLE)
    return np.clip(x, _SHORTEST, _LONGEST)


@partial(jax.jit, static_argnums=0)
def _advance(
    model: DurationLikelihood, setting: _Setting, carry: _Carry, inputs: DeviceParams
) -> tuple[_Carry, tuple[Array, ...]]:
    """Run steps whose "error" is given, or else whose duration "x" is."""
    step = partial(_step, model, setting)
    if carry.histories is not None:
        return lax.scan(step, carry, inputs)
    carry, head = step(carry, {name: column[0] for name, column in inputs.items()})
    carry, rest = lax.scan(step, carry, {name: column[1:] for name, column in inputs.items()})
    return carry, tuple(jnp.concatenate([a[None], b]) for a, b in zip(head, rest, strict=True))


def _step(
    model: DurationLikelihood, setting: _Setting, carry: _Carry, inputs: DeviceParams
) -> tuple[_Carry, tuple[Array, ...]]:
    params, constants, clock = setting
    unit = constants["unit"]
    time_of_day = clock.at(slice(None), carry.elapsed)
    terms = model._lag_terms(carry.previous, unit) | model._clock_terms(time_of_day, jnp)
    known = {**inputs, **{name: jnp.asarray(term) for name, term in terms.items()}}

    def conditional(y: Array) -> tuple[Numeric, Array, list[autoregression.History]]:
        solve = autoregression.Stepper(carry.histories)
        location, scale = model._conditional(params, {**known, "y": y}, constants, solve)
        return location, scale, solve.histories

    # The distribution of a duration does not depend on it; the second call only records it.
    location, scale, _ = conditional(jnp.ones_like(carry.elapsed))
    if "x" in inputs:
        y = jnp.log(inputs["x"] / unit) if model._in_logs else inputs["x"] / unit
    else:
        y = jnp.where(scale <= 0, FALLBACK_SCALE, scale) * inputs["error"] + location
    x = inputs.get("x", (jnp.exp(y) if model._in_logs else y) * unit)
    return _Carry(carry.elapsed + x, x, conditional(y)[2]), (x, scale + jnp.zeros_like(x))
