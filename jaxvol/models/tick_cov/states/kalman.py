"""The Kalman filter of averaged, asynchronous prices, and the scores of its likelihood.

The state is the efficient price at a step's start. Over the step it moves by N(0, Q), evenly over
the step's parts. An asset's mean price is the state, plus each part's move times the share of the
ticks that follow it, plus noise. So its error has the covariance Q * overlap + noise, where
`overlap` is the mean product of two assets' shares, and Q * mean(shares) with the move.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxvol.errors import DataError
from jaxvol.inference.devices import Placement
from jaxvol.kernels.programs import Program
from jaxvol.models.tick_cov.measuring.series import PARTS, Steps

# Each call takes this many steps of each lane, so a number of series compiles once.
_CHUNK = 64
_CPU_LANES, _ACCELERATOR_LANES = 4, 64
# The filter's matrices are kept for the way back, up to about this many entries at once.
_KEPT_ENTRIES = 2**23
# By bits of precision: the variance of a price that is yet to be seen, and the least noise, as
# multiples of a step's variance.
_UNKNOWN, _LEAST_NOISE = {64: 1e7, 32: 1e3}, {64: 1e-7, 32: 1e-3}


class _Rows(NamedTuple):
    first: Array
    cut: Array
    change: Array
    shares: Array
    deviation: Array
    noise: Array
    correlation: Array


class _Filtered(NamedTuple):
    inverse: Array
    gain: Array
    weighted: Array
    log_density: Array


class Scores(NamedTuple):
    """Twice the derivatives of the log-likelihood, and what tells their variance.

    Attributes:
        score: (cell, series, series). For the covariance of the standardised moves.
        expected: The same shape. The mean of the part of `score` that the data make.
        steps: The number of steps in each cell.
        noise_score: (kind, series). For each kind of noise.
        noise_information: (kind, kind, series). About twice its information.
    """

    log_likelihood: float
    score: np.ndarray
    expected: np.ndarray
    steps: np.ndarray
    noise_score: np.ndarray
    noise_information: np.ndarray


def _filter_step(state: tuple[Array, Array], row: _Rows) -> tuple[tuple[Array, Array], _Filtered]:
    """Update the efficient price, which is kept relative to each series' last mean."""
    eye = jnp.eye(len(row.change), dtype=row.change.dtype)
    mean = jnp.where(row.first, 0.0, state[0])
    variance = jnp.where(row.first, _UNKNOWN[jnp.finfo(eye.dtype).bits] * eye, state[1])
    seen = row.shares[:, 0] > 0
    both = seen[:, None] & seen
    move = row.correlation * jnp.outer(row.deviation, row.deviation)
    total = variance + move * (row.shares @ row.shares.T / PARTS) + row.noise * eye
    root = jax.lax.linalg.cholesky(jnp.where(both, total, eye), symmetrize_input=False)
    whitener = solve_triangular(root, eye, lower=True)
    inverse = jnp.where(both, whitener.T @ whitener, 0.0)
    link = variance + move * row.shares.mean(axis=1)
    gain, error = link @ inverse, row.change - mean
    weighted = inverse @ error
    variance = variance + move - gain @ link.T
    constant = jnp.where(seen, np.log(2 * np.pi), 0.0)
    log_density = -jnp.sum(jnp.log(jnp.diag(root)) + (error * weighted + constant) / 2)
    following = (link @ weighted - error, (variance + variance.T) / 2)
    return following, _Filtered(inverse, gain, weighted, log_density)


def _smoother_step(
    state: tuple[Array, Array], given: tuple[_Rows, _Filtered]
) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
    """Take one step back of the disturbance smoother, with Durbin and Koopman's r, N, u and D."""
    (r, n), (row, filtered) = state, given
    carried = n @ filtered.gain
    u, d = filtered.weighted - r @ filtered.gain, filtered.inverse + filtered.gain.T @ carried
    share, overlap = row.shares.mean(axis=1), row.shares @ row.shares.T / PARTS
    cross, expected_cross = jnp.outer(r, share * u), carried * share
    found = jnp.outer(r, r) + cross + cross.T + jnp.outer(u, u) * overlap
    expected = n - expected_cross - expected_cross.T + d * overlap
    units, own = jnp.outer(row.deviation, row.deviation), jnp.diag(d)
    # Series that move alike share their noise's information, and must not each take a full step.
    shared = own * (d**2 @ (1 / jnp.where(own > 0, own, 1.0)))
    n = n + d - 2 * carried
    earlier = (jnp.where(row.cut, 0.0, r + u), jnp.where(row.cut, 0.0, (n + n.T) / 2))
    return earlier, (units * (found - expected), units * expected, u**2 - own, shared)


