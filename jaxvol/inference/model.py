"""The base class of models, with the verbs that every model gets."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self, Unpack

import numpy as np
from jax import Array

from jaxvol._util.arrays import DeviceLike, DTypeLike
from jaxvol._util.progress import progress_bar, shown
from jaxvol._util.saving import saveable
from jaxvol.data.ticks import ReadOptions
from jaxvol.errors import ConvergenceWarning, DataError, SamplingWarning
from jaxvol.inference import estimation, evaluation
from jaxvol.inference.contract import D, Likelihood
from jaxvol.inference.devices import Placement, sessions_in
from jaxvol.inference.many.batches import Options, Verb, batch_of
from jaxvol.inference.mcmc import sampling
from jaxvol.inference.mcmc.settings import TARGET_ACCEPT, Settings
from jaxvol.inference.parameters import Params, Priors, as_numbers, as_priors
from jaxvol.inference.results.batch import Batch
from jaxvol.inference.results.fit import Fit
from jaxvol.inference.results.population import lent_to
from jaxvol.inference.results.posterior import Posterior
from jaxvol.inference.task import Data, RawData, Task
from jaxvol.kernels.cpu.host import host_devices
from jaxvol.reading import given
from jaxvol.reading.given import Name, Unread

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class Model(Likelihood[D]):
    """A frozen, hashable description of a likelihood. It holds no data and no parameters.

    A model is a frozen dataclass of options that fills in the methods of `Likelihood`, which
    the engine calls with the right precision and device active. `Model[Durations]` says that it
    fits `Durations`.

    Every verb but `simulate` takes:
        data: The model's own kind of data, or prices to derive them from: `Ticks`, a path, a
            list of paths, a pandas or polars frame, a Series indexed by time, or a function
            that returns one of these. A model of durations or of price changes takes one column
            for its own values, unless it has an index and moves as little as prices do. A daily
            model takes a frame for a daily table, unless a reading option comes with it.
        **reading: The options of `read_ticks`, such as `session="XNYS"`. With data that have been
            read already, an option is an error unless the data record that very value.

    Every verb but `simulate` and `sample_prior` takes:
        device: "cpu", "gpu", "tpu", one such as "gpu:1", or JAX devices. By default a GPU
            takes only a job that is wide enough for it, and `summary()` says which did and why.
        dtype: "float64" (the default, except on a TPU) or "float32".
    """

    # The classes of results: subclasses, for a model with outputs of its own.
    _fit_class: ClassVar[type[Fit]] = Fit
    _posterior_class: ClassVar[type[Posterior]] = Posterior

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        saveable(cls)

    def _read(self, data: Data[D], reading: ReadOptions) -> D | RawData:
        return given.read(data, self._takes, reading)

    def _evaluator(self, method: Callable[..., Any], data: D) -> Callable[[Params], Any]:
        return evaluation.evaluator(method, Task.of(self, data))

    def _lent(self, prior_from: Batch[Fit] | None, pooled: bool = False) -> Self:
        """Return this model with the priors of a verb's `prior_from`."""
        if prior_from is None:
            return self
        if not isinstance(prior_from, Batch):
            raise DataError(f"prior_from takes a Batch of fits, not {type(prior_from).__name__}.")
        if pooled:
            raise DataError("pooled learns a population and prior_from lends one: choose either.")
        return lent_to(self, list(prior_from.values()))

    def _placed(
        self,
        data: Data[D],
        device: DeviceLike,
        dtype: DTypeLike,
        *,
        fixed: Params | None = None,
        start: Params | None = None,
        priors: Priors | None = None,
        reading: ReadOptions | None = None,
    ) -> tuple[Task[D], Placement]:
        """Read a verb's data, choose where it runs, and prepare them there."""
        data = self._read(data, reading or {})
        placement = Placement.for_job(self, sessions_in(data), device, dtype)
        with placement.active():
            return Task.of(self, data, fixed=fixed, start=start, priors=priors), placement

    @shown("fitting")
    def fit(
        self,
        data: Data[D],
        *,
        fixed: Params | None = None,
        start: Params | None = None,
        prior_from: Batch[Fit] | None = None,
        device: DeviceLike = None,
        dtype: DTypeLike = None,
        **reading: Unpack[ReadOptions],
    ) -> Fit:
        """Estimate the parameters by maximum likelihood.

        Args:
            fixed: Values to hold, by name.
            start: Values to begin the search at, by name.
            prior_from: A batch of TickSV's fits, pooled or not. Its population replaces the default
                priors, and the calibration is shrunk towards that of its assets.
        """
        task, placement = self._lent(prior_from)._placed(
            data, device, dtype, fixed=fixed, start=start, reading=reading
        )
        return estimation.warned(estimation.fit_tasks([task], placement)[0])

    @shown("evaluating")
    def at(
        self,
        params: Params,
        data: Data[D],
        *,
        device: DeviceLike = None,
        dtype: DTypeLike = None,
        **reading: Unpack[ReadOptions],
    ) -> Fit:
        """Return a `Fit` at the given parameters, which are taken as known."""
        task, placement = self._placed(data, device, dtype, reading=reading)
        return evaluation.fit_at(task, params, placement)

    def log_likelihood(
        self,
        params: Params,
        data: Data[D],
        *,
        device: DeviceLike = None,
        dtype: DTypeLike = None,
        **reading: Unpack[ReadOptions],
    ) -> np.floating | Array:
        """Return the total log density of the data.

        It is pure, so `jit`, `grad` and `vmap` over `params` work, and so does
        `numpyro.factor`. Under those it follows JAX's own precision setting.
        """
        return evaluation.log_likelihood(self, params, self._read(data, reading), device, dtype)

    def sample(
        self,
        data: Data[D],
        *,
        seed: int = 0,
        method: str | None = None,
        chains: int | None = None,
        draws: int | None = None,
        warmup: int | None = None,
        priors: Priors | None = None,
        prior_from: Batch[Fit] | None = None,
        fixed: Params | None = None,
        sampler: str | None = None,
        target_accept: float = TARGET_ACCEPT,
        progress: bool = True,
        device: DeviceLike = None,
        dtype: DTypeLike = None,
        **reading: Unpack[ReadOptions],
    ) -> Posterior:
        """Draw the parameters from their posterior, with hidden states integrated out.

        Args:
            method: "importance" is quickest, and warns where it cannot be trusted. "hmc" is the
                default for TickSV and on an accelerator, and "nuts" otherwise.
            chains, draws: How many chains, and steps to keep in each: by default 4 of 500, or
                16 of 250 for HMC on an accelerator.
            warmup: Steps to adapt in before them: by default 300 for NUTS and 80 for HMC.
            priors: numpyro distributions that replace the defaults, by parameter name.
            prior_from: As in `fit`. `priors` come before its own.
            fixed: Values to hold, by name.
            sampler: Asks for NUTS from "blackjax", which is the usual one, or "numpyro".
            target_accept: Raise it towards 1 against divergences.
            progress: Show how far long work has come, in a terminal or a notebook.
        """
        settings = Settings(method, sampler, seed, chains, draws, warmup, target_accept, progress)
        with progress_bar(None, "sampling", enabled=progress):
            task, placement = self._lent(prior_from)._placed(
                data, device, dtype, fixed=fixed, priors=as_priors(priors), reading=reading
            )
            posterior = estimation.sample_tasks(settings, [task], placement)[0]
        return estimation.warned(posterior)

    def fit_many(
        self,
        assets: Mapping[Name, Data[D]] | Unread,
        *,
        fixed: Params | None = None,
        start: Params | None = None,
        pooled: bool = False,
        prior_from: Batch[Fit] | None = None,
        memory: float | None = None,
        client: "Client | None" = None,
        progress: bool = True,
        device: DeviceLike = None,
        dtype: DTypeLike = None,
        **reading: Unpack[ReadOptions],
    ) -> Batch[Fit]:
        """Fit each asset, many at once. One bad asset spoils no other.

        Args:
            assets: For each name, what `fit` takes; or the files or the frame of many assets that
                `read_panel` takes. A mapping's assets are read only when their turn comes.
            pooled: For TickSV: first learn a population from the assets' latest sessions, and then
                fit each with that as its prior. Files are read, and functions called, twice.
            prior_from: As in `fit`.
            memory: The budget for working arrays, in bytes: by default 2 GiB on the host, and a
                third of an accelerator's memory there.
            client: A `dask.distributed.Client`, whose workers then read and fit the assets.
            progress: Show how far long work has come, in a terminal or a notebook.
        """
        fixed, start = as_numbers("fixed", fixed), as_numbers("start", start)
        prepare = partial(Task.of, fixed=fixed, start=start)
        verb: Verb[Fit] = Verb(prepare, estimation.fit_tasks, ConvergenceWarning)
        options = Options(pooled, memory, client, progress, device, dtype, reading)
        return batch_of(self._lent(prior_from, pooled), verb, assets, options)

    def sample_many(
        self,
        assets: Mapping[Name, Data[D]] | Unread,
        *,
        seed: int = 0,
        method: str | None = None,
        chains: int | None = None,
        draws: int | None = None,
        warmup: int | None = None,
        priors: Priors | None = None,
        fixed: Params | None = None,
        sampler: str | None = None,
        target_accept: float = TARGET_ACCEPT,
        pooled: bool = False,
        prior_from: Batch[Fit] | None = None,
        memory: float | None = None,
        client: "Client | None" = None,
        progress: bool = True,
        device: DeviceLike = None,
        dtype: DTypeLike = None,
        **reading: Unpack[ReadOptions],
    ) -> Batch[Posterior]:
        """Sample each asset. The arguments are those of `sample` and `fit_many`."""
        settings = Settings(method, sampler, seed, chains, draws, warmup, target_accept, False)
        prepare = partial(Task.of, fixed=as_numbers("fixed", fixed), priors=as_priors(priors))
        solve = partial(estimation.sample_tasks, settings)
        verb: Verb[Posterior] = Verb(prepare, solve, SamplingWarning)
        options = Options(pooled, memory, client, progress, device, dtype, reading)
        return batch_of(self._lent(prior_from, pooled), verb, assets, options)

    @shown("sampling")
    def sample_prior(
        self,
        data: Data[D],
        *,
        draws: int = 500,
        seed: int = 0,
        priors: Priors | None = None,
        fixed: Params | None = None,
        **reading: Unpack[ReadOptions],
    ) -> Posterior:
        """Draw from the prior, in the units of `data`. `.predictive()` then simulates from it."""
        task, placement = self._placed(
            data, host_devices(), "float64", fixed=fixed, priors=as_priors(priors), reading=reading
        )
        return sampling.prior_draws(task, draws, seed, placement)
