"""Files and frames to clean ticks. Rows pass through files, columns, times, hours and cleaning."""
