"""The change-point duration model."""

from jaxvol.models.cpd.model import CPD

__all__ = ["CPD"]
