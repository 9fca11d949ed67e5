"""Training on runs in time."""
