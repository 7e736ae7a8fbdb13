"""HAR-CJN and its parts."""
