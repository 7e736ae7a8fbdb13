"""From the blocks' observations to the law of the variance, at given parameters."""
