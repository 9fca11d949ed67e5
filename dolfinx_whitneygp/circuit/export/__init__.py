"""The circuit's programs, printed for other simulators.

`routines` picks the programs that `c` prints as loops, and `fmu` wraps those. `spice` prints the
circuit in continuous time as scalar elements.
"""
