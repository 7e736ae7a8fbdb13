"""One asset, made ready for an engine, and the grouping of many into common shapes."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Generic, TypeAlias

import numpy as np
import pandas as pd

from jaxvol.data.ticks import Ticks
from jaxvol.errors import DataError
from jaxvol.inference.contract import LIGHT_CELL_BYTES, D, Likelihood
from jaxvol.inference.objective import Problem, Spec, with_reference
from jaxvol.inference.packing import FEWEST_STEPS, Layout, Observations, PackedShape, shape_holding
from jaxvol.inference.parameters import (
    Parameter,
    Params,
    Priors,
    Support,
    as_numbers,
    check_names,
    check_range,
    check_values,
    constrain,
    unconstrain,
)
from jaxvol.reading.given import Source

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

# What models derive their own kind of data from.
RawData: TypeAlias = Ticks | pd.DataFrame | pd.Series | np.ndarray | Sequence[float]
# What a verb takes for one asset.
Data: TypeAlias = Source[D | RawData]

CHUNK_BYTES = 2**28
# Compiling costs more than padding does. So a task shares the program of one that is up to this
# many times as large, and so many observations more.
_SHARING_FACTOR, _SHARING_SLACK = 3, 2048


@dataclass(eq=False)
class Task(Generic[D]):
    """A model with its data, as arrays.

    Attributes:
        model: The model, with every option that depends on the data settled.
        data: The data, of the kind that the model fits.
        fixed: Values that are not estimated.
        priors: The user's priors, or None unless the posterior is wanted.
        kept: More fields for its result; see `Likelihood._settle`.
        has_own_start: Whether the user said where to start. The model's rival starts then lapse.
    """

    model: Likelihood[D]
    data: D
    observations: Observations
    parameters: list[Parameter]
    fixed: dict[str, float] = field(default_factory=dict)
    priors: Priors | None = None
    kept: Mapping[str, object] = field(default_factory=dict)
    has_own_start: bool = False

    @classmethod
    def of(
        cls,
        model: Likelihood[D],
        data: D | RawData,
        *,
        fixed: Params | None = None,
        start: Params | None = None,
        priors: Priors | None = None,
    ) -> "Task[D]":
        """Check and gather what a verb was given."""
        fixed, start = as_numbers("fixed", fixed), as_numbers("start", start)
        prepared = model._prepare(data)
        model, observations, kept = model._settle(prepared)
        if not observations.lengths.sum():
            raise DataError(f"The data hold no observation for {type(model).__name__} to fit.")
        task = cls(model, prepared, observations, list(model._parameters(prepared, observations)))
        task.kept = kept
        if fixed:
            task.fixed = task.check(fixed, complete=False)
        if start:
            task._start_at(task.check(start, complete=False))
            task.has_own_start = True
        if priors is not None:
            task._replace_priors(dict(priors))
        return task

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.parameters)

    @property
    def size(self) -> int:
        """The number of observations."""
        return int(self.observations.lengths.sum())

    @property
    def free(self) -> np.ndarray:
        return np.array([name not in self.fixed for name in self.names])

    @property
    def start(self) -> np.ndarray:
        return np.array([unconstrain(p.support, p.start) for p in self.parameters])

    @property
    def spec(self) -> Spec:
        everywhere = self.priors is not None
        priors = tuple(p.prior if everywhere or p.penalised else None for p in self.parameters)
        return Spec(
            self.model._compiled, self.names, tuple(p.support for p in self.parameters), priors
        )

    @property
    def cell_bytes(self) -> int:
        """Working memory for one observation while the Hessian is taken."""
        return self.model._cell_bytes + 16 * len(self.parameters)

    @property
    def is_heavy(self) -> bool:
        """Whether a step does enough work for chunks that fit a CPU's cache to pay."""
        return self.model._cell_bytes > LIGHT_CELL_BYTES

    @property
    def held_bytes(self) -> int:
        """Memory that the observations take, with their packed copies."""
        return 4 * sum(column.nbytes for column in self.observations.series.values())

    def layout(self, *, on_cpu: bool = False) -> Layout:
        return Layout(self.observations.lengths, _common_shape([self], on_cpu=on_cpu))

    def without_data(self, dtype: np.dtype) -> Problem:
        """Return all of `problem` that the priors read."""
        shift = np.array([self.fixed.get(p.name, p.shift) for p in self.parameters], dtype)
        scale = np.array([p.scale for p in self.parameters], dtype)
        lent = np.array([p.lent or (0.0, 0.0) for p in self.parameters], dtype).T
        # These are still NumPy's arrays. They become JAX's on entering a compiled program.
        priors = dict(self.priors or {})
        return Problem._make((None, None, shift, scale, self.free, priors, lent, np.True_))

    def problem(self, layout: Layout, dtype: np.dtype) -> Problem:
        data = layout.lanes(self.observations, dtype), layout.mask
        problem = Problem._make((*data, *self.without_data(dtype)[len(data) :]))
        if dtype == np.float32:
            return with_reference(problem, np.zeros(layout.shape, dtype))
        return problem

    def compile_outputs(self) -> None:
        """Compile what a result of this task will run."""
        self.model._compile_outputs(self._filled({}), self.data)

    def check(self, given: Params, *, complete: bool) -> dict[str, float]:
        """Return the given values as floats, refusing unknown names and impossible values."""
        values = check_values(given, self.parameters, complete=complete)
        full = self._filled(values)
        own = self.model._uncouple(dict(full), self.observations.constants)
        # A coupled parameter's range depends on others, so the likelihood has to judge it.
        plain = [p for p in self.parameters if p.name in values and own[p.name] == full[p.name]]
        check_range({p.name: values[p.name] for p in plain}, plain)
        return values

    def to_params(self, u: np.ndarray) -> dict[str, np.ndarray]:
        """Map unconstrained vectors, in the last axis, to parameters. Runs on the host."""
        own = {
            p.name: p.shift + p.scale * constrain(p.support, u[..., i])
            for i, p in enumerate(self.parameters)
        }
        fixed = {name: np.full(u.shape[:-1], value) for name, value in self.fixed.items()}
        coupled = self.model._couple({**own, **fixed}, self.observations.constants)
        direct = {name: own[name] for name in self.priors or {}} | fixed
        return {name: np.asarray(direct.get(name, coupled[name]), float) for name in self.names}

    def from_params(self, params: Params) -> np.ndarray:
        """Invert `to_params` for one set of values."""
        own = self.model._uncouple(dict(params), self.observations.constants)
        standard = ((float(own[p.name]) - p.shift) / p.scale for p in self.parameters)
        return np.array(list(map(unconstrain, self.spec.supports, standard)))

    def _filled(self, values: dict[str, float]) -> dict[str, float]:
        return {name: float(start) for name, start in self.to_params(self.start).items()} | values

    def _start_at(self, values: dict[str, float]) -> None:
        u = self.from_params(self._filled(values))
        self.parameters = [
            p._replace(start=float(constrain(p.support, u[i])))
            for i, p in enumerate(self.parameters)
        ]

    def _replace_priors(self, priors: Priors) -> None:
        check_names(priors, self.names, complete=False)
        if both := sorted(set(priors) & set(self.fixed)):
            raise DataError(f"{both[0]} is both fixed and given a prior: choose one.")
        starts = self._filled({}) if priors else {}
        self.parameters = [
            _within_prior(p, priors[p.name], starts[p.name]) if p.name in priors else p
            for p in self.parameters
        ]
        self.priors = priors


