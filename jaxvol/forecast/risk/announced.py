"""What announcements in closed hours add to their nights, from how such nights moved before."""

from typing import NamedTuple

import numpy as np

from jaxvol.data.event_times import Placed
from jaxvol.data.sessions import DAY
from jaxvol.forecast.risk.daily import CLOSED_DAY, WILDEST, Past
from jaxvol.forecast.risk.ends import Ends
from jaxvol.models.tick_sv.diary import Diary
from jaxvol.models.tick_sv.inferring.standing import Standing
from jaxvol.models.tick_sv.regressors.announcements import by_kind

# Before any is seen, an announcement doubles a weeknight's variance, on the evidence of so many.
# More would hide most of an earnings night, which is worth many sessions and is rare.
_PRIOR_EVENTS = 0.5


class AnnouncedNights(NamedTuple):
    """For each kind: the days of a diary that follow such a night, and their number to each end."""

    past: np.ndarray
    coming: np.ndarray

    @classmethod
    def of(cls, standing: Standing, found: Ends) -> "AnnouncedNights":
        assert found.sessions is not None
        dates, kinds = standing.diary.dates, by_kind(standing.announcements).values()
        past = np.zeros((len(kinds), len(dates)), bool)
        coming = np.zeros((len(kinds), len(found.index)))
        for kind, times in enumerate(kinds):
            nights = Placed.of(times, found.sessions, int(dates[0].astype(int)) * DAY).night
            past[kind] = np.isin(dates, nights)
            so_far = np.cumsum(np.isin(found.sessions.dates, nights))
            coming[kind] = so_far[found.stretch.nights] - so_far[0]
        return cls(past, coming)

    def added(self, usual: Past, diary: Diary) -> np.ndarray | float:
        """Return one asset's `Stretch.announced`, given its forecasts without those nights."""
        if not self.coming.any():
            return 0.0
        parts, labels = usual.parts(1), diary.dates.astype("datetime64[ns]")
        session, night = (
            np.append(np.nan, x)[usual.asset.days.labels.searchsorted(labels)] for x in parts
        )
        closed = np.diff(diary.dates, prepend=diary.dates[0]).astype(int) - 1
        excess = (diary.overnight[0] ** 2 - night * (1 + CLOSED_DAY * closed)) / session
        is_known = self.past & np.isfinite(excess)
        total = np.where(is_known, np.minimum(excess, WILDEST), 0.0).sum(axis=1)
        prior = _PRIOR_EVENTS * parts[1][-1] / parts[0][-1]
        return (
            np.maximum((total + prior) / (is_known.sum(axis=1) + _PRIOR_EVENTS), 0.0) @ self.coming
        )
