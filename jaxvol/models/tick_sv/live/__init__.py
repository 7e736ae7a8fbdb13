"""TickSV on a live feed. `feed` reads, `desk` keeps the time, and `progress` closes the bins."""
