"""Sampling posteriors."""
