"""The inputs of one solve, checked and split into means and what varies in space."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_whitneygp.errors import by_component, check_names
from dolfinx_whitneygp.fine import fields
from dolfinx_whitneygp.fine.fields import FieldLike, Given
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.parallel import collective

SOURCE = ""  # the location of the source, beside the ports' names; a port may be called "source"


@dataclass
class Conditions:
    """Inputs of one solve.

    Attributes:
        numbers: The parameters, the mean entry of each port that takes one, and the mean source.
        profiles: By port, or `SOURCE`, this rank's departure from the mean, where there is one.
    """

    numbers: np.ndarray
    profiles: dict[str, np.ndarray]


def entry_ports(space: FineSpace) -> list[str]:
    """The ports that have an entry in ``boundary``."""
    return [name for name, port in space.ports.items() if port.kind != "outflow"]


def weights(space: FineSpace, location: str) -> np.ndarray:
    """Measures of this rank's facets of a port, or of its cells for `SOURCE`."""
    if location == SOURCE:
        return space.volumes
    return space.complex.matrices.areas[space.complex.port_dofs[list(space.ports).index(location)]]


def profile(
    space: FineSpace, location: str, value: FieldLike, order: str = "local"
) -> tuple[float, np.ndarray | None]:
    """Mean and departure from it of a source or a Dirichlet value. Collective."""
    if location == SOURCE:
        values = fields.cell_values(space, "source", value, order)
    elif space.ports[location].kind == "value":
        values = fields.port_values(space, location, value)
    else:
        raise TypeError(f"boundary[{location!r}] must be one number: the port's outward total.")
    return fields.split(space, values, weights(space, location))


def read_conditions(
    space: FineSpace,
    names: Sequence[str],
    parameters: Given,
    boundary: Given,
    source: FieldLike | None,
    order: str = "local",
    ports: Sequence[str] | None = None,
    varying: Collection[str] = (),
) -> Conditions:
    """Check the user's inputs against the parameter ``names`` and the ports. Collective.

    ``ports`` are the names of the entries, if a port may have several. ``varying`` are those
    of the inputs that stand for Functions.
    """
    ports = entry_ports(space) if ports is None else ports
    parameters, boundary = ({} if given is None else given for given in (parameters, boundary))
    with collective(space.comm):
        parameters = by_component(parameters, names, varying)
        check_names("parameters", parameters, names)
        boundary = by_component(boundary, ports, varying)
        check_names("boundary", boundary, ports)
        entries = {name: boundary[name] for name in ports}
        entries[SOURCE] = 0.0 if source is None else source
        numbers = {name: fields.number(f"parameters[{name!r}]", parameters[name]) for name in names}
        for location, value in entries.items():
            what = "source" if location == SOURCE else f"boundary[{location!r}]"
            is_uniform = fields.is_number(value) or location not in (*space.ports, SOURCE)
            numbers[location] = fields.number(what, value) if is_uniform else np.nan
    in_space = [location for location in entries if math.isnan(numbers[location])]
    if any(theirs != in_space for theirs in space.comm.allgather(in_space)):
        raise ValueError("An input is a number on some ranks only. Pass the same kind on all.")
    profiles = {}
    for location in in_space:
        numbers[location], rest = profile(space, location, entries[location], order)
        if rest is not None:
            profiles[location] = rest
    values = fields.same_everywhere(space, "inputs", np.array(list(numbers.values())))
    return Conditions(values, profiles)
