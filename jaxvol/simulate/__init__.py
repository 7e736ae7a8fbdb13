"""Markets with known volatility."""

from jaxvol.simulate.designs import li_nolte, news_and_bounce, pelletier_wei
from jaxvol.simulate.market import Market

__all__ = ["Market", "li_nolte", "news_and_bounce", "pelletier_wei"]
