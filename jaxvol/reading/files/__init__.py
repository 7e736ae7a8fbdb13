"""Paths and frames to tables."""
