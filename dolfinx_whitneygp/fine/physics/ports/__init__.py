"""The ports of a form: their facets, and the shapes of their Functions."""
