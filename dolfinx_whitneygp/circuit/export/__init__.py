"""The circuit for other simulators.

`description` runs the circuit's equations on `tracing` arrays, which gives a `graph` of operations.
`c` writes that as loops, `fmu` wraps those, and `spice` writes it as scalar elements.
"""
