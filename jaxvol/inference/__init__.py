"""Parameters, maximum likelihood, NUTS, batches and results, for any model."""
