"""What a model supplies, and the verbs that it gets in return."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self

import numpy as np
from jax import Array

from jaxvol._util.saving import saveable
from jaxvol.data.sessions import Grid, Sessions
from jaxvol.errors import DataError
from jaxvol.inference import batch, evaluation
from jaxvol.inference.batch import DEFAULT_MEMORY, Batch
from jaxvol.inference.devices import Placement
from jaxvol.inference.mcmc import sampling
from jaxvol.inference.packing import Lanes, Observations
from jaxvol.inference.parameters import Parameter, Params
from jaxvol.inference.results.bands import PathSampler
from jaxvol.inference.results.fit import Fit, Residuals
from jaxvol.inference.results.posterior import Posterior
from jaxvol.inference.task import Task


@dataclass(frozen=True)
class Model(ABC):
    """A frozen, hashable description of a likelihood. It holds no data and no parameters.

    A model is a frozen dataclass of options that fills in the methods that begin with an
    underscore, and `simulate`. The engine calls them with the right precision and device active.

    Every verb but `simulate`, which runs on the host, takes:
        device: "cpu", "gpu", "tpu", one such as "gpu:1", or JAX devices. By default an
            accelerator is used only for wide problems.
        dtype: "float64" (the default, except on a TPU) or "float32".
    """

    # The classes of results: subclasses, for a model with outputs of its own.
    _fit_class: ClassVar[type[Fit]] = Fit
    _posterior_class: ClassVar[type[Posterior]] = Posterior
    # The uncertainty that the bands of a Fit hold. "parameters" means there is no hidden state.
    _band: ClassVar[Literal["state", "parameters", "both"]] = "parameters"
    # About how much working memory second derivatives take for one observation.
    _cell_bytes: ClassVar[int] = 400
    # Take the Hessian by differencing the exact gradient. For a large step, differentiating twice
    # takes several times as long to compile and to run; it is needed to tell a singular Hessian.
    _differenced_hessian: ClassVar[bool] = False
    # How many derivatives to carry through `_step`, if there is one. On a CPU that is much quicker
    # for a few parameters, but a long step's second derivatives are slow to compile.
    _step_order: ClassVar[int] = 0

    def __init_subclass__(cls) -> None:
        saveable(cls)

    @abstractmethod
    def _prepare(self, data: Any) -> Any:
        """Turn what the user gave into the saveable data that this model fits, or refuse it."""

    def _resolve(self, data: Any) -> Self:
        """Return this model with the options that depend on the data settled."""
        return self

    def _carry_over(self, fitted: Any, data: Any) -> tuple[Self, Any]:
        """Return the model and the data with which a result on `fitted` applies to new `data`.

        Whatever was settled from `fitted` holds for them too, such as how ticks became events.
        """
        return self, self._prepare(data)

    @abstractmethod
    def _observe(self, data: Any) -> Observations:
        """Return the arrays that `_log_densities` reads. All that needs no parameter goes here."""

    @abstractmethod
    def _parameters(self, data: Any, observations: Observations) -> Sequence[Parameter]:
        """Return the parameters, with units and starting values taken from the data."""

    def _couple(self, params: dict[str, Any], constants: Mapping[str, Any]) -> dict[str, Any]:
        """Map the values of `_parameters` to the reported ones, where they depend on each other.

        This lets the search, and the default priors, work on a long-run mean while the model
        reports an intercept. Use plain arithmetic: it runs on NumPy and JAX arrays alike.
        """
        return params

    def _uncouple(self, params: dict[str, Any], constants: Mapping[str, Any]) -> dict[str, Any]:
        """Invert `_couple`. This default is right if that only adds terms in unchanged values."""
        coupled = self._couple(dict(params), constants)
        return {name: value - (coupled[name] - value) for name, value in params.items()}

    @abstractmethod
    def _log_densities(self, params: Params, lanes: Lanes) -> Array:
        """Return each observation's log density given its past, `(steps, lanes)`.

        The density is of the data in the caller's units. Return -inf or NaN where the
        parameters are impossible, and restart the recursion wherever `lanes.first` is true.
        """

    def _step(self, params: Params, state: Any, row: Lanes) -> tuple[Any, Array]:
        """Return the next state and one row of `_log_densities`. Optional, and elementwise.

        `state` is a pytree of arrays `(lanes,)`, or None where only its structure is wanted.
        """
        raise NotImplementedError

    @abstractmethod
    def _residuals(self, params: Params, data: Any) -> Residuals:
        """Return the one-step residuals. `_evaluate` does the packing."""

    def _sessions(self, data: Any) -> Sessions:
        """Return the open hours that volatility is reported over."""
        sessions = getattr(data, "sessions", None)
        if sessions is None:
            raise DataError(
                "These data have no clock or price scale, so they give no intraday volatility. "
                "Fit an intraday model to Ticks, or to data derived from them."
            )
        return sessions

    def _path_sampler(self, data: Any, grid: Grid, *, smoothed: bool) -> PathSampler:
        """Return `sample(params, key, paths)`, which gives an array `(paths, intervals)`.

        Each row is the variance of the log price in each interval of `grid`, along one joint
        draw of the hidden state; without a hidden state `paths` is always 1. The grid holds
        whole sessions, though maybe not all of them. Unless `smoothed`, no value may depend on
        data after its interval's end, and neither may the random numbers that it uses.
        `sample` is called hundreds of times, from several threads, so do here what needs no
        parameter.
        """
        raise DataError(f"{type(self).__name__} is not a model of intraday volatility.")

    def _diurnal(self, params: Params, data: Any, time_of_day: np.ndarray) -> np.ndarray | None:
        """Return the fitted factor of the variance at times in [0, 1], if the model has one."""
        return None

    @abstractmethod
    def simulate(self, params: Params, *args: Any, **kwargs: Any) -> Any:
        """Return data of the kind that this model fits. Takes a size and `seed=`."""

    @abstractmethod
    def _replicate(self, params: Params, data: Any, seed: int) -> Any:
        """Simulate data of the size and units of `data`, for predictive checks."""

    def _evaluate(self, method: Callable[..., Any], params: Params, data: Any) -> Any:
        """Run `method(model, params, lanes)` compiled, and unpack its `(steps, lanes)` arrays.

        `method` is a plain function, such as `SPD._innovations`, that returns any pytree.
        """
        return self._evaluator(method, data)(params)

    def _evaluator(self, method: Callable[..., Any], data: Any) -> Callable[[Params], Any]:
        """Return `_evaluate` as a function of the parameters, with the data packed once."""
        return evaluation.evaluator(method, Task.of(self, data))

    def fit(
        self,
        data: Any,
        *,
        fixed: Params | None = None,
        start: Params | None = None,
        device: Any = None,
        dtype: Any = None,
    ) -> Fit:
        """Estimate the parameters by maximum likelihood.

        Args:
            fixed: Values to hold, by name.
            start: Values to begin the search at, by name.
        """
        task = Task.of(self, data, fixed=fixed, start=start)
        return batch.warned(batch.fit_tasks([task], device, dtype, DEFAULT_MEMORY)[0])

    def at(self, params: Params, data: Any, *, device: Any = None, dtype: Any = None) -> Fit:
        """Return a `Fit` at the given parameters, which are taken as known."""
        task = Task.of(self, data)
        return evaluation.fit_at(task, params, Placement.choose(device, dtype))

    def log_likelihood(
        self, params: Params, data: Any, *, device: Any = None, dtype: Any = None
    ) -> Any:
        """Return the total log density of the data.

        It is pure, so `jit`, `grad` and `vmap` over `params` work, and so does
        `numpyro.factor`. Under those it follows JAX's own precision setting.
        """
        return evaluation.log_likelihood(self, params, data, device, dtype)

    def sample(
        self,
        data: Any,
        *,
        seed: int = 0,
        chains: int = 4,
        draws: int = 500,
        warmup: int = 300,
        priors: Mapping[str, Any] | None = None,
        fixed: Params | None = None,
        sampler: str = "blackjax",
        target_accept: float = 0.85,
        progress: bool = True,
        device: Any = None,
        dtype: Any = None,
    ) -> Posterior:
        """Draw the parameters from their posterior by NUTS, with hidden states integrated out.

        Args:
            draws, warmup: Steps to keep, and steps to adapt in before them, in each chain.
            priors: numpyro distributions that replace the defaults, by parameter name.
            fixed: Values to hold, by name.
            sampler: "blackjax" or "numpyro".
            target_accept: Raise it towards 1 against divergences.
        """
        settings = sampling.Settings(seed, chains, draws, warmup, sampler, target_accept, progress)
        task = Task.of(self, data, fixed=fixed, priors=priors or {})
        return batch.warned(batch.sample_tasks([task], device, dtype, DEFAULT_MEMORY, settings)[0])

    def fit_many(
        self,
        assets: Mapping[Hashable, Any],
        *,
        fixed: Params | None = None,
        start: Params | None = None,
        memory: float = DEFAULT_MEMORY,
        client: Any = None,
        progress: bool = True,
        device: Any = None,
        dtype: Any = None,
    ) -> Batch:
        """Fit each asset separately, in vmapped batches. One bad asset spoils no other.

        Args:
            assets: For each name its data, a path to read, or a function that returns its data.
            memory: The budget for working arrays, in bytes.
            client: A `dask.distributed.Client`, whose workers then read and fit the assets.
        """
        job = batch.Job(self, {"fixed": fixed, "start": start}, None, device, dtype, int(memory))
        return batch.run(job, assets, client, progress)

    def sample_many(
        self,
        assets: Mapping[Hashable, Any],
        *,
        seed: int = 0,
        chains: int = 4,
        draws: int = 500,
        warmup: int = 300,
        priors: Mapping[str, Any] | None = None,
        fixed: Params | None = None,
        sampler: str = "blackjax",
        target_accept: float = 0.85,
        memory: float = DEFAULT_MEMORY,
        client: Any = None,
        progress: bool = True,
        device: Any = None,
        dtype: Any = None,
    ) -> Batch:
        """Sample each asset separately. The arguments are those of `sample` and `fit_many`."""
        settings = sampling.Settings(seed, chains, draws, warmup, sampler, target_accept, False)
        options = {"fixed": fixed, "priors": priors or {}}
        job = batch.Job(self, options, settings, device, dtype, int(memory))
        return batch.run(job, assets, client, progress)

    def sample_prior(
        self,
        data: Any,
        *,
        draws: int = 500,
        seed: int = 0,
        priors: Mapping[str, Any] | None = None,
        fixed: Params | None = None,
    ) -> Posterior:
        """Draw from the prior, in the units of `data`. `.predictive()` then simulates from it."""
        task = Task.of(self, data, fixed=fixed, priors=priors or {})
        return sampling.prior_draws(task, draws, seed)
