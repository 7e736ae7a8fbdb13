"""A sample as the table of blocks that the likelihood reads."""
