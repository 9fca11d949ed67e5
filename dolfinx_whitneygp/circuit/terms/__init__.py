"""The terms of a circuit. `term` says what one is."""
