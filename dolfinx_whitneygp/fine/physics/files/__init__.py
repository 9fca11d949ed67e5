"""A form and its vectors in a file, for any number of ranks."""
