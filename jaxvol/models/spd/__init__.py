"""The stochastic price duration model."""

from jaxvol.models.spd.model import SPD

__all__ = ["SPD"]
