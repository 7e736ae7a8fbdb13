"""Ticks from the TickSV model itself."""

from collections.abc import Mapping

import numpy as np

from jaxvol.data.sessions import Sessions
from jaxvol.data.ticks import Ticks
from jaxvol.inference.parameters import HostParams
from jaxvol.models.tick_sv import equations
from jaxvol.models.tick_sv.states.filtering import Dynamics
from jaxvol.models.tick_sv.tables.history import RECENT_MEMORY, History, level_history


def random_ticks(sessions: Sessions, count: int, rng: np.random.Generator) -> Ticks:
    """Return `count` ticks in each span at uniformly random times, all at a price of 100."""
    limits = zip(sessions.open, sessions.close, strict=True)
    times = [np.unique(rng.integers(begin, end, count)) for begin, end in limits]
    offsets = np.cumsum([0, *map(len, times)])
    return Ticks(np.concatenate(times), np.full(offsets[-1], 100.0), sessions, offsets)


def simulate(
    given: HostParams,
    like: Ticks,
    block: int,
    columns: Mapping[str, np.ndarray],
    noise_variance: float,
    rng: np.random.Generator,
    history: np.ndarray | None = None,
) -> Ticks:
    """Return new prices at the times of `like`. Each span opens at its price there.

    Args:
        columns: What `equations.calendar` reads, for every block.
        history: Each span's, without its bias. By default that of the simulated spans before it.
    """
    params = equations.completed(given) | {"history_bias": 0.0}
    sessions, law = like.sessions, equations.dynamics(params, block, np)
    calendar = np.asarray(equations.calendar(params, columns, np))
    span_of_block = sessions.grid(f"{block}s").span
    prices, variances, levels, closing = [], [], np.empty(0), np.nan
    excess = equations.history_excess(params, block)
    for span, seconds in enumerate(np.split(like.seconds, like.offsets[1:-1])):
        known = calendar[span_of_block == span]
        own = level_history(levels, np.ones(span), History())[-1]
        past = own if history is None else history[span]
        mean, spread = equations.day_level(params, np.nan_to_num(past), np.isfinite(past), np)
        # One Brownian path gives both the ticks and the blocks' returns, which push the variance.
        times = np.union1d(seconds, block * np.arange(len(known) + 1))
        steps = np.sqrt(np.diff(times)) * rng.standard_normal(len(times) - 1)
        step_block = (times[:-1] // block).astype(int)
        scores, recent = np.bincount(step_block, steps) / np.sqrt(block), closing - past - excess
        factors = _factors(params, law, scores, np.nan_to_num(recent), rng)
        hidden = mean + spread * rng.standard_normal() + factors
        variance = np.exp(known + hidden + law.burst_sd * rng.standard_normal(len(known)))
        levels = np.r_[levels, hidden.mean() - law.fresh_factor[0]]
        fading = np.exp(np.arange(-len(known), 0) / RECENT_MEMORY)
        closing = np.log(np.average(variance / np.exp(known), weights=fading))
        path = np.r_[0.0, np.cumsum(np.sqrt(variance[step_block]) * steps)]
        noise = np.sqrt(noise_variance) * rng.standard_normal(len(seconds))
        prices.append(
            like.price[like.offsets[span]] * np.exp(np.interp(seconds, times, path) + noise)
        )
        variances.append(variance[np.minimum(seconds // block, len(variance) - 1).astype(int)])
    extra = {"true_variance": np.concatenate(variances)}
    return Ticks(like.time, np.concatenate(prices), sessions, like.offsets, extra)


def _factors(
    params: HostParams, law: Dynamics, scores: np.ndarray, recent: float, rng: np.random.Generator
) -> np.ndarray:
    """Return the sum of the slow and the fast factor in each block, given the blocks' scores."""
    from scipy.signal import lfilter

    drift, size, fast_drift = rng.standard_normal((3, len(scores)))
    shifts = np.where(
        rng.random(len(scores)) < law.shift_probability, law.shift_mean + law.shift_sd * size, 0.0
    )
    slow_push, fast_push = equations.pushes(params, np.roll(scores, 1), 0.0)
    slow = law.sd * np.sqrt(1 - law.decay**2) * drift + shifts + slow_push
    fast = np.sqrt(law.fast_noise) * fast_drift + fast_push
    mean, variance = law.fresh_factor
    slow[0] = mean + np.sqrt(variance) * drift[0] + params["carry"] * recent
    fast[0] = law.fast_sd * fast_drift[0]
    return lfilter([1.0], [1.0, -law.decay], slow) + lfilter([1.0], [1.0, -law.fast_decay], fast)
