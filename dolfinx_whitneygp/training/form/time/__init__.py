"""The circuit of a form in time: its basis' size, what it must learn, and its bands."""
