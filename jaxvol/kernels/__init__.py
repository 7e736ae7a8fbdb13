"""Pure functions on arrays: recurrences, distributions and filters."""
