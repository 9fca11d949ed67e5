"""What all fits in time share: maps of the state, trials on held-out steps, and drift."""
