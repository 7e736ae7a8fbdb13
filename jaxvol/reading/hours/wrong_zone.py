"""What to do about times that another zone fits better: correct a vendor's, and warn of others."""

from dataclasses import dataclass

import numpy as np

from jaxvol.data import calendars
from jaxvol.data.sessions import HOUR
from jaxvol.reading.columns.formats import GENERIC, Format
from jaxvol.reading.columns.raw_rows import Rows, some_price
from jaxvol.reading.findings import Findings
from jaxvol.reading.hours.activity import moves
from jaxvol.reading.hours.remedies import hours_covering
from jaxvol.reading.hours.zone_fit import ZoneFit
from jaxvol.reading.times.placing import Placement
from jaxvol.reading.times.zone_names import COMMON_CLOCKS


@dataclass
class ZoneCheck:
    """The sorted rows of one asset, held against the usual hours of a session."""

    fit: ZoneFit
    session: str
    placement: Placement

    @classmethod
    def of(
        cls, rows: Rows, step: int, reach: tuple[int, int], session: str, placement: Placement
    ) -> "ZoneCheck":
        """Prepare the check. `step` is that of the times' grid, and `reach` as in `ZoneFit`."""
        time, trading = rows["time"], None
        if step:  # a grid has as many rows in quiet hours as in busy ones
            price = np.nan_to_num(some_price(rows), posinf=0, neginf=0)
            moved, trading = moves(price), rows.get("size")
            if trading is None or not np.any(trading > 0):
                change = np.abs(np.diff(price, prepend=price[0]))[moved]
                trading = (
                    np.square(change.clip(max=np.quantile(change, 0.95))) if change.any() else None
                )
            else:
                trading = trading[moved].clip(0)
            time = time[moved]
        first, last = int(time[0]), int(time[-1])
        dates = calendars.dates_around(first, last)
        # Holidays are left open, lest trading on one count against every zone alike.
        hours = calendars.schedule(session, placement.tz, first, last, dates[np.is_busday(dates)])
        return cls(ZoneFit(time, trading, reach, step, hours), session, placement)

    def vendors_zone(self, layout: Format, findings: Findings, *, doubt: bool) -> str:
        """Return the one of a vendor's zones that the data choose, or else the one assumed."""
        assumed = self.placement.written
        zone = self.fit.better(assumed, layout.other_zones) or assumed
        if zone != assumed:
            findings.note(
                f"The times fit the hours of {self.session} as {zone} and not as {assumed}, so "
                "they were read as the first."
            )
        is_likeliest = zone != assumed and zone == layout.other_zones[0]
        others = (assumed, *layout.other_zones)
        if (
            doubt
            and layout.caution
            and not (is_likeliest or self.fit.confirms(assumed, zone, others))
        ):
            findings.doubt(
                f"{layout.caution} These do not show which, and were read as {zone}. Pass "
                f"tz={zone!r} to confirm that, or another zone."
            )
        return zone

    def advice(self, time: np.ndarray, layout: Format) -> str:
        """Say which zone would fit clearly better, and what to do. Empty if none would."""
        _, own, written, naive = self.placement
        if not naive and not own:
            zone = self.fit.better(self.placement.tz, COMMON_CLOCKS, sign=-1)
            if zone is None:
                return ""
            return (
                f"The data fit the hours {self.session} if their zone is {zone} and not "
                f"{self.placement.tz}: pass tz={zone!r}."
            )
        if not naive and layout.name != GENERIC.name and not layout.other_zones:
            return ""  # a vendor's instants are beyond doubt
        zone = self.fit.better(written, (own or written, *COMMON_CLOCKS))
        if zone is None:
            return ""
        fitting = f"but fit the hours of {self.session} if their zone is {zone}"
        if not naive:
            return (
                f"The times are labelled {written}, {fitting}. If the label is wrong, write them "
                "without one and give that zone as tz."
            )
        if own:
            return f"The times were read as {written}, {fitting}: pass tz={zone!r}."
        hours = int(np.median(self.fit.offsets(zone) - self.fit.offsets(written))) / HOUR
        return (
            f"The times run {abs(hours):g} h {'ahead of' if hours > 0 else 'behind'} the hours "
            f"{self.session}, as if their zone were another, but tz names that of both. Give the "
            f"hours on the file's clock, as in {hours_covering(time, 0, written)}."
        )
