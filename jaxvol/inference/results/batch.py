"""The results of many assets, each with a status of its own."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Generic, NoReturn, TypeVar

import pandas as pd

from jaxvol._util import saving
from jaxvol._util.files import PathLike
from jaxvol.inference.results.fit import Fit
from jaxvol.inference.results.posterior import Posterior
from jaxvol.inference.results.result import Result

R = TypeVar("R", bound=Result)


@saving.saveable
@dataclass(frozen=True)
class Failure:
    """Stands in a `Batch` for an asset whose data could not be fitted at all."""

    message: str
    status: str = "failed"
    converged: bool = False

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_") or name == "message":
            raise AttributeError(name)
        raise AttributeError(f"This asset has no {name} because it failed: {self.message}")


@saving.saveable
@dataclass(frozen=True, eq=False, repr=False)
class Batch(Mapping[Hashable, R | Failure], Generic[R]):
    """Each asset's result by name. One that could not be fitted has only `status` and `message`."""

    results: dict[Hashable, R | Failure] = field(default_factory=dict)

    def __getitem__(self, name: Hashable) -> R | Failure:
        return self.results[name]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.results)

    def __len__(self) -> int:
        return len(self.results)

    def __repr__(self) -> str:
        converged = sum(result.converged for result in self.values())
        return f"<Batch of {len(self)} assets, {converged} converged>"

    def to_frame(self) -> pd.DataFrame:
        """Return one row an asset: its status, size, likelihood, estimates and message."""
        rows = []
        for result in self.values():
            row = {"status": result.status, "converged": result.converged}
            if isinstance(result, Fit):
                row |= {"nobs": result.nobs, "log_likelihood": result.log_likelihood}
                row |= result.estimates
            elif isinstance(result, Posterior):
                row |= {"nobs": result.nobs, "divergences": result.divergences, **result.params}
            rows.append(row)
        frame = pd.DataFrame(rows, pd.Index(list(self), name="asset", tupleize_cols=False))
        return frame.assign(message=[result.message for result in self.values()])

    def save(self, path: PathLike) -> None:
        """Write every result and its data to one file, for `jaxvol.load`."""
        saving.write(self, path)
