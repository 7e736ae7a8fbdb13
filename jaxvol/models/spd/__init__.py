"""The stochastic price duration model."""
