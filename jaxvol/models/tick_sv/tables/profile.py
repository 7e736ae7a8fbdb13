"""What TickSV learns from a sample beside its parameters, and carries over to new ticks."""

from dataclasses import dataclass

import numpy as np

from jaxvol._util.saving import saveable
from jaxvol.data.ticks import Ticks
from jaxvol.models.tick_sv.gauges.blending import Gauge
from jaxvol.models.tick_sv.measuring.seasons import Slots
from jaxvol.models.tick_sv.measuring.walks import MINUTE


@saveable
@dataclass(frozen=True)
class Profile:
    """One asset's habits. The defaults are those of a fit that was saved without a profile.

    Attributes:
        source: The kind of ticks, the symbol and the seconds in a session. Others need their own.
        block: The seconds over which the variance is constant.
        gauges, anchor_share: What `blend` joins with the returns.
        pattern: The log variance that the diurnal curve misses, in each block of the day.
        weekdays: The log variance of each day of the week, from Monday.
        usual_recent, usual_jumped: The means of those columns of the table.
        jump_level, jump_square: The squared jumps per second, and the mean square of one.
        jump_pattern: Their factor in each block of the day.
        last_close, last_history: Where the sample ended, and its history by then.
        steadiness: The share of `Blocks.inflation` that the likelihood allows for.
        learnt_from: The number of blocks that held an observation.
        sharpness: The share of the bursts' variance that the observations show as bursts.
    """

    source: tuple[str, str | None, float] | None = None
    block: int = MINUTE
    gauges: tuple[Gauge, ...] = ()
    anchor_share: float = 1.0
    pattern: tuple[float, ...] = ()
    weekdays: tuple[float, ...] = ()
    usual_recent: float = 0.0
    usual_jumped: float = 0.0
    jump_level: float = 0.0
    jump_square: float = 0.0
    jump_pattern: tuple[float, ...] = ()
    last_close: int | None = None
    last_history: float = 0.0
    steadiness: float = 0.0
    learnt_from: int = 0
    sharpness: float = 1.0

    @property
    def is_blank(self) -> bool:
        return self.source is None

    @property
    def constants(self) -> dict[str, float]:
        """What `equations.as_measured` reads."""
        return {"block": float(self.block), "sharpness": self.sharpness}

    def suits(self, ticks: Ticks) -> bool:
        return self.is_blank or self.source == source_of(ticks)

    def season(self, slots: Slots) -> np.ndarray:
        """Return the log variance that the pattern and the day of the week add."""
        season = np.zeros(slots.slot.shape)
        if len(self.pattern) == slots.size:
            season += np.take(self.pattern, slots.slot)
        if self.weekdays:
            season += np.take(self.weekdays, slots.weekday)
        return season

    def jump_season(self, slots: Slots) -> np.ndarray:
        """Return the factor of the squared jumps."""
        if len(self.jump_pattern) != slots.size:
            return np.ones(slots.slot.shape)
        return np.take(self.jump_pattern, slots.slot)


def source_of(ticks: Ticks) -> tuple[str, str | None, float]:
    return ticks.kind, ticks.symbol, float(ticks.sessions.length)
