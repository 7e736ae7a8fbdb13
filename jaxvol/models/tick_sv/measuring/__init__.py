"""From ticks to one observation of the variance in each block of time. No parameter enters."""
