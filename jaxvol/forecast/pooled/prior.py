"""What public data up to 2013 say of daily variances and returns, before an asset's own do.

scripts/daily_prior.py writes prior.json, and names the data and their makers.
"""

import json
from functools import cache
from importlib.resources import files
from typing import NamedTuple

import numpy as np

from jaxvol.forecast.pooled.inputs import OWN


class DailyPrior(NamedTuple):
    """For one kind of measure. Arrays have a row for each of `HORIZONS`.

    Attributes:
        alone, together: The coefficients without the market's terms, and with those of many assets.
        spread: The deviation of the log of the realized variance about its forecast.
        tail: The scale and the degrees of freedom of the Student's t that falls follow, in units of
            the forecast's deviation.
        night: The variance of a weeknight over that of a session.
    """

    alone: np.ndarray
    together: np.ndarray
    spread: np.ndarray
    tail: np.ndarray
    night: float

    def coefficients(self, assets: float | None) -> np.ndarray:
        """Return those for a market of so many assets, or for none. Few make a poor market."""
        if assets is None:
            return self.alone
        alone = np.pad(self.alone, ((0, 0), (0, len(OWN))))
        return alone + (1 - 1 / assets) * (self.together - alone)


@cache
def prior_for(kind: str) -> DailyPrior:
    """Return the prior for one of `KINDS`."""
    found = json.loads(files(__package__).joinpath("prior.json").read_text(encoding="utf-8"))[kind]
    *arrays, night = (found[name] for name in DailyPrior._fields)
    return DailyPrior._make([*map(np.array, arrays), night])
