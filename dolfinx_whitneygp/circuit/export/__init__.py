"""The circuit's programs, printed for other simulators.

`tasks` picks what `c` prints as tables for the C of `native`, and `fmu` wraps those. `spice`
prints the circuit in continuous time as scalar elements.
"""
