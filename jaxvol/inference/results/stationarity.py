"""Whether shocks die out at a result's parameters."""

from collections.abc import Mapping, Sequence

import numpy as np

# In n observations, a persistence within about 10 / n of 1 cannot be told from a unit root: that
# is near the 10% point of Dickey and Fuller's statistic n (1 - persistence).
_UNIT_ROOT_REACH = 10
# Below this, shocks halve within 70 observations, however short the sample.
_SURELY_STATIONARY = 0.99
# The share of a posterior's draws from which it is in doubt.
_DOUBTFUL_SHARE = 0.25
_ADVICE = (
    "Do not rely on standard errors, forecasts or simulations. If the level shifts within the "
    "sample, split it there or model the shift."
)


def largest_root(coefficients: Sequence[float]) -> float:
    """Return the factor by which an autoregression's slowest shock shrinks at each step."""
    return float(np.abs(np.roots([1.0, *np.negative(coefficients)])).max(initial=0.0))


def doubt_of_fit(persistence: Mapping[str, float], nobs: int) -> str | None:
    """Return a warning if the persistence of any part of a model is 1 or more, or as good as."""
    part = max(persistence, key=persistence.__getitem__, default=None)
    if part is None or persistence[part] < _limit(nobs):
        return None
    found = f"the persistence of {part} is {persistence[part]:.6g}"
    if persistence[part] >= 1:
        return f"The fit is not stationary: {found}, so shocks never die out. {_ADVICE}"
    return (
        f"The fit is as good as not stationary: {found}, which {nobs:,} observations cannot tell "
        f"from 1. {_ADVICE}"
    )


def doubt_of_draws(persistences: Sequence[Mapping[str, float]], nobs: int) -> str | None:
    """Return a warning if many of a posterior's draws would each earn one."""
    for part in persistences[0]:
        share = np.mean([each[part] >= _limit(nobs) for each in persistences])
        if share >= _DOUBTFUL_SHARE:
            return (
                f"{share:.0%} of the draws are not stationary, or as good as: the persistence of "
                f"{part} is {_limit(nobs):.6g} or more. {_ADVICE}"
            )
    return None


def _limit(nobs: int) -> float:
    return max(_SURELY_STATIONARY, 1 - _UNIT_ROOT_REACH / nobs)
