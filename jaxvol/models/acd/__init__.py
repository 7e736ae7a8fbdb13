"""The autoregressive conditional duration models."""
