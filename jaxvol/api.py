"""The two entry points that need to know the models."""

from importlib import import_module
from typing import Any

from jaxvol import _HOMES
from jaxvol._util import saving
from jaxvol._util.files import PathLike


def estimate(ticks: Any, *, device: Any = None, dtype: Any = None) -> Any:
    """Fit the recommended model, `TickSV`, with its defaults, and return its `Fit`."""
    from jaxvol.models.tick_sv import TickSV

    return TickSV().fit(ticks, device=device, dtype=dtype)


def load(path: PathLike) -> Any:
    """Read a fit, a posterior or a batch that its `save` method wrote."""
    # A class registers itself as saveable when its module is imported.
    for module in _HOMES:
        if module.startswith(("models.", "forecast.")):
            import_module(f"jaxvol.{module}")
    return saving.read(path)
