"""Probability laws that the models share."""
