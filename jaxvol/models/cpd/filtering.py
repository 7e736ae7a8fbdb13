"""The filter for exponential durations whose intensity is redrawn now and then.

The filtering distribution is a mixture with one Gamma component for every past event. Held by its
values at quadrature nodes, it has a fixed size and no component is dropped: one event multiplies it
by the exponential density, and a possible change adds a multiple of the prior.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import digamma, gammaln, polygamma

from jaxvol._util.arrays import ArrayLibrary, Numeric
from jaxvol.inference.parameters import A
from jaxvol.kernels.recurrence import lagged
from jaxvol.models.cpd.quadrature import Nodes

_BLOCK = 16
_PAIRS = ((0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2))


def log_densities(
    shape: Array, rate: Array, p: Array, grid: Nodes, durations: Array, first: Array
) -> Array:
    """Return the log density of each duration given the earlier ones of its series.

    Args:
        shape, rate: Of the Gamma distribution from which intensities are drawn.
        p: The probability of a new draw before each duration.
        grid: From `quadrature.nodes`.
        durations: `(steps, lanes)`. No derivative is taken by them.
        first: Where a series starts.
    """
    least = jnp.finfo(durations.dtype).tiny ** 0.2
    odds = jnp.maximum(p, least) / jnp.maximum(1 - p, least)
    point = jnp.stack([shape, rate, odds]).astype(durations.dtype)
    logs = _log_normalisers(point, grid, durations, 1 - first.astype(durations.dtype))
    return logs - jnp.where(first, jnp.log(odds), jnp.log1p(odds))


def log_prior(shape: Numeric, rate: Numeric, log_intensity: Numeric, xp: ArrayLibrary) -> Numeric:
    """Return the log of the prior density of the log intensity, times Gamma(shape)."""
    scaled = log_intensity + xp.log(rate)
    return shape * scaled - xp.exp(scaled)


def extend(
    order: A, total: A, log_weight: A, length: A, event: A | float, xp: ArrayLibrary
) -> tuple[A, A, A]:
    """Add a spell to a segment: update its Gamma shape and rate, and its log likelihood."""
    longer = total + length
    gain = event * xp.log(order / longer) - order * xp.log1p(length / total)
    return order + event, longer, log_weight + gain


def _renewals(point: Array, grid: Nodes, rows: int) -> Array:
    """The prior's mass at each node times the odds of a change, and derivatives by `point`."""
    shape, rate, odds = point
    scaled = grid.log_intensity + jnp.log(rate)
    logs = log_prior(shape, rate, grid.log_intensity, jnp) - gammaln(shape) + grid.log_weight
    mass = odds * jnp.exp(logs)
    if rows == 1:
        return mass[None]
    slopes = (scaled - digamma(shape), (shape - jnp.exp(scaled)) / rate, 1 / odds)
    factors = [1.0, *slopes]
    if rows > 4:
        bends: tuple[Numeric, ...] = (
            -polygamma(1, shape),
            1 / rate,
            0.0,
            -shape / rate**2,
            0.0,
            -(slopes[2] ** 2),
        )
        factors += [slopes[i] * slopes[j] + b for (i, j), b in zip(_PAIRS, bends, strict=True)]
    return jnp.stack([mass * factor for factor in factors])


@jax.custom_jvp
def _log_normalisers(point: Array, grid: Nodes, durations: Array, keep: Array) -> Array:
    return jnp.log(_sweep(1, point, grid, durations, keep)[..., 0])


@jax.custom_jvp
def _with_scores(point: Array, grid: Nodes, durations: Array, keep: Array) -> tuple[Array, Array]:
    sums = _sweep(4, point, grid, durations, keep)
    return jnp.log(sums[..., 0]), _increments(sums[..., 1:] / sums[..., :1], keep)


@_log_normalisers.defjvp
def _log_normalisers_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    logs, scores = _with_scores(*primals)
    return logs, scores @ tangents[0]


@_with_scores.defjvp
def _with_scores_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    sums, keep, direction = _sweep(10, *primals), primals[-1], tangents[0]
    running = sums / sums[..., :1]
    first, second = running[..., 1:4], running[..., [[4, 5, 6], [5, 7, 8], [6, 8, 9]]]
    bend = (second - first[..., None] * first[..., None, :]) @ direction
    scores = _increments(first, keep)
    return (jnp.log(sums[..., 0]), scores), (scores @ direction, _increments(bend, keep))


def _increments(running: Array, keep: Array) -> Array:
    return running - keep[..., None] * lagged(running)


def _product_rule() -> np.ndarray:
    """Return how often row `r` of a product holds row `j` of one factor times row `k` of another.

    The axes are `(j, r, k)`. The term with `k = 0` is left out.
    """
    rule = np.zeros((4, 10, 10))
    rule[0, 1:, 1:] = np.eye(9)
    for row, (i, j) in enumerate(_PAIRS, 4):
        rule[i + 1, row, j + 1] += 1
        rule[j + 1, row, i + 1] += 1
    return rule


