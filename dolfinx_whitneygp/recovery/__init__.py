"""The flux law and the circuit solve, on small arrays. Only `schur` needs more than NumPy."""
