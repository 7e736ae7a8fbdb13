"""What the user knows beside the ticks, as terms that add to the log variance."""
