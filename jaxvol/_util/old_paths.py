"""Inner modules that a released manual taught, and that have since moved. They still import."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "jaxvol.data.daily": "jaxvol.reading.daily_tables",
    "jaxvol.inference.fit": "jaxvol.inference.results.fit",
    "jaxvol.kernels.bessel": "jaxvol.kernels.laws.bessel",
}


class _Redirect(MetaPathFinder, Loader):
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])


def keep_alive() -> None:
    """Make each old path import its module's new home. Nothing is imported until then."""
    sys.meta_path.append(_Redirect())
