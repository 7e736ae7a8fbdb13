"""Pure functions on arrays: recurrences, laws and filters."""