def _filter(state: tuple[Array, Array], rows: _Rows) -> tuple[tuple[Array, Array], _Filtered]:
    return jax.lax.scan(jax.vmap(_filter_step), state, rows)


def _smooth(
    state: tuple[Array, Array], rows: _Rows, filtered: _Filtered
) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
    return jax.lax.scan(jax.vmap(_smoother_step), state, (rows, filtered), reverse=True)


_FILTER, _SMOOTH = Program(_filter, "tick_cov.filter"), Program(_smooth, "tick_cov.smooth")


def scores(
    steps: Steps,
    cell: np.ndarray,
    covariances: np.ndarray,
    noise: np.ndarray,
    *,
    causal: bool = False,
) -> Scores:
    """Run the filter and the smoother under the active placement.

    Args:
        cell: The cell of each step, in order. A cell lies within one trading segment.
        covariances: (cell, series, series), of the standardised moves.
        noise: (kind, series).
        causal: Score each cell by the prices up to its end alone.
    """
    placement, (count, width) = Placement.current(), steps.change.shape
    lanes = _CPU_LANES if placement.on_cpu else _ACCELERATOR_LANES
    least = _LEAST_NOISE[np.finfo(placement.dtype).bits]
    variance = np.einsum("kts,ks->ts", steps.noise, noise) + least * steps.deviation**2
    first = np.diff(steps.span, prepend=-1) > 0
    cut = np.diff(cell, prepend=-1) > 0 if causal else first
    sums, by_step, total = np.zeros((2, *covariances.shape)), np.zeros((2, count, width)), 0.0
    for places in _lanes(np.flatnonzero(first), count, lanes, _KEPT_ENTRIES // width**2):
        shape = (places.shape[1], width)
        zeros = jnp.zeros(shape), jnp.zeros((*shape, width))
        # A program's results are committed to their device. These are too, so it compiles once.
        state = blank = jax.device_put(zeros, zeros[0].device)
        kept = []
        for at in np.split(places, len(places) // _CHUNK):
            # Padding repeats the last step as a segment of its own, and is left out of the sums.
            numbers = (steps.change[at], steps.shares[at], steps.deviation[at], variance[at])
            floats = (
                x.astype(placement.dtype, copy=False) for x in (*numbers, covariances[cell[at]])
            )
            rows = _Rows(*jax.device_put((first[at] | (at < 0), cut[at] | (at < 0), *floats)))
            state, filtered = _FILTER(state, rows)
            kept.append((at, rows, filtered))
        state = blank
        for at, rows, filtered in reversed(kept):
            state, found = _SMOOTH(state, rows, filtered)
            real = (at >= 0).T
            own = at.T[real]
            starts = np.flatnonzero(np.diff(cell[own], prepend=-1))
            parts = [np.asarray(x).swapaxes(0, 1)[real] for x in (*found, filtered.log_density)]
            for k in range(2):
                sums[k, cell[own[starts]]] += np.add.reduceat(parts[k], starts)
                by_step[k, own] = parts[2 + k]
            total += parts[-1].sum(dtype=float)
    if not np.isfinite(total):
        raise DataError(
            "The filter lost its precision, as it can when assets are nearly copies of each "
            "other: use dtype='float64', or leave one of them out."
        )
    return Scores(
        total,
        sums[0],
        sums[1],
        np.bincount(cell),
        np.einsum("kts,ts->ks", steps.noise, by_step[0]),
        np.einsum("kts,lts,ts->kls", steps.noise, steps.noise, by_step[1]),
    )


def _lanes(starts: np.ndarray, count: int, lanes: int, most: int) -> Iterator[np.ndarray]:
    """Lay whole segments end to end in lanes. Yield the step at each (place, lane), or -1."""
    lanes = lanes if len(starts) > 2 else 1
    runs = min(lanes * -(-count // most), len(starts))
    limits = np.append(starts[np.arange(runs) * len(starts) // runs], count)
    for at in range(0, runs, lanes):
        begin, end = limits[:-1][at : at + lanes], limits[1:][at : at + lanes]
        places = begin + np.arange(-(-(end - begin).max() // _CHUNK) * _CHUNK)[:, None]
        padding = ((0, 0), (0, lanes - len(begin)))
        yield np.pad(np.where(places < end, places, -1), padding, constant_values=-1)
