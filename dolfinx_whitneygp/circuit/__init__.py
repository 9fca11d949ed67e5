"""The circuit: its inputs, its terms, its solve and its answers. It needs only NumPy."""
