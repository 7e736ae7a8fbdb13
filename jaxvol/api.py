"""The two entry points that need to know the models."""

import pkgutil
from importlib import import_module
from typing import TYPE_CHECKING, cast

from jaxvol import models
from jaxvol._util import saving
from jaxvol._util.arrays import DeviceLike, DTypeLike
from jaxvol._util.files import PathLike
from jaxvol.data.ticks import Ticks
from jaxvol.errors import DataError
from jaxvol.inference.results.batch import Batch
from jaxvol.inference.results.fit import Fit
from jaxvol.inference.results.posterior import Posterior
from jaxvol.models.tick_sv import TickSV
from jaxvol.models.tick_sv.results import TickSVFit

if TYPE_CHECKING:
    from jaxvol.forecast.har import HARFit


def estimate(ticks: Ticks, *, device: DeviceLike = None, dtype: DTypeLike = None) -> TickSVFit:
    """Fit the recommended model, `TickSV`, with its defaults, and return its `Fit`."""
    return cast(TickSVFit, TickSV().fit(ticks, device=device, dtype=dtype))


def load(path: PathLike) -> "Fit | Posterior | Batch | HARFit":
    """Read a fit, a posterior or a batch that its `save` method wrote."""
    # A class registers itself as saveable when its module is imported.
    from jaxvol.forecast.har import HARFit

    for module in pkgutil.walk_packages(models.__path__, f"{models.__name__}."):
        import_module(module.name)
    found = saving.read(path)
    if not isinstance(found, Fit | Posterior | Batch | HARFit):
        raise DataError(f"Cannot load {path}: it holds a {type(found).__name__}, not a result.")
    return found
