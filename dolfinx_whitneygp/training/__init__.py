"""From a training set to a model. `pipeline.train` is the way in."""
