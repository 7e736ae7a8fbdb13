"""What every intraday result answers beyond its bands: paths, forecasts and event studies."""
