"""The score-driven Skellam model."""
