"""The Galerkin projection of a form: its basis, its exact parts and its cubature."""
