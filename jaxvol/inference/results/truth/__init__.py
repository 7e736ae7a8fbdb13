"""Bands for the true variance: the distribution of the error of any estimate, given the data."""
