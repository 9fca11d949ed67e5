"""The circuit of a steady form: its basis' size, what it must learn, and its bands."""
