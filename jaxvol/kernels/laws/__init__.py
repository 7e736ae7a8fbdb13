"""Probability distributions that the models share."""
