"""What users get back: a prediction, a run, one step, or a linear model."""
