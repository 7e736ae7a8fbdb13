"""Helpers that know nothing of volatility."""
