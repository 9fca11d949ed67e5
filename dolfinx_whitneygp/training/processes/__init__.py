"""Fit the Gaussian processes: regressions, classifiers, and the calibration of their bands."""
