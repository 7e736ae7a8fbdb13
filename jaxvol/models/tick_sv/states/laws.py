"""The variance in any intervals, as a `Chain`: given the data, or forward from what is known."""

from typing import Generic, NamedTuple, TypeVar

import numpy as np
from jax import Array

from jaxvol._util.run_lengths import run_lengths, run_starts
from jaxvol.models.tick_sv.states.chains import WIDEST, Chain, Pieces
from jaxvol.models.tick_sv.states.filtering import SIZE, Dynamics
from jaxvol.models.tick_sv.states.levels import bias_variance, relevel
from jaxvol.models.tick_sv.states.smoothing import Smoothed
from jaxvol.models.tick_sv.tables.table import Table

# Whatever the parameters, no log variance lies further than this below the lowest local estimate
# so far, or above the highest.
_REACH = (12.0, 6.0)
# Added to a covariance of log variances before it is inverted.
_JITTER = 1e-9

# Arrays on the device, `(steps, lanes, ...)`, or on the host, with a row for each block.
A = TypeVar("A", bound=Array | np.ndarray)


class Outlook(NamedTuple, Generic[A]):
    """The law of the state in some blocks, given the ticks before each.

    Attributes:
        weight, mean, cov: The two cases, `(blocks, 2, ...)`. The means hold the pushes.
    """

    weight: A
    mean: A
    cov: A

    def take(self, rows: np.ndarray) -> "Outlook[np.ndarray]":
        return Outlook(*(np.asarray(column)[rows] for column in self))


class States(NamedTuple, Generic[A]):
    """The filter's and the smoother's output, with a row for each block.

    Attributes:
        known: The log variance that the level's mean and the calendar give.
        pushed: What returns and jumps have added to it.
    """

    known: A
    pushed: A
    level_sd: A
    smoothed: Smoothed
    predicted: Outlook[A]


class Motion(NamedTuple):
    """`Dynamics`, with the variances that returns not yet seen will add to the two factors."""

    law: Dynamics
    slow_news: float
    fast_news: float


def _bounded(logs: np.ndarray, table: Table, rows: np.ndarray) -> np.ndarray:
    local = np.log(table.blocks.local)
    is_known = np.maximum.accumulate(table.blocks.shape > 0)
    low = np.minimum.accumulate(np.where(is_known, local, np.inf)) - _REACH[0]
    high = np.maximum.accumulate(local) + _REACH[1]
    return np.exp(
        np.where(is_known[rows], np.clip(logs, low[rows], high[rows]), np.minimum(logs, 0))
    )


def by_block(table: Table, states: States[np.ndarray], law: Dynamics, *, relevelled: bool) -> Chain:
    """Return the smoothed blocks, with the variance a second as `expected`."""
    mean, loading, own, cov, gain = (np.asarray(each, float) for each in states.smoothed)
    spread = np.minimum(loading**2 * cov.sum(axis=(1, 2)) + own, WIDEST)
    logs = states.known + states.pushed + mean + spread / 2
    expected = _bounded(logs, table, np.arange(len(logs)))
    chain = Chain(table.grid.span, expected, loading, own, np.zeros_like(own), cov, gain)
    if not relevelled:
        return chain
    factor, extra = relevel(table, chain, mean, law, states.level_sd)
    return chain._replace(expected=expected * factor[chain.interval], shared=extra[chain.interval])


def _shared(table: Table, rows: np.ndarray, interval: np.ndarray) -> np.ndarray:
    lengths = run_lengths(run_starts(interval), len(interval))
    return bias_variance(table, rows, np.repeat(lengths, lengths))


def in_hindsight(table: Table, blocks: Chain, rows: np.ndarray, pieces: Pieces) -> Chain:
    """Return the pieces, which lie in these rows of the table, given all the ticks."""
    chain = Chain(*(column[rows] for column in blocks))
    return chain._replace(
        interval=pieces.interval,
        expected=chain.expected * pieces.seconds,
        shared=np.maximum(chain.shared, _shared(table, rows, pieces.interval)),
    )


