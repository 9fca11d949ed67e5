"""Inputs that are fields: a Function, or the mesh's nodes."""
