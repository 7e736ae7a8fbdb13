"""Model-free measures and jump tests."""
