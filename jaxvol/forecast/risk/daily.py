"""From forecasts of the sessions' variance to the risk of the whole return after a close.

    variance = session (open + night (nights + 0.4 closed) + announced)

`session` is the model's mean over those days, and the rest is a `Stretch`. `night` is learnt from
the asset's own returns. A fall, in deviations, follows Student's t with a scale and a tail of its
own for each horizon, which hold the skew and the moves of volatility on the way. Its quantile is
read where the assets' record of earlier forecasts puts it, as within the day.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol.data.sessions import CALENDAR_DAYS
from jaxvol.errors import DataError
from jaxvol.forecast.pooled.inputs import LONG_RUN, between, outcomes
from jaxvol.forecast.pooled.panel import DailyAsset
from jaxvol.forecast.pooled.prior import prior_for
from jaxvol.forecast.risk import ends
from jaxvol.forecast.risk.ends import FIRST_ROWS, Stretch
from jaxvol.models.tick_sv import normal_reach
from jaxvol.models.tick_sv.inferring.risk import EDGES, corrected
from jaxvol.models.tick_sv.inferring.standing import Asked

# A closed day adds this share of a weeknight's variance, so that a weekend has 1.8 times as much.
CLOSED_DAY = 0.4
# The prior of the night counts as this many overnight returns. What those give counts as this many
# whole days' returns, which are far noisier but also hold what the session's measure misses.
_PRIOR_NIGHTS, _PRIOR_DAYS = 10, 100
# A few nights with news make most of an asset's own sum, so its panel counts as this many days.
_PANEL_DAYS = 250
# One return counts as at most this many sessions' variance, or a split would stay for years.
WILDEST = 100.0
# The relative variance of a night's squared return.
_NIGHT_DISPERSION = 4.0
# The record of earlier forecasts fades with this memory in days.
_RECORD_MEMORY = 1000
# A session of more seconds than this has no night to speak of.
_ROUND_THE_CLOCK = 20 * 3600
_ONE_DAY = np.timedelta64(1, "D")


class Risk(NamedTuple):
    """For some ends: the expected variance, its band, and the falls. `years` is their open time."""

    variance: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    value_at_risk: np.ndarray
    expected_shortfall: np.ndarray
    years: np.ndarray

    def then(self, later: "Risk") -> "Risk":
        """Return the risk over this stretch and a later one. Falls add up as deviations do."""
        falls = (np.hypot(self[k], later[k]) for k in (3, 4))
        return Risk._make(
            [*(self[k] + later[k] for k in range(3)), *falls, self.years + later.years]
        )

    def to_frame(self, index: pd.Index) -> pd.DataFrame:
        bands = zip(("volatility", "lower", "upper"), np.sqrt(self[:3] / self.years), strict=True)
        falls = {"value_at_risk": self.value_at_risk, "expected_shortfall": self.expected_shortfall}
        return pd.DataFrame({"variance": self.variance, **dict(bands), **falls}, index)


class Past(NamedTuple):
    """An asset, and a model's forecasts after each of its days.

    Attributes:
        mean_variance: Gives those of the mean daily variance of so many days. Any but the last may
            be NaN.
        is_whole_day: Whether they hold the night.
        panel_night: After each day, the mean `night_ratio` of a panel that the asset is in.
    """

    asset: DailyAsset
    mean_variance: Callable[[int], np.ndarray]
    is_whole_day: bool
    panel_night: np.ndarray | None = None

    def parts(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return after each day the mean variance of so many sessions, and that of a weeknight."""
        forecast, sessions = self.mean_variance(count), ends.per_year(self.asset)
        usual = self._usual_night
        if not self.is_whole_day:
            return forecast, forecast * self.night_ratio()
        session = forecast / (1 + usual * (1 + CLOSED_DAY * (CALENDAR_DAYS / sessions - 1)))
        return session, usual * session

    @property
    def _usual_night(self) -> float:
        if (hours := self.asset.hours) is None:
            never_closes = ends.per_year(self.asset) == CALENDAR_DAYS
        else:
            never_closes = hours.open_seconds > _ROUND_THE_CLOCK
        return 0.0 if never_closes else prior_for(self.asset.kind).night

    def night_ratio(self) -> np.ndarray:
        """Return after each day the variance of a weeknight over that of a session."""
        days, before = self.asset.days, np.append(np.nan, self.mean_variance(1)[:-1])
        closed = np.diff(days.labels, prepend=days.labels[0]) / _ONE_DAY - 1 if days.dated else 0.0
        unit = before * (1 + CLOSED_DAY * np.maximum(closed, 0.0))
        by_nights = _shrunk_mean(days["overnight"] ** 2 / unit, self._usual_night, _PRIOR_NIGHTS)
        by_days = _shrunk_mean((days["return"] ** 2 - days["rv"]) / unit, by_nights, _PRIOR_DAYS)
        own = np.maximum(by_days, 0.0)
        if self.panel_night is None:
            return own
        share = _PANEL_DAYS / (_PANEL_DAYS + np.arange(1, len(days) + 1))
        return own + share * (self.panel_night - own)

    def returns(self, count: int) -> np.ndarray:
        """Return the log return over so many days after each, or NaN if one of them lacks it."""
        return count * outcomes(self.asset.days["return"], count)


def in_panel(pasts: Sequence[Past]) -> list[Past]:
    """Let assets that share their hours learn the size of their nights from each other."""
    each = [pd.Series(past.night_ratio(), past.asset.days.labels) for past in pasts]
    mean = pd.concat(each).groupby(level=0).mean()
    return [x._replace(panel_night=mean[x.asset.days.labels].to_numpy()) for x in pasts]


