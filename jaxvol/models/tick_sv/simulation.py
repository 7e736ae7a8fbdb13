"""Ticks from the TickSV model itself."""

from typing import Any

import numpy as np

from jaxvol.data.sessions import Sessions
from jaxvol.data.ticks import Ticks
from jaxvol.inference.parameters import Params
from jaxvol.models.tick_sv.measuring.jumps import BLOCK
from jaxvol.models.tick_sv.measuring.table import level_history
from jaxvol.models.tick_sv.paths import fresh_state, walk_forward
from jaxvol.simulate.market import brownian


def random_ticks(sessions: Sessions, count: int, rng: np.random.Generator) -> Ticks:
    """Return `count` ticks in each span at uniformly random times, all at a price of 100."""
    limits = zip(sessions.open, sessions.close, strict=True)
    times = [np.unique(rng.integers(begin, end, count)) for begin, end in limits]
    offsets = np.cumsum([0, *map(len, times)])
    return Ticks(np.concatenate(times), np.full(offsets[-1], 100.0), sessions, offsets)


def simulate(
    model: Any,
    params: Params,
    like: Ticks,
    noise_variance: float,
    rng: np.random.Generator,
    given: np.ndarray | None = None,
) -> Ticks:
    """Return new prices at the times of `like`. Each span opens at its price there.

    Each span's history is that of the simulated spans before it, unless it is `given`.
    """
    sessions, law = like.sessions, model._law(params, np)
    grid = sessions.grid(f"{BLOCK}s")
    covariates = model._covariates(sessions, grid, np.zeros(len(grid.span)))
    prices, variances, levels = [], [], np.empty(0)
    for span, seconds in enumerate(np.split(like.seconds, like.offsets[1:-1])):
        basis = covariates["basis"][grid.span == span]
        history = level_history(levels, np.ones(len(levels)))[-1] if given is None else given[span]
        past = {"history": np.nan_to_num(history), "has_history": np.isfinite(history)}
        known, level_sd = model._known(params, {"basis": basis, **past})
        walk = walk_forward(fresh_state(law, level_sd), law, (1,), rng)
        log_variance = known + np.concatenate([next(walk) for _ in basis])
        levels = np.r_[levels, log_variance.mean()]
        variance = np.repeat(np.exp(log_variance), BLOCK)
        noise = np.sqrt(noise_variance) * rng.standard_normal(len(seconds))
        log_price = brownian(variance, seconds, rng) + noise
        prices.append(like.price[like.offsets[span]] * np.exp(log_price))
        variances.append(variance[np.minimum(seconds.astype(int), len(variance) - 1)])
    extra = {"true_variance": np.concatenate(variances)}
    return Ticks(like.time, np.concatenate(prices), sessions, like.offsets, extra)
