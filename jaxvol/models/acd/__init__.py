"""The ACD family: each duration's distribution is a function of earlier durations."""

from jaxvol.models.acd.acd import ACD
from jaxvol.models.acd.log_acd import LogACD
from jaxvol.models.acd.tacd import TACD

__all__ = ["ACD", "TACD", "LogACD"]
