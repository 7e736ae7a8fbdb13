"""The distribution of the variance in a row of pieces of time, and of its sums over intervals."""

from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvol._util.arrays import A, ArrayLibrary
from jaxvol._util.run_lengths import run_lengths
from jaxvol.models.tick_sv.binning.moves import ratio
from jaxvol.models.tick_sv.inferring.filtering import SIZE

# No log variance is less certain than this, which is a factor of 25 either way in a 90% band.
# A wider distribution has its mean in a tail that no sample has seen.
WIDEST = 4.0
# A log variance's variance below this is rounding error.
_NO_VARIANCE = 1e-7


class Chain(NamedTuple, Generic[A]):
    """Log-normal variances that hang together through a normal Markov chain of states.

    A piece's log variance is `loading * sum(state)`, plus a part of its own, plus one that its
    whole interval shares. Pieces are the first axis. On a device, lanes are the last.

    Attributes:
        last: Whether a piece ends its interval.
        expected: Its expected variance.
        own, shared: The variances of those two parts.
        cov: The state's covariance, `(pieces, 3, 3)`.
        gain: The state's slopes on that of the next piece in the same interval.
    """

    last: A
    expected: A
    loading: A
    own: A
    shared: A
    cov: A
    gain: A


class Sums(NamedTuple, Generic[A]):
    """What a total's moments are made from. Those of independent stretches of time add up.

    Attributes:
        mean: The expected total.
        linked, alone: The variance that the states give it, and that of the pieces' own parts.
        shared: The deviation that the shared part gives it.
    """

    mean: A
    linked: A
    alone: A
    shared: A


# The power of the unit of variance in each field of `Sums`.
POWERS = np.array([1, 2, 2, 1])


def log_variance(total: Sums[A], xp: ArrayLibrary = np) -> A:
    """Return the variance of a total's log."""
    mean = xp.where(total.mean > 0, total.mean, 1.0)
    linked, alone = (xp.maximum(x, 0.0) / mean / mean for x in (total.linked, total.alone))
    return xp.minimum(linked + xp.log1p(alone) + (total.shared / mean) ** 2, WIDEST)


def sums(chain: Chain[Array]) -> Sums[Array]:
    """Return the sums from each piece to the end of its interval."""
    slope = chain.expected * chain.loading
    own = slope[:, None] * chain.cov.sum(axis=2)
    plain = (chain.expected**2 * jnp.expm1(chain.own), chain.expected * jnp.sqrt(chain.shared))

    def step(later: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        last, gain, own, slope, expected, alone, shared = row
        later = jnp.where(last, 0.0, later)
        # The covariance of the state with its own term, and with all from it on.
        onward = own + (gain * later[None, :SIZE]).sum(axis=1)
        linked = slope * (2 * onward - own).sum(axis=0)
        totals = later[SIZE:] + jnp.stack([expected, linked, alone, shared])
        return jnp.concatenate([onward, totals]), totals

    start = jnp.zeros((SIZE + len(Sums._fields), *slope.shape[1:]), slope.dtype)
    rows = (chain.last, chain.gain, own, slope, chain.expected, *plain)
    return Sums(*lax.scan(step, start, rows, reverse=True)[1].swapaxes(0, 1))


def picked(chain: Chain[Array], rows: Array) -> Chain[Array]:
    """Return these rows of each lane."""
    return jax.tree.map(lambda column: pick(column, rows), chain)


def pick(column: Array, rows: Array) -> Array:
    """Return the rows `(pieces, lanes)` of an array `(steps, ..., lanes)`."""
    at = rows.reshape(len(rows), *[1] * (column.ndim - 2), -1)
    return jnp.take_along_axis(column, at, axis=0, mode="clip")


def draw(chain: Chain[np.ndarray], rng: np.random.Generator, paths: int) -> np.ndarray:
    """Draw each interval's variance, `(paths, intervals)`, from a chain without lanes."""
    starts = np.flatnonzero(np.roll(chain.last, 1))
    return np.add.reduceat(draw_pieces(chain, rng, paths), starts).T


def draw_pieces(
    chain: Chain[np.ndarray], rng: np.random.Generator, paths: int, kept: np.ndarray | float = 1.0
) -> np.ndarray:
    """Draw each piece's, `(pieces, paths)`. `kept` correlates its shared part with the next's."""
    starts = np.flatnonzero(np.roll(chain.last, 1))
    lengths = run_lengths(starts, len(chain.last))
    gain = np.where(chain.last[:, None, None], 0.0, chain.gain)
    root = _root(chain.cov - gain @ np.roll(chain.cov, -1, axis=0) @ gain.swapaxes(1, 2))
    normals = rng.standard_normal((len(gain), SIZE + 2, paths))
    link = np.where(chain.last, 0.0, kept)[:, None]
    state, common = root @ normals[:, :SIZE], np.sqrt(1 - link**2) * normals[:, -1]
    for back in range(2, lengths.max() + 1):
        rows = (starts + lengths - back)[lengths >= back]
        state[rows] += gain[rows] @ state[rows + 1]
        common[rows] += link[rows] * common[rows + 1]
    logs = chain.loading[:, None] * state.sum(axis=1)
    logs += np.sqrt(chain.own)[:, None] * normals[:, SIZE] + np.sqrt(chain.shared)[:, None] * common
    spread = chain.loading**2 * chain.cov.sum(axis=(1, 2)) + chain.own + chain.shared
    logs = (logs - spread[:, None] / 2) * np.sqrt(WIDEST / np.maximum(spread, WIDEST))[:, None]
    return chain.expected[:, None] * np.exp(logs)


def _root(cov: np.ndarray) -> np.ndarray:
    """Return lower roots of covariances, with a zero column where rounding left no variance."""
    root, rest = np.zeros_like(cov), cov.copy()
    for j in range(SIZE):
        pivot = rest[:, j, j, None]
        column = ratio(rest[:, j:, j], np.sqrt(np.where(pivot > _NO_VARIANCE, pivot, 0.0)))
        root[:, j:, j] = column
        rest[:, j:, j:] -= column[:, :, None] * column[:, None]
    return root
