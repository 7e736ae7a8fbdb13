"""What a model supplies to the engine. `Model` adds the verbs that it gets in return."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Literal, NamedTuple, Self, TypeVar

import numpy as np
from jax import Array

from jaxvol._util.arrays import DeviceLike, DTypeLike, Numeric, Tree
from jaxvol.data.sessions import Grid, Sessions
from jaxvol.errors import DataError
from jaxvol.inference.packing import Lanes, Observations
from jaxvol.inference.parameters import DeviceParams, HostParams, Lent, Parameter, Params
from jaxvol.inference.results.totals import RoughTotal
from jaxvol.inference.results.truth.readings import Reader
from jaxvol.kernels.recurrence import states_before
from jaxvol.reading.given import Takes

# The kind of data that a model fits.
D = TypeVar("D")

# The working memory for one observation of a step that does little.
LIGHT_CELL_BYTES = 400

# The times of day over which a diurnal curve is averaged.
DAY_POINTS = np.linspace(0, 1, 201)

# `sample(params, key, paths)`: see `Likelihood._path_sampler`.
PathSampler = Callable[[HostParams, Array, int], np.ndarray | Array]


class Reversion(NamedTuple):
    """Where the variance per second stands at some times, and where it is heading.

    Attributes:
        now: Its expected value at the time.
        usual: The mean over a day that it reverts to.
        speed: The rate, per second, at which the gap between them fades.
    """

    now: np.ndarray
    usual: np.ndarray
    speed: np.ndarray | float


class Residuals(NamedTuple):
    """One-step residuals in time order.

    Attributes:
        standardized: On the model's own scale, such as a duration over its conditional mean.
        uniform: The probability integral transforms: uniform and independent under the model.
    """

    standardized: np.ndarray
    uniform: np.ndarray


@dataclass(frozen=True)
class Likelihood(ABC, Generic[D]):
    """A model as the engine and the results see it. New models derive from `Model`."""

    # `Model` narrows these to kinds of `Fit` and `Posterior`, which are defined above this module.
    _fit_class: ClassVar[type]
    _posterior_class: ClassVar[type]
    # What a verb makes of files and frames before `_prepare` sees them.
    _takes: ClassVar[Takes] = "anything"
    # What the model's own band holds in a Fit. "parameters" means there is no hidden state.
    _band: ClassVar[Literal["state", "parameters", "both"]] = "parameters"
    # Set by a costly model, whose step is slow to compile and to differentiate twice. All its data
    # go in chunks of this many lanes, so that one program serves samples of every length, and it is
    # searched by `mle/scoring.py`. Its `_log_densities` must take parameters with a value a lane.
    _chunk_lanes: ClassVar[int | None] = None
    # An estimate of the sessions, for each core of the CPU, from which a GPU is quicker.
    _gpu_sessions: ClassVar[int | None] = None
    # With fewer observations, a fit has the status "too_few_events".
    _fewest_events: ClassVar[int] = 20
    # Starting values that lead to other modes. Each costs every fit one more search.
    _rival_starts: ClassVar[tuple[HostParams, ...]] = ()

    @property
    def _pooled(self) -> tuple[str, ...]:
        """The parameters that have a population over assets. Their priors must be `penalised`."""
        return ()

    def _pilot(self, data: D) -> D:
        """Return as much of one asset's data as a population is learnt from."""
        return data

    def _with_population(self, priors: dict[str, Lent], models: Sequence[Self]) -> Self:
        """Return this model with the priors of a panel, whose fits have settled `models`."""
        raise NotImplementedError(f"{type(self).__name__} has `_pooled`, so it needs this too.")

    @property
    def _cell_bytes(self) -> int:
        """About how much working memory second derivatives take for one observation."""
        return LIGHT_CELL_BYTES

    @property
    def _step_order(self) -> int:
        """How many derivatives to carry forward through `_step`: 0, 1 or 2.

        On a CPU that is quicker for a few parameters, but a long step's second derivatives are
        slow to compile.
        """
        return 0

    @abstractmethod
    def _prepare(self, data: object) -> D:
        """Turn what the user gave into the saveable data that this model fits, or refuse it."""

    def _resolve(self, data: D) -> Self:
        """Return this model with the options that depend on the data settled."""
        return self

    @property
    def _as_saved(self) -> Self:
        """The model of a result, in which an option is open only if its file is older than it."""
        return self

    @property
    def _compiled(self) -> Self:
        """This model with only the options that compiled code reads, so that more data share it."""
        return self

    def _compile_outputs(self, params: HostParams, data: D) -> None:
        """Compile what a result will run. A first search calls this on an idle core, if any."""
        return

    def _carry_over(self, fitted: D, data: object) -> tuple[Self, D]:
        """Return the model and the data with which a result on `fitted` applies to new `data`.

        Whatever was settled from `fitted` holds for them too, such as how ticks became events.
        """
        return self, self._prepare(data)

    @abstractmethod
    def _observe(self, data: D) -> Observations:
        """Return the arrays that `_log_densities` reads. All that needs no parameter goes here."""

    def _settle(self, data: D) -> tuple[Self, Observations, Mapping[str, object]]:
        """Return `_resolve` and `_observe`, and fields that hand a result what they computed."""
        model = self._resolve(data)
        return model, model._observe(data), {}

    @abstractmethod
    def _parameters(self, data: D, observations: Observations) -> Sequence[Parameter]:
        """Return the parameters, with units and starting values taken from the data."""

    def _couple(self, params: dict[str, Numeric], constants: Params) -> dict[str, Numeric]:
        """Map the values of `_parameters` to the reported ones, where they depend on each other.

        This lets the search, and the default priors, work on a long-run mean while the model
        reports an intercept. Use plain arithmetic: it runs on NumPy and JAX arrays alike.
        """
        return params

    def _uncouple(self, params: dict[str, Numeric], constants: Params) -> dict[str, Numeric]:
        """Invert `_couple`. This default is right if that only adds terms in unchanged values."""
        coupled = self._couple(dict(params), constants)
        return {name: value - (coupled[name] - value) for name, value in params.items()}

    def _log_densities(self, params: DeviceParams, lanes: Lanes) -> Array:
        """Return each observation's log density given its past, `(steps, lanes)`.

        The density is of the data in the caller's units. Return -inf or NaN where the
        parameters are impossible, and restart the recursion wherever `lanes.first` is true.
        A model writes either this or `_step`.
        """
        return self._step(params, self._state_path(params, lanes), lanes)[1]

    def _step(self, params: DeviceParams, state: Any, row: Lanes) -> tuple[Any, Array]:
        """Return the next state and one row of `_log_densities`.

        It is elementwise, so that it also runs on whole paths. `state` is a small pytree of
        real arrays shaped like `row.first`, or None where only its structure is wanted. It begins
        as zeros, and the step restarts it wherever `row.first` is true.
        """
        raise NotImplementedError(f"{type(self).__name__} needs `_step` or `_log_densities`.")

    def _state_path(self, params: DeviceParams, lanes: Lanes) -> Any:
        """Return the state that `_step` is handed in each row, as arrays `(steps, lanes)`."""

        def advance(
            state: Tree | None, row: Lanes, fixed: tuple[DeviceParams, DeviceParams]
        ) -> Tree:
            return self._step(fixed[0], state, row._replace(constants=fixed[1]))[0]

        rows = lanes._replace(constants={})
        return states_before(advance, rows, (dict(params), lanes.constants), lanes.first.shape)

    @abstractmethod
    def _residuals(self, params: HostParams, data: D) -> Residuals:
        """Return the one-step residuals. `_evaluate` does the packing."""

    def _persistence(self, params: HostParams, data: D) -> dict[str, float]:
        """Return the share of a shock that outlasts one observation, by the part that it hits.

        A result warns where that is 1 or more, or too near 1 to tell.
        """
        return {}

    def _sessions(self, data: D) -> Sessions:
        """Return the open hours that volatility is reported over."""
        sessions = getattr(data, "sessions", None)
        if sessions is None:
            raise DataError(
                "These data have no clock or price scale, so they give no intraday volatility. "
                "Fit an intraday model to Ticks, or to data derived from them."
            )
        return sessions

    def _path_sampler(self, data: D, grid: Grid, *, smoothed: bool) -> PathSampler:
        """Return `sample(params, key, paths)`, which gives an array `(paths, intervals)`.

        Each row is the variance of the log price in each interval of `grid`, along one joint
        draw of the hidden state; without a hidden state `paths` is always 1. The grid holds
        whole sessions, though maybe not all of them. Unless `smoothed`, no value may depend on
        data after its interval's end, and neither may the random numbers that it uses.
        `sample` is called hundreds of times, from several threads, so do here what needs no
        parameter.
        """
        raise DataError(f"{type(self).__name__} is not a model of intraday volatility.")

    def _reversion(
        self, params: HostParams, data: D, span: np.ndarray, time: np.ndarray
    ) -> Reversion:
        """Return the state so many seconds into some spans, by the data up to each such time.

        A model that has this, `_watched` and `_readers` gets `forecast` and `rolling_forecast`.
        """
        raise DataError(f"{type(self).__name__} gives no forecast of intraday volatility.")

    def _watched(self, data: D) -> float:
        """Return the seconds from the open of the last span to the last price."""
        raise DataError(f"{type(self).__name__} gives no forecast of intraday volatility.")

    def _without_hindsight(self, data: D, *, warns: bool) -> D:
        """Return the data as they could have been made at the time, or else warn, if asked to."""
        return data

    def _readers(self, params: HostParams, data: D) -> tuple[Reader, ...]:
        """Return ways to measure the variance in these data without the model's dynamics.

        Bands for the true variance come from the last one whose assumptions pass their tests, so
        the first must make none. Without any, the bands are the model's own.
        """
        return ()

    def _rough_total(self, params: HostParams, data: D) -> RoughTotal | None:
        """Return what a result's total is checked by. Every fit calls it, so it must be cheap."""
        return None

    def _diurnal(self, params: HostParams, data: D, time_of_day: np.ndarray) -> np.ndarray | None:
        """Return the fitted factor of the variance at times in [0, 1], if the model has one."""
        return None

    @abstractmethod
    def simulate(self, params: Params, *args: Any, **kwargs: Any) -> Any:
        """Return data of the kind that this model fits. Takes a size and `seed=`."""

    @abstractmethod
    def _replicate(self, params: HostParams, data: D, seed: int) -> D:
        """Simulate data of the size and units of `data`, for predictive checks."""

    @abstractmethod
    def _evaluator(self, method: Callable[..., Any], data: D) -> Callable[[Params], Any]:
        """Return `_evaluate` as a function of the parameters, with the data packed once."""

    def _evaluate(self, method: Callable[..., Any], params: Params, data: D) -> Any:
        """Run `method(model, params, lanes)` compiled, and unpack its `(steps, lanes)` arrays.

        `method` is a plain function, such as `SPD._filter`, that returns any pytree. Its arrays
        come back as NumPy's, with one row for each observation.
        """
        return self._evaluator(method, data)(params)

    @abstractmethod
    def at(
        self, params: Params, data: D, *, device: DeviceLike = None, dtype: DTypeLike = None
    ) -> Any:
        """Return an instance of `_fit_class` at the given parameters."""
