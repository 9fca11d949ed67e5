"""Circuits joined at their ports: to each other in an assembly, and to the user's own problem.

The objects, from the smallest to the largest:

    PortBasis   One port of a model: its shapes, whose coefficients are c.
    Component   One model, as the map from all its ports' c to its *readings* y.
    Batch       The states, y and dy/dc of this rank's parts of one model.
    Group       A batch, with its parts' places and their entries in the network's local vector.
    Network     All groups. A *joint* is a port whose c is unknown; a *terminal*'s c is given.
    Device      A network with named ports. Each `OwnPort` consists of some `Site` objects.
    Catalogue   An assembly's device, with its models and its parts' parameters.
    Guest       A device that a `Mortar` couples to a `Host`, the user's own problem.
    System      The SNES for the joints of some networks, and for a host's unknown.

`Assembly` and `CoupledProblem` each drive one `System`. A *scalar* is one component of the unknown,
and a *current* is the outward flux tested with one shape.
"""
