"""Files and frames to clean sessions of ticks, durations and price changes."""
