"""TickSV: ticks to jumps, then to one summary a minute, then to a state-space model."""

from jaxvol.models.tick_sv.model import TickSV

__all__ = ["TickSV"]
