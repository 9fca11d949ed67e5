"""The mesh's side of a form: degrees of freedom, integrals and quadrature points."""
