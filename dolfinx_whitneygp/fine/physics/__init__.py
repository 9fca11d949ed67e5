"""The user's form: its declaration, the balance that it implies, and its lowering to a program.

A `Binding` reads a dataset's solves. At the first, a `Translation` turns the user's `Physics` into
a `FineForm`, which is free of UFL and is all that training and files see. Its words are:

    field       a scalar, a vector or a tensor among the unknowns (`Field`)
    scalar      one component of a field, which has its own balance (`Component`)
    entry       a port's input: a Dirichlet value, or what a boundary term reads
    varying     an input that is a Function or the mesh's nodes
    lift        the Dirichlet values that one unit of an input gives
    piece       a UFL integral on one set of entities, with one quadrature rule (`Piece`)
    term        a piece lowered to a program at its quadrature points (`Term`)
    feature     a value or a derivative of a function at such a point
    rows        what is read off the residual: fluxes, sources and outputs (`Balance`)
    reading     whether a and L are integrated together or apart (`discrete/integrals.py`)

A row of inputs ``x`` is ``[*parameters, *entries, source]``. A term's program reads one more input,
the rate ``1 / dt``, and the column ``[u, 1, history]`` as its state.
"""
