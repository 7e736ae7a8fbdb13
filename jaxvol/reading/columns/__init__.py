"""Tables to rows: which column holds what."""
