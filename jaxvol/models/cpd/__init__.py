"""The change-point duration model."""
