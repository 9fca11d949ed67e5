"""The circuit: its terms, its solve and its bands. It needs only NumPy."""
