"""Ticks from the TickSV model itself."""

from collections.abc import Mapping

import numpy as np

from jaxvol.data.sessions import Sessions
from jaxvol.data.ticks import Ticks
from jaxvol.inference.parameters import HostParams
from jaxvol.models.tick_sv import equations
from jaxvol.models.tick_sv.inferring.filtering import Dynamics
from jaxvol.models.tick_sv.measuring.history import LATEST_WEIGHTS
from jaxvol.models.tick_sv.regressors import announcements, covariates

# The level at which a segment ends is that of about this many bins.
_CLOSING_MEMORY = 10.0


def random_ticks(sessions: Sessions, count: int, rng: np.random.Generator) -> Ticks:
    """Return `count` ticks in each segment at uniformly random times, all at a price of 100."""
    limits = zip(sessions.open, sessions.close, strict=True)
    times = [np.unique(rng.integers(begin, end, count)) for begin, end in limits]
    offsets = np.cumsum([0, *map(len, times)])
    return Ticks(np.concatenate(times), np.full(offsets[-1], 100.0), sessions, offsets)


def simulate(
    given: HostParams,
    like: Ticks,
    bin: int,
    columns: Mapping[str, np.ndarray],
    noise_variance: float,
    rng: np.random.Generator,
    history: np.ndarray | None = None,
) -> Ticks:
    """Return new prices at the times of `like`. Each segment opens at its price there.

    Args:
        columns: What `equations.calendar` and the covariates read, for every bin.
        history: Each segment's, without its bias. By default the simulated segments' own.
    """
    params = equations.completed(given) | {"history_bias": 0.0}
    sessions, dynamics = like.sessions, equations.dynamics(params, bin, np)
    segment_of_bin, events = (
        sessions.grid(f"{bin}s").span,
        announcements.effect(params, columns, np),
    )
    usual = np.asarray(equations.calendar(params, columns, np) - events)
    # The history is measured, so it holds what the regressors add.
    added = np.broadcast_to(events + covariates.effect(params, columns), usual.shape)
    shocks = np.broadcast_to(announcements.shock(params, columns, np), usual.shape)
    prices, variances, levels, closing = [], [], np.empty(0), np.nan
    excess, (for_events,) = equations.history_excess(params, bin), rng.spawn(1)
    for segment, seconds in enumerate(np.split(like.seconds, like.offsets[1:-1])):
        known, regressed, shock = (x[segment_of_bin == segment] for x in (usual, added, shocks))
        past = _history(levels, params["mu"]) if history is None else history[segment]
        mean, spread = equations.day_level(params, past, segment > 0, np)
        # One Brownian path gives both the ticks and the bins' returns, which move the variance.
        times = np.union1d(seconds, bin * np.arange(len(known) + 1))
        steps = np.sqrt(np.diff(times)) * rng.standard_normal(len(times) - 1)
        step_bin = (times[:-1] // bin).astype(int)
        scores, recent = np.bincount(step_bin, steps) / np.sqrt(bin), closing - past - excess
        factors = _factors(params, dynamics, scores, float(np.nan_to_num(recent)), rng)
        hidden = mean + spread * rng.standard_normal() + factors + regressed
        hidden += np.cumsum(np.sqrt(shock) * for_events.standard_normal(len(shock)))
        variance = np.exp(known + hidden + dynamics.burst_sd * rng.standard_normal(len(known)))
        levels = np.r_[levels, hidden.mean() - dynamics.fresh_factor[0]]
        fading = np.exp(np.arange(-len(known), 0) / _CLOSING_MEMORY)
        closing = np.log(np.average(variance / np.exp(known), weights=fading))
        path = np.r_[0.0, np.cumsum(np.sqrt(variance[step_bin]) * steps)]
        noise = np.sqrt(noise_variance) * rng.standard_normal(len(seconds))
        prices.append(
            like.price[like.offsets[segment]] * np.exp(np.interp(seconds, times, path) + noise)
        )
        variances.append(variance[np.minimum(seconds // bin, len(variance) - 1).astype(int)])
    extra = {"true_variance": np.concatenate(variances)}
    return Ticks(like.time, np.concatenate(prices), sessions, like.offsets, extra)


def _history(levels: np.ndarray, first: float) -> float:
    """Return `History.mean` after segments of these levels."""
    if not len(levels):
        return first
    weights = (1 - LATEST_WEIGHTS[:, None]) ** np.arange(len(levels))[::-1]
    return float(np.mean(weights @ levels / weights.sum(axis=1)))


def _factors(
    params: HostParams,
    dynamics: Dynamics,
    scores: np.ndarray,
    recent: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return the sum of the slow and the fast factor in each bin, given the bins' scores."""
    from scipy.signal import lfilter

    drift, size, fast_drift = rng.standard_normal((3, len(scores)))
    jumps = np.where(
        rng.random(len(scores)) < dynamics.shift_probability,
        dynamics.shift_mean + dynamics.shift_sd * size,
        0.0,
    )
    slow_term, fast_term = equations.leverage_terms(params, np.roll(scores, 1), 0.0)
    slow = dynamics.sd * np.sqrt(1 - dynamics.decay**2) * drift + jumps + slow_term
    fast = np.sqrt(dynamics.fast_noise) * fast_drift + fast_term
    mean, variance = dynamics.fresh_factor
    slow[0] = mean + np.sqrt(variance) * drift[0] + params["carry"] * recent
    fast[0] = dynamics.fast_sd * fast_drift[0]
    return lfilter([1.0], [1.0, -dynamics.decay], slow) + lfilter(
        [1.0], [1.0, -dynamics.fast_decay], fast
    )
