"""The comparison of intraday models."""