def as_known(
    table: Table,
    blocks: Chain,
    rows: np.ndarray,
    pieces: Pieces,
    predicted: Chain,
    is_open: np.ndarray,
) -> Chain:
    """Return the pieces given the blocks that have ended by the end of each interval.

    Args:
        predicted, is_open: The law of those pieces whose block has not, and which they are.
    """
    chain, open_rows = in_hindsight(table, blocks, rows, pieces), np.flatnonzero(is_open)
    chain.expected[open_rows], chain.loading[open_rows] = predicted.expected, 1.0
    chain.cov[open_rows], chain.own[open_rows] = predicted.cov, predicted.own
    # Such a piece goes on from the state of the one before it, and the rest is its own.
    follows = open_rows[np.diff(pieces.interval, prepend=-1)[open_rows] == 0]
    added = (chain.cov[follows] - chain.cov[follows - 1]).sum(axis=(1, 2))
    chain.own[follows] += np.maximum(added, 0.0)
    chain.cov[follows], chain.gain[follows - 1] = chain.cov[follows - 1], np.eye(SIZE)
    return chain


def ahead(
    table: Table,
    rows: np.ndarray,
    start: Outlook[np.ndarray],
    steps: np.ndarray,
    known: np.ndarray,
    pieces: Pieces,
    motion: Motion,
) -> Chain:
    """Return pieces that each lie `steps` blocks after the one whose state is `start`.

    Args:
        rows: The last row of the table that is known to each piece.
    """
    law, lags = motion.law, np.arange(steps.max() + 1)
    decays = np.array([1.0, law.decay, law.fast_decay])
    powers = decays ** lags[:, None]

    def gathered(added: np.ndarray) -> np.ndarray:
        """Sum what each step on the way adds, given that by the number of steps since."""
        return (np.cumsum(added, axis=0) - added)[steps]

    drift = law.sd**2 * (1 - law.decay**2) + motion.slow_news
    normal = gathered(powers**2 * np.array([0.0, drift, law.fast_noise + motion.fast_news]))
    chance, fade = law.shift_probability, powers[:, 1]
    shift = np.minimum(fade * law.shift_mean + (fade * law.shift_sd) ** 2 / 2, WIDEST)
    shifted = gathered(np.log1p(chance * np.expm1(shift)))
    spread = chance * (law.shift_sd**2 + (1 - chance) * law.shift_mean**2)

    faded = powers[steps]
    means = np.einsum("ncj,nj->nc", start.mean, faded)
    variances = np.einsum("ncij,ni,nj->nc", start.cov, faded, faded, optimize=True)
    variances = np.minimum(variances + (normal.sum(axis=1) + law.burst_sd**2)[:, None], WIDEST)
    cases = np.log(np.maximum(start.weight, _JITTER**2)) + means + variances / 2
    expected = _bounded(known + shifted + np.logaddexp(*cases.T), table, rows) * pieces.seconds

    apart = (start.mean[:, 1] - start.mean[:, 0]) * np.sqrt(start.weight.prod(axis=1))[:, None]
    cov = np.einsum("nc,ncij->nij", start.weight, start.cov) + apart[:, None] * apart[:, :, None]
    normal[:, 1] += gathered(fade**2 * spread)
    cov = cov * faded[:, None] * faded[:, :, None] + (normal[:, None] + _JITTER) * np.eye(SIZE)
    gain = np.linalg.solve(np.roll(cov, -1, axis=0), decays[:, None] * cov).swapaxes(1, 2)
    gain[np.diff(steps, append=0) != 1] = 0.0
    ones, burst = np.ones(len(steps)), np.full(len(steps), law.burst_sd**2)
    shared = _shared(table, rows, pieces.interval)
    return Chain(pieces.interval, expected, ones, burst, shared, cov, gain)