def _within_prior(parameter: Parameter, prior: "Distribution", start: float) -> Parameter:
    """Restate a parameter on the range that both the model and the user's prior allow."""
    low = max(parameter.limits[0], float(getattr(prior.support, "lower_bound", -math.inf)))
    high = min(parameter.limits[1], float(getattr(prior.support, "upper_bound", math.inf)))
    if low >= high:
        raise DataError(f"The prior of {parameter.name} has no mass in {parameter.limits}.")
    support: Support
    if math.isfinite(high - low):
        support, shift, scale, middle = "unit", low, high - low, 0.5
    elif math.isfinite(low):
        support, shift, scale, middle = "positive", low, parameter.scale, 1.0
    elif math.isfinite(high):
        support, shift, scale, middle = "positive", high, -parameter.scale, 1.0
    else:
        support, shift, scale, middle = "real", parameter.shift, parameter.scale, 0.0
    x = (start - shift) / scale if low < start < high else middle
    return parameter._replace(support=support, start=x, shift=shift, scale=scale)


def buckets(tasks: Sequence[Task], *, on_cpu: bool) -> Iterator[tuple[list[int], PackedShape]]:
    """Group tasks that can share a program, and give each group's padded shape."""
    kinds: dict[Spec, list[int]] = {}
    for position in sorted(range(len(tasks)), key=lambda i: -tasks[i].size):
        kinds.setdefault(tasks[position].spec, []).append(position)
    for waiting in kinds.values():
        while waiting:
            largest = tasks[waiting[0]]
            count = sum(
                _SHARING_FACTOR * tasks[i].size + _SHARING_SLACK >= largest.size for i in waiting
            )
            members, waiting = waiting[:count], waiting[count:]
            yield members, _common_shape([tasks[i] for i in members], on_cpu=on_cpu)


def in_chunks(tasks: Sequence[Task]) -> Iterator[tuple[list[int], PackedShape]]:
    """Do as `buckets` does for a costly model, giving the shape of one chunk."""
    kinds: dict[tuple[Spec, PackedShape], list[int]] = {}
    for position, task in enumerate(tasks):
        steps = max(int(task.observations.lengths.max()), FEWEST_STEPS)
        shape = PackedShape(1, steps, task.model._chunk_lanes or 1)
        kinds.setdefault((task.spec, shape), []).append(position)
    return ((members, shape) for (_, shape), members in kinds.items())


def _common_shape(tasks: Sequence[Task], *, on_cpu: bool) -> PackedShape:
    """Return the smallest padded shape that holds each of some tasks of one model."""
    lengths = [task.observations.lengths for task in tasks]
    cells, small = CHUNK_BYTES // tasks[0].cell_bytes, on_cpu and tasks[0].is_heavy
    return shape_holding(lengths, cells, for_cache=small)
