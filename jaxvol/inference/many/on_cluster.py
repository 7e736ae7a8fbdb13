"""Doing a job on a dask cluster: workers open shares of the parts, and run their own waves."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Generic, NamedTuple

from jaxvol._util import cluster
from jaxvol._util.bundling import bundles
from jaxvol._util.progress import progress_bar
from jaxvol.inference.devices import precision
from jaxvol.inference.estimation import OnDone
from jaxvol.inference.many import waves
from jaxvol.inference.many.job import Asset, Done, Job, P, T
from jaxvol.inference.results.batch import Failure

if TYPE_CHECKING:
    from distributed import Client

# More shares even out the workers' loads. Fewer make wider waves, and read a panel less often.
_SHARES_A_WORKER = 2
# What a share gives is sent back at once, so it holds at most this many bytes of data.
_MOST_BYTES = 2**27


class _Share(NamedTuple, Generic[P, T]):
    """What a worker has finished, and the parts and sizes of the assets that it only found."""

    finished: list[T]
    found: list[tuple[P, float]]


def run(
    job: Job[P, T],
    parts: Sequence[P],
    client: "Client",
    deliver: Callable[[T], object],
    on_done: OnDone,
) -> None:
    """Do a job for all parts. Those of a share that is lost are sent again one by one."""
    # Each worker finds its own device, but all use one precision.
    job = replace(job, dtype=precision(job.dtype, job.device))
    workers = max(len(client.nthreads()), 1)

    def shares_of(sized: Sequence[tuple[P, float]]) -> list[list[P]]:
        most = min(-(-len(sized) // (_SHARES_A_WORKER * workers)), job.most_assets)
        found = bundles(sized, lambda pair: pair[1], _MOST_BYTES, most)
        return [[part for part, _ in share] for share in found]

    shares = shares_of([(part, job.weigh(part) if job.weigh else 0.0) for part in parts])
    while shares:
        sent, shares, found = shares, [], []
        # A worker chooses its device by its own part of the whole job.
        load = sum(map(len, sent)) / workers
        work = {at: partial(_on_worker, job, share, load) for at, share in enumerate(sent)}
        for at, done in cluster.as_finished(client, work):
            if not isinstance(done, cluster.Lost):
                found += done.found
            elif len(sent[at]) > 1:
                shares += [[part] for part in sent[at]]
                continue
            else:
                done = _Share([job.finish(Done(sent[at][0], None, Failure(done.cause)))], [])
            for finished in done.finished:
                deliver(finished)
            on_done(len(done.finished))
        shares += shares_of(found)


def _on_worker(job: Job[P, T], parts: Sequence[P], load: float) -> _Share[P, T]:
    """A part that turns out to hold several assets is only listed, for all workers to share."""
    share: _Share[P, T] = _Share([], [])

    def own_assets() -> Iterator[Asset[P]]:
        for asset in job.open(parts):
            if asset.among > 1:
                share.found.append((asset.part, asset.size))
            else:
                yield asset

    # A worker may share the terminal of its client.
    with progress_bar(None, "fitting", enabled=False):
        waves.run(job, own_assets(), max(load, len(parts)), share.finished.append)
    return share