def _shrunk_mean(values: np.ndarray, prior: float | np.ndarray, weight: float) -> np.ndarray:
    is_known = np.isfinite(values)
    known = np.where(is_known, np.clip(values, -WILDEST, WILDEST), 0.0)
    return (_faded(known, LONG_RUN) + weight * prior) / (_faded(is_known, LONG_RUN) + weight)


def _faded(values: np.ndarray, memory: float) -> np.ndarray:
    """Return sums up to each row, whose weights fade by `1 / memory` a row."""
    means = pd.DataFrame(values.astype(float)).ewm(alpha=1 / memory).mean().to_numpy()
    total = memory * (1 - (1 - 1 / memory) ** np.arange(1, len(values) + 1))
    return (means * total[:, None]).reshape(values.shape)


def variances(parts: Sequence[np.ndarray], ahead: Stretch) -> np.ndarray:
    """Return what the open time and the closed time add to the variance, given `Past.parts`."""
    session, night = parts
    closed = night * (ahead.nights + CLOSED_DAY * ahead.closed) + session * ahead.announced
    return np.array([session * ahead.open, closed])


def risk_of(
    parts: np.ndarray,
    count: int,
    kind: str,
    asked: Asked,
    chance: np.ndarray,
    years: np.ndarray,
) -> Risk:
    """Return the risk of `variances` over so many sessions, at the risk as a record corrects it."""
    from scipy.special import gammaln, stdtrit

    prior, variance = prior_for(kind), parts.sum(axis=0)
    noise = _NIGHT_DISPERSION * (parts[1] / variance) ** 2 / count
    spread = np.sqrt(between(prior.spread, count) ** 2 + np.log1p(noise))
    band = variance * np.exp(normal_reach(asked.level) * spread * [[-1], [1]] - spread**2 / 2)
    scale, freedom = between(prior.tail, count)
    fall = -stdtrit(freedom, chance)
    density = np.exp(gammaln((freedom + 1) / 2) - gammaln(freedom / 2)) / np.sqrt(np.pi * freedom)
    density *= (1 + fall**2 / freedom) ** (-(freedom + 1) / 2)
    beyond = density * (freedom + fall**2) / (freedom - 1) / chance
    lower, upper = np.minimum(band[0], variance), np.maximum(band[1], variance)
    return Risk._make([variance, lower, upper, *scale * np.sqrt(variance) * [fall, beyond], years])


def _chances(pasts: Sequence[Past], count: int, risk: float) -> list[np.ndarray]:
    """Return after each asset's days the level at which all assets' record puts a quantile."""
    from scipy.special import stdtr

    labels = np.unique(np.concatenate([past.asset.days.labels for past in pasts]))
    counts, rows = np.zeros((len(labels), len(EDGES))), []
    for past in pasts:
        rows.append(np.searchsorted(labels, past.asset.days.labels))
        variance = variances(past.parts(count), ends.after_each_day(past.asset, count)).sum(axis=0)
        scale, freedom = between(prior_for(past.asset.kind).tail, count)
        with np.errstate(invalid="ignore"):  # A regression may forecast a negative variance.
            below = stdtr(freedom, past.returns(count) / np.sqrt(variance) / scale)
        origins = FIRST_ROWS - 1 + np.flatnonzero(np.isfinite(below[FIRST_ROWS - 1 :]))
        # An outcome counts from its last day on, and shares its days with the others.
        counts[rows[-1][origins + count]] += (below[origins, None] <= EDGES) / count
    chances = corrected(risk, _faded(counts, _RECORD_MEMORY))
    return [chances[own] for own in rows]


def ahead_of(pasts: Sequence[Past], stretches: Sequence[Stretch], asked: Asked) -> list[Risk]:
    """Return each asset's risk over its own stretches, from its last close."""
    found = [np.zeros((len(Risk._fields), len(own.nights))) for own in stretches]
    for count in {int(x) for own in stretches for x in own.nights} - {0}:
        chances = _chances(pasts, count, asked.risk)
        for past, own, chance, table in zip(pasts, stretches, chances, found, strict=True):
            stretch = Stretch._make(x[own.nights == count] for x in np.broadcast_arrays(*own))
            parts = variances([x[-1] for x in past.parts(count)], stretch)
            if not np.all(parts[0] > 0):
                raise DataError("The forecast of the variance is not positive: use another model.")
            rest = np.full(len(stretch.open), chance[-1]), stretch.open / ends.per_year(past.asset)
            table[:, own.nights == count] = risk_of(parts, count, past.asset.kind, asked, *rest)
    return list(map(Risk._make, found))


def forecasts(pasts: Sequence[Past], asked: Asked) -> list[pd.DataFrame]:
    """Return each asset's table of `risk_forecast`."""
    each = [ends.ends_of(past.asset, asked) for past in pasts]
    found = ahead_of(pasts, [own.stretch for own in each], asked)
    return [risk.to_frame(own.index) for risk, own in zip(found, each, strict=True)]


def rolling(pasts: Sequence[Past], asked: Asked) -> list[pd.DataFrame]:
    """Return each asset's table of `rolling_risk_forecast`."""
    (count,), frames = asked.days, []
    for past, chance in zip(pasts, _chances(pasts, count, asked.risk), strict=True):
        stretch, outcome = ends.after_each_day(past.asset, count), past.returns(count)
        parts, years = (
            variances(past.parts(count), stretch),
            stretch.open / ends.per_year(past.asset),
        )
        risk = risk_of(parts, count, past.asset.kind, asked, chance, years)
        table = risk.to_frame(past.asset.days.index.rename("origin")).assign(**{"return": outcome})
        frames.append(table.iloc[FIRST_ROWS - 1 :].dropna())
    if not any(map(len, frames)):
        raise DataError(
            f"No forecast of {count} days has its outcome: give over {FIRST_ROWS + count} days, "
            "with their closes or their column return."
        )
    return frames
