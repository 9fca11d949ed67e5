"""Gaussian processes on small arrays. They know no circuit; predicting needs only NumPy."""
