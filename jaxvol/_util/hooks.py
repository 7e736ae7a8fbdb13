"""Functions that a folder calls without knowing which higher one supplies them.

A method such as `Ticks.from_frame` or `Fit.plot` needs code that builds on the method's own class.
Its file declares a hook, and `jaxvol/__init__.py`, which every import runs first, fills it.
"""

from collections.abc import Callable
from typing import Generic, ParamSpec, TypeVar, cast

P = ParamSpec("P")
R = TypeVar("R")

_loaders: dict[str, Callable[[], object]] = {}


def fill(name: str, load: Callable[[], object]) -> None:
    """Supply a hook. `load` returns its function, and does not run before the hook is called."""
    _loaders[name] = load


class Hook(Generic[P, R]):
    """The function of some name. Its annotation gives the signature that the supplier must have."""

    def __init__(self, name: str) -> None:
        self._load = _loaders[name]

    def __call__(self, *arguments: P.args, **options: P.kwargs) -> R:
        return cast(Callable[P, R], self._load())(*arguments, **options)
