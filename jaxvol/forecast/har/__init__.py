"""The heterogeneous autoregression and its variants, by least squares."""

from jaxvol.forecast.har.model import HAR
from jaxvol.forecast.har.results import HARFit

__all__ = ["HAR", "HARFit"]
