"""A query's inputs: checked, scaled, and measured against those of training."""
