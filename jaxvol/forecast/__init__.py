"""Daily forecasting systems and their evaluation."""
