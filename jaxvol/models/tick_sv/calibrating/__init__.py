"""Learning a `Calibration` from a sample, by measuring it at ever better ones: see `calibrate`."""
