"""What is to be done with many assets."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, NoReturn, TypeVar

from jaxvol._util.arrays import DeviceLike, DTypeLike
from jaxvol.errors import DataError, JaxvolWarning
from jaxvol.inference.contract import Likelihood
from jaxvol.inference.devices import Placement
from jaxvol.inference.estimation import OnDone
from jaxvol.inference.results.batch import Failure
from jaxvol.inference.results.result import Result
from jaxvol.inference.task import Task

# A part of the input, which can be sent to a worker: one asset, or files that may hold several.
P = TypeVar("P")
T = TypeVar("T")


class Asset(NamedTuple, Generic[P]):
    """An asset that is ready to be read.

    Attributes:
        part: The part that stands for it alone.
        read: Returns its data, once and on any thread.
        size: About how many bytes those take, or their file.
        among: How many assets the part that was opened has turned out to hold.
        warnings: Those from opening that part.
    """

    part: P
    read: Callable[[], object]
    size: float = 0.0
    among: int = 1
    warnings: Sequence[JaxvolWarning] = ()

    @classmethod
    def failed(cls, part: P, cause: str) -> "Asset[P]":
        """Return what stands for a part that cannot be opened."""

        def refuse() -> NoReturn:
            raise DataError(cause)

        return cls(part, refuse)


class Done(NamedTuple, Generic[P]):
    """What became of an asset. `data` is None if it could not be read."""

    part: P
    data: object
    result: Result | Failure
    warnings: Sequence[JaxvolWarning] = ()


@dataclass(frozen=True)
class Job(Generic[P, T]):
    """The steps that each asset takes. All of them can be sent to a worker.

    Attributes:
        open: Yields the assets of some parts, in the thread that runs the job.
        prepare: Makes a task of the model and one asset's data, as `Task.of` does.
        solve: `fit_tasks` or `sample_tasks`.
        finish: Makes what is delivered for an asset, on any thread. It raises no error.
        ahead: Does for a wave's results together what `finish` will need of each.
        weigh: Returns about how many bytes a part holds, without opening it.
        most_assets: The most in a wave on a CPU, which an interruption may cost.
    """

    model: Likelihood
    open: Callable[[Sequence[P]], Iterator[Asset[P]]]
    prepare: Callable[..., Task]
    solve: Callable[[Sequence[Task], Placement, float | None, OnDone], Sequence[Result | Failure]]
    finish: Callable[[Done[P]], T]
    device: DeviceLike
    dtype: DTypeLike
    memory: float | None = None
    ahead: Callable[[Sequence[Result]], object] | None = None
    weigh: Callable[[P], float] | None = None
    most_assets: float = float("inf")
