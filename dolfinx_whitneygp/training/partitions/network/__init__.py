"""Training of the transformer that gives a partition of unity."""
