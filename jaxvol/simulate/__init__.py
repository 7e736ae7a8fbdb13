"""Markets with known volatility."""
