"""PooledHAR: one daily model for many assets."""
