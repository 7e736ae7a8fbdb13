"""Moves that are not volatility: jumps, drift bursts, and splits and rolls overnight."""
