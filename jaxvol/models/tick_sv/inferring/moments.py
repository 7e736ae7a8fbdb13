"""Running requests on a device.

A lane is one segment of one asset at one draw of the parameters. Lanes of any assets and draws fill
the same calls, whose shape depends only on the length of a session. So nothing compiles anew for
another asset or a longer sample, and a wide device gets wide calls.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, TypeVar, cast

import jax
import numpy as np
from jax import Array

from jaxvol._util import threads
from jaxvol.inference.devices import Placement
from jaxvol.inference.packing import Lanes, for_device
from jaxvol.kernels.programs import Program
from jaxvol.models.tick_sv.binning.running import across_assets
from jaxvol.models.tick_sv.inferring import chains, likelihood, pieces
from jaxvol.models.tick_sv.inferring.bands import Moments
from jaxvol.models.tick_sv.inferring.chains import Chain, Sums
from jaxvol.models.tick_sv.inferring.likelihood import CPU_LANES, Filtering
from jaxvol.models.tick_sv.inferring.pieces import Pieces
from jaxvol.models.tick_sv.inferring.requests import Request

T = TypeVar("T")

# Lanes in a wide call: the first unless the second can be filled.
_WIDE_LANES = (256, 2048)
# The most pieces in one call, each of which takes about a kilobyte on the device.
_MOST_PIECES = 2**20
# Lanes of up to this many bins, as a live feed's are, fit a CPU's cache even in wide calls.
_SHORT = 8

_filtered = Program(likelihood.filtered, "TickSV's filter")
_by_bin = Program(pieces.by_bin, "TickSV's smoother")
_in_pieces = Program(pieces.in_pieces, "TickSV's pieces")
_with_open_bins = Program(pieces.with_open_bins, "TickSV's pieces with open bins")
_ahead = Program(pieces.ahead, "TickSV's pieces ahead")
_sums = Program(chains.sums, "TickSV's sums")


class Answer(NamedTuple):
    """The moments of a request's intervals, asset after asset, and the filter's last state."""

    moments: Moments
    end: Filtering


def _chain(call: Request) -> tuple[Chain[Array], Filtering]:
    """Return the distribution of the pieces of a request that has been laid out in lanes."""
    # Programs take the host's arrays as they are.
    params, bins, asked = cast(list[dict[str, Array]], [call.params, dict(call.bins), call.pieces])
    is_real, is_last, first = (bins.pop(name) for name in ("real", "last", "first"))
    lanes, count = Lanes._make((bins, first | ~is_real, {})), is_real.sum(axis=0, dtype=np.int32)
    filtered, end = _filtered(params, lanes, call.start, count)
    wanted = Pieces._make(asked[name] for name in Pieces._fields)
    if call.is_forecast:
        return _ahead(filtered, wanted, asked["origin"]), end
    chain = _by_bin(filtered, is_last)
    if not asked["is_open"].any():
        return _in_pieces(chain, wanted), end
    predicted = _ahead(filtered, wanted, asked["origin"])
    return _with_open_bins(chain, wanted, predicted, asked["is_open"]), end


def moments(requests: Sequence[Request], placement: Placement) -> list[Answer]:
    """Answer requests. Those of one shape share their calls."""
    alike: dict[Hashable, list[int]] = {}
    for position, each in enumerate(requests):
        leaves, tree = jax.tree.flatten(each[:-2])
        alike.setdefault((tree, *(x.shape[1:] for x in leaves), *each[-2:]), []).append(position)
    found: dict[int, Answer] = {}
    for members in alike.values():
        arrays = across_assets(*(requests[position][:-2] for position in members))
        whole, end = _answer(Request._make((*arrays, *requests[members[0]][-2:])), placement)
        rows = intervals = slice(0)
        for position in members:
            own = requests[position].pieces
            rows = slice(rows.stop, rows.stop + len(own["real"]))
            intervals = slice(
                intervals.stop, intervals.stop + int((own["last"] & own["real"]).sum())
            )
            found[position] = Answer(
                Moments._make(x[intervals] for x in whole), Filtering._make(x[rows] for x in end)
            )
    return [found[position] for position in range(len(requests))]


def _answer(request: Request, placement: Placement) -> Answer:
    def run(call: Request) -> tuple[Sums, Filtering]:
        chain, end = _chain(call)
        return _sums(chain), end

    sums, end = _each_call(run, request, placement)
    is_first = np.roll(request.pieces["last"], 1, axis=1) & request.pieces["real"]
    unit = np.exp(request.params["mu"])[:, :, None]
    each = (
        np.moveaxis(x * unit**power, 1, 0)[:, is_first]
        for x, power in zip(sums, chains.POWERS, strict=True)
    )
    return Answer(Moments.of(Sums._make(each), request.has_centre), end)


def chain_of(request: Request, placement: Placement) -> Chain[np.ndarray]:
    """Return the distribution of a request's pieces without lanes: all at each draw in turn."""
    chain, is_real = (
        _each_call(lambda call: _chain(call)[0], request, placement),
        request.pieces["real"],
    )
    chain = chain._replace(expected=chain.expected * np.exp(request.params["mu"])[:, :, None])
    by_draw = (np.asarray(x).swapaxes(0, 1)[:, is_real] for x in chain)
    return Chain._make(column.reshape(-1, *column.shape[2:]) for column in by_draw)


def _each_call(run: Callable[[Request], T], request: Request, placement: Placement) -> T:
    """Run a request's lanes in calls of one width. Arrays come back as `(rows, draws, ...)`."""
    (rows, draws), size = request.params["mu"].shape, request.pieces["real"].shape[1]
    count, devices = rows * draws, placement.devices
    width = _WIDE_LANES[int(count >= _WIDE_LANES[1] * len(devices))]
    if placement.on_cpu and (size > _SHORT or count <= 2 * CPU_LANES):
        width = CPU_LANES
    width = min(width, 2 ** (max(_MOST_PIECES // size, 1).bit_length() - 1))

    def one(number: int) -> T:
        row, draw = np.divmod(np.minimum(number * width + np.arange(width), count - 1), draws)
        params, start = jax.tree.map(lambda x: x[row, draw], (request.params, request.start))
        bins, asked = jax.tree.map(lambda x: x[row].swapaxes(0, 1), (request.bins, request.pieces))
        arrays = params, bins, asked, jax.tree.map(lambda x: np.moveaxis(x, 0, -1), start)
        arrays = jax.tree.map(lambda x: for_device(x, placement.dtype), arrays)
        with placement._replace(devices=(devices[number % len(devices)],)).active():
            found = run(Request._make((*arrays, *request[-2:])))
        return jax.tree.map(lambda x: np.moveaxis(np.asarray(x), -1, 0), found)

    def joined(*parts: np.ndarray) -> np.ndarray:
        whole = np.concatenate(parts, dtype=float if parts[0].dtype.kind == "f" else None)
        return whole[:count].reshape(rows, draws, *whole.shape[1:])

    # While a device works on one call, another thread packs the next.
    workers = threads.free_cores() if placement.on_cpu else 2 * len(devices)
    return jax.tree.map(joined, *threads.each(one, range(-(-count // width)), workers))
