"""Queries and steps beside the last release, the peers and the solver."""
