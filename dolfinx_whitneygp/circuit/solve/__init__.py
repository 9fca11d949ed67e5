"""The one solve: a task made of the circuit's equations, performed in C or by NumPy."""
