"""What the spans before say of a span's level."""

from typing import NamedTuple

import numpy as np

from jaxvol.data.sessions import DAY, Sessions
from jaxvol.models.tick_sv.measuring.averages import CAUSAL, divide
from jaxvol.models.tick_sv.measuring.blocks import NOTHING, Blocks
from jaxvol.models.tick_sv.tables.profile import Profile

# The history that predicts a session's level is the mean of a short and a long moving average.
# These are the weights that each gives the latest session.
_LATEST = np.array([0.6, 0.08])
# A fit's own history goes on into ticks that begin within this time of its end.
_FRESH = 10 * DAY
# A span's last blocks are averaged with this memory, and differ from the history by at most this.
RECENT_MEMORY, _MOST_RECENT = 20.0, 3.0


class Ending(NamedTuple):
    """Each span's sum of log variances, their number, and the variance of its last blocks."""

    total: np.ndarray
    seen: np.ndarray
    last: np.ndarray

    @classmethod
    def of(cls, blocks: Blocks, season: np.ndarray) -> "Ending":
        is_seen, precision = blocks.shape > 0, blocks.precision
        total = np.where(is_seen, np.log(blocks.local) - season, 0.0).sum(axis=1)
        last = CAUSAL.ratio(precision * blocks.net * np.exp(-season), precision, RECENT_MEMORY)
        return cls(total, is_seen.sum(axis=1), last[:, -1])

    def above(self, history: np.ndarray, usual: float | np.ndarray) -> np.ndarray:
        """Return how much further than `usual` each span ended above the history after it."""
        above = np.log(np.maximum(self.last, NOTHING)) - history - usual
        return np.nan_to_num(np.where(self.last > 0, above.clip(-_MOST_RECENT, _MOST_RECENT), 0.0))


class History(NamedTuple):
    """The two moving averages, in the last axis, as sums of log variances and of their weights."""

    total: np.ndarray = np.zeros(2)
    weight: np.ndarray = np.zeros(2)

    @classmethod
    def before(cls, profile: Profile, sessions: Sessions) -> "History":
        """Return the profile's own history if these sessions follow its sample, and else none."""
        if profile.last_close is None or not 0 <= sessions.open[0] - profile.last_close < _FRESH:
            return cls()
        weight = sessions.seconds[0] / profile.block / _LATEST
        return cls(profile.last_history * weight, weight)

    @property
    def level(self) -> np.ndarray:
        """The mean log variance, or NaN."""
        mean = divide(self.total, self.weight).mean(axis=-1)
        return np.where(self.weight.all(axis=-1), mean, np.nan)

    def after(self, total: np.ndarray, count: np.ndarray) -> "History":
        """Add a span."""
        pairs = zip(self, (total, count), strict=True)
        return History(*((1 - _LATEST) * old + np.expand_dims(new, -1) for old, new in pairs))


def level_history(totals: np.ndarray, counts: np.ndarray, history: History) -> np.ndarray:
    """Return the level before each span and after the last, given the fields of `Ending`."""
    levels = [history.level]
    for total, count in zip(totals, counts, strict=True):
        history = history.after(total, count)
        levels.append(history.level)
    return np.array(levels)
