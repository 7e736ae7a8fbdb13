"""Measurements beside the returns, each trusted as far as the returns bear it out."""
