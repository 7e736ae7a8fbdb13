"""Where the variance stands under a model of the ACD family, for forecasts in clock time."""

import numpy as np

from jaxvol.data.durations import Baseline, Durations
from jaxvol.inference.contract import Reversion
from jaxvol.inference.parameters import HostParams
from jaxvol.models.acd.likelihood import DurationLikelihood
from jaxvol.models.acd.variance import FALLBACK_SCALE
from jaxvol.models.event_readings import Running

# The mean of an error, given that it exceeds some value, is taken over so many draws.
_DRAWS = 4096


def reversion(
    model: DurationLikelihood,
    params: HostParams,
    state: tuple[np.ndarray, ...],
    data: Durations,
    running: Running,
) -> Reversion:
    """Return an event's credit over the mean duration, as each running spell has changed that.

    `state` is the location and the scale of every spell, each series' tail included. A spell that
    has lasted long will end as a long one, which the first lag passes on to the next.
    """
    location, scale = (np.asarray(part, float)[running.spell] for part in state)
    scale, unit = np.where(scale > 0, scale, FALLBACK_SCALE), model._unit(data)
    errors = np.sort(model._law(params).draw(np.random.default_rng(0), (_DRAWS,)))
    with np.errstate(divide="ignore"):
        so_far = np.log(running.age / unit) if model._in_logs else running.age / unit
    least = (so_far - location) / scale
    means_above = np.cumsum(errors[::-1])[::-1] / np.arange(_DRAWS, 0, -1)
    expected = np.maximum(means_above.take(np.searchsorted(errors, least), mode="clip"), least)
    # The impacts are listed by regime and then by lag, and a long spell leads to the last regime.
    lags = model._impacts()[-max(model.p, model.q if model._in_logs else 0) :]
    impact = max(sum(params[name] for name in lags[0]), 0.0) if lags else 0.0
    # A time falls in a long spell more often than in a short one, so its error is usually high.
    if model._in_logs:
        mean = unit * np.exp(location + scale**2 / 2 + impact * scale * (expected - scale))
    else:
        mean = unit * scale * (1 + impact * expected) / (1 + impact * np.mean(errors**2))
    persistence = next(iter(model._persistence(params, data).values()))
    usual = running.credit / Baseline.of(data).mean
    return Reversion(running.credit / mean, usual, max(1 - persistence, 0.0) / mean)
