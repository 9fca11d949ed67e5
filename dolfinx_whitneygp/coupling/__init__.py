"""Circuits joined at their ports: to each other in an assembly, and to the user's own problem."""
