"""The score-driven Skellam model."""

from jaxvol.models.skellam.model import SkellamGAS

__all__ = ["SkellamGAS"]
