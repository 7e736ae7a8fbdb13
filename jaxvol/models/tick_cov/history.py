"""What a fit keeps of its days for later ones, and how new days join its assets."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxvol._util.saving import saveable
from jaxvol.data.joining import joined
from jaxvol.data.ticks import Ticks
from jaxvol.errors import DataError
from jaxvol.models.tick_cov.states.motion import CovEvidence
from jaxvol.models.tick_sv.diary import Diary
from jaxvol.realized.covariance.panel import Name, Panel


@saveable
@dataclass(frozen=True, eq=False)
class CovHistory:
    """All that the state and the forecasts need of some sessions.

    Attributes:
        evidence: Each group's readings.
        rates: For each session, what `daily_rates` gives.
        diary: The assets' days, if they were kept.
    """

    dates: np.ndarray
    evidence: tuple[CovEvidence, ...]
    rates: tuple[np.ndarray, ...]
    diary: Diary | None = None

    def before(self, date: np.datetime64) -> "CovHistory | None":
        """Return the sessions before a date, if there are any."""
        if not (count := int(np.searchsorted(self.dates, date))):
            return None
        evidence = tuple(each.first(count) for each in self.evidence)
        return CovHistory(self.dates[:count], evidence, self.rates[:count])

    def then(self, later: "CovHistory") -> "CovHistory":
        """Return these sessions followed by later ones."""
        dates = np.append(self.dates, later.dates)
        return CovHistory(dates, followed(self.evidence, later.evidence), self.rates + later.rates)


def followed(
    earlier: Sequence[CovEvidence], later: Sequence[CovEvidence]
) -> tuple[CovEvidence, ...]:
    """Return each group's readings of some days, and then those of later ones."""
    return tuple(first.then(second) for first, second in zip(earlier, later, strict=True))


def recent_panel(old: Mapping[Hashable, Ticks], new: Mapping[Name, Ticks]) -> Panel:
    """Return the assets from the first new date on. Those that have no such day are left out.

    An asset that comes late changes the hours in common of its date, so the others' old days from
    there on are in it too.
    """
    added: dict[Hashable, Ticks] = dict(new.items())
    first, recent = min(ticks.sessions.dates[0] for ticks in added.values()), {}
    for name, ticks in old.items():
        if name in added:
            try:
                whole = joined(ticks.select(str(min(first, ticks.sessions.dates[-1]))), added[name])
            except DataError as error:
                raise DataError(f"{name!r}: {error}") from None
            # The asset's own fit has counted the rows that were dropped from its old days.
            recent[name] = replace(whole.select(str(first)), cleaning=added[name].cleaning)
        elif ticks.sessions.dates[-1] >= first:
            recent[name] = replace(ticks.select(str(first)), cleaning={})
    panel = Panel.of(recent)
    for name, ticks in zip(panel.names, panel.ticks, strict=True):
        had = old[name].sessions.dates
        if len(lost := np.setdiff1d(had[had >= first], ticks.sessions.dates)):
            raise DataError(
                f"{name!r} has no price on {lost[0]} in the hours of the new data: check those."
            )
    return panel
