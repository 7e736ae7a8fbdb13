"""Putting rows in order and dropping the bad ones."""
