"""What the inputs of the solves show alone: their scales, their ties and their grids."""
