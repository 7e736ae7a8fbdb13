"""The two entry points that need to know the models."""

import pkgutil
from collections.abc import Mapping
from importlib import import_module
from typing import TYPE_CHECKING, Literal, Unpack, cast, overload

from jaxvol import models
from jaxvol._util import saving
from jaxvol._util.arguments import check_flag
from jaxvol._util.arrays import DeviceLike, DTypeLike
from jaxvol._util.files import PathLike
from jaxvol.data.ticks import ReadOptions, Ticks
from jaxvol.errors import DataError
from jaxvol.inference.results.batch import Batch
from jaxvol.inference.results.fit import Fit
from jaxvol.inference.results.posterior import Posterior
from jaxvol.models.tick_cov.results import TickCovFit
from jaxvol.models.tick_sv import TickSV
from jaxvol.models.tick_sv.results import TickSVFit
from jaxvol.reading.given import Name, Source, Unread

if TYPE_CHECKING:
    from jaxvol.forecast.har import HARFit
    from jaxvol.models.tick_sv.live.feed import Live


@overload
def estimate(
    ticks: Mapping[Name, Source[Ticks]],
    *,
    pooled: bool = False,
    prior_from: Batch[Fit] | None = None,
    device: DeviceLike = None,
    dtype: DTypeLike = None,
    **reading: Unpack[ReadOptions],
) -> Batch[TickSVFit]: ...


@overload
def estimate(
    ticks: Unread,
    *,
    pooled: Literal[True],
    device: DeviceLike = None,
    dtype: DTypeLike = None,
    **reading: Unpack[ReadOptions],
) -> Batch[TickSVFit]: ...


@overload
def estimate(
    ticks: Source[Ticks],
    *,
    prior_from: Batch[Fit] | None = None,
    device: DeviceLike = None,
    dtype: DTypeLike = None,
    **reading: Unpack[ReadOptions],
) -> TickSVFit: ...


def estimate(
    ticks: Source[Ticks] | Mapping[Name, Source[Ticks]],
    *,
    pooled: bool = False,
    prior_from: Batch[Fit] | None = None,
    device: DeviceLike = None,
    dtype: DTypeLike = None,
    **reading: Unpack[ReadOptions],
) -> TickSVFit | Batch[TickSVFit]:
    """Fit the recommended model, `TickSV`, with its defaults, and return its `Fit`.

    Args:
        ticks: `Ticks`, a path, a list of paths, a pandas or polars frame, a Series of prices
            indexed by time, or a function that returns one of these. A mapping from names to
            those gives a `Batch`, in which a bad asset spoils no other.
        pooled: Fit many assets as one population, which helps those with few days. The files or
            the frame of a panel will then do in place of a mapping.
        prior_from: A batch whose population is lent to these assets.
        device: "cpu", "gpu", "tpu", one such as "gpu:1", or JAX devices. By default a GPU
            takes only a job that is wide enough for it.
        dtype: "float64" (the default, except on a TPU) or "float32".
        **reading: The options of `read_ticks`, such as `session="XNYS"`. With `Ticks`, an option
            is an error unless they record that very value.
    """
    model = TickSV()
    if not isinstance(ticks, Mapping) and not check_flag("pooled", pooled):
        fit = model.fit(ticks, prior_from=prior_from, device=device, dtype=dtype, **reading)
        return cast(TickSVFit, fit)
    panel = cast(Mapping[Name, Source[Ticks]] | Unread, ticks)
    batch = model.fit_many(
        panel, pooled=pooled, prior_from=prior_from, device=device, dtype=dtype, **reading
    )
    return cast(Batch[TickSVFit], batch)


def load(path: PathLike) -> "Fit | Posterior | Batch | HARFit | TickCovFit | Live":
    """Read a fit, a posterior, a batch or a live feed that its `save` method wrote."""
    # A class registers itself as saveable when its module is imported.
    from jaxvol.forecast.har import HARFit
    from jaxvol.models.tick_sv.live.feed import Live

    for module in pkgutil.walk_packages(models.__path__, f"{models.__name__}."):
        import_module(module.name)
    found = saving.read(path)
    if not isinstance(found, Fit | Posterior | Batch | HARFit | TickCovFit | Live):
        raise DataError(f"Cannot load {path}: it holds a {type(found).__name__}, not a result.")
    return found