def _sweep(rows: int, point: Array, grid: Nodes, durations: Array, keep: Array) -> Array:
    """Filter, carrying no derivatives (1 row), the first (4 rows) or also the second (10 rows).

    Returns `(steps, lanes, rows)`: the total mass after each duration, and its derivatives, over
    the mass before it. Nothing is stored for each node and step. Densities are computed a block
    ahead, which leaves the inner loop few enough operations for XLA to run without scheduling.
    """
    steps, lanes = durations.shape
    unused = (0, -len(grid.log_intensity) % 32)
    intensity = jnp.pad(jnp.exp(grid.log_intensity), unused)
    renewal = jnp.pad(_renewals(point, grid, rows), ((0, 0), unused))
    rule = _product_rule()[: 1 if rows <= 4 else 4, :rows, :rows].astype(renewal.dtype)

    def step(state: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple, Array]:
        (mass, sums), (density, kept) = state, row
        scale = kept / sums[:, 0]
        weights = (rule[:, None] * (scale[:, None] * sums)[:, None]).sum(axis=-1)
        renewed = sum((weights[j, ..., None] * renewal[j] for j in range(len(rule))), renewal)
        mass = (scale[:, None, None] * mass + renewed) * density[:, None]
        # XLA vectorises these additions, and not a sum along the last axis.
        sums = _folded(_folded(mass, 8), 4).sum(axis=-1)
        return (mass, sums), sums

    def block(state: tuple[Array, Array], rows: tuple[Array, ...]) -> tuple[tuple, Array]:
        density = intensity * jnp.exp(-intensity * rows[0][..., None])
        return lax.scan(step, state, (density, rows[1]))

    blocks = tuple(
        jnp.pad(part, ((0, -steps % _BLOCK), (0, 0))).reshape(-1, _BLOCK, lanes)
        for part in (durations, keep)
    )
    mass = jnp.zeros((lanes, *renewal.shape), renewal.dtype)
    sums = lax.scan(block, (mass, jnp.ones_like(mass[..., 0])), blocks)[1]
    return sums.reshape(-1, lanes, rows)[:steps]


@jax.jit
def filter_block(
    law: Array, prior: Array, intensity: Array, durations: Array, keep: Array
) -> tuple[Array, Array]:
    """Return the distribution at the nodes after each duration of a lane, and that one's density.

    `law` is that before the first, and `keep` the chance that each has the last one's intensity.
    """

    def step(law: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        density, kept = row
        mass = (kept * law + (1 - kept) * prior) * density
        law = mass / mass.sum()
        return law, (law, mass.sum())

    return lax.scan(step, law, (intensity * jnp.exp(-intensity * durations[:, None]), keep))[1]


@jax.jit
def smooth_block(law: Array, prior: Array, filtered: Array, keep: Array) -> tuple[Array, Array]:
    """Return the smoothed distributions of a block, and the chance of a change after each duration.

    `law` is the smoothed distribution after the block, and `keep` is that of each *next* duration.
    """
    kept = keep[:, None] * filtered
    stays = kept / (kept + (1 - keep[:, None]) * prior + jnp.finfo(prior.dtype).tiny)

    def step(law: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        change = jnp.sum(law * (1 - row[0]))
        law = law * row[0] + change * row[1]
        return law, (law, change)

    return lax.scan(step, law, (stays, filtered), reverse=True)[1]


@jax.jit
def draw_starts(
    shape: Array,
    rate: Array,
    spells: tuple[Array, Array, Array, Array],
    uniforms: Array,
) -> Array:
    """Mark where segments start in exact posterior draws, `(steps, paths)` like `uniforms`.

    Going back from a segment's end, the chance of each start has a closed form once the filter
    has given every spell's density. The start is where these chances use up one uniform number.

    Args:
        spells: For each its length, 1 if it ended in an event and else 0, the log of its
            predictive density or survival, and the chance that it has the last one's intensity.
    """

    def step(
        state: tuple[Array, ...], row: tuple[tuple[Array, ...], Array]
    ) -> tuple[tuple[Array, ...], Array]:
        order, total, log_weight, left = state
        (length, event, log_density, kept), uniform = row
        order, total, log_weight = extend(
            order, total, log_weight - log_density, length, event, jnp
        )
        left = jnp.where(left < 0, uniform, left) - (1 - kept) * jnp.exp(log_weight)
        starts = (left <= 0) | (kept == 0)
        going = (order, total, log_weight + jnp.log(kept), left)
        return tuple(jnp.where(starts, a, b) for a, b in zip(fresh, going, strict=True)), starts

    fresh = tuple(jnp.full_like(uniforms[0], value) for value in (shape, rate, 0.0, -1.0))
    return lax.scan(step, fresh, (spells, uniforms), reverse=True)[1]


def _folded(array: Array, parts: int) -> Array:
    """Cut the last axis into equal parts, and add them up."""
    first, *others = jnp.split(array, parts, axis=-1)
    return sum(others, first)
