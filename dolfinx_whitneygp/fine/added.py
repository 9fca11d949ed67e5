"""The arguments of `Dataset.add`, read beside a form that the solve need not satisfy."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from dolfinx_whitneygp.fine import fields
from dolfinx_whitneygp.fine.components import component_totals
from dolfinx_whitneygp.fine.conditions import SOURCE, read_conditions
from dolfinx_whitneygp.fine.fields import Given
from dolfinx_whitneygp.fine.physics.binding import Binding, Reading
from dolfinx_whitneygp.fine.physics.declared.declaration import Varying
from dolfinx_whitneygp.fine.physics.scheme import Previous
from dolfinx_whitneygp.fine.sample import Added
from dolfinx_whitneygp.parallel import collective


def read_added(binding: Binding, added: Added, previous: Previous | None) -> Reading:
    """What the form says of a solve, but with any totals and source of the user's. Collective."""
    space = binding.space
    parameters, boundary, varying = _apart(binding, added.parameters, added.boundary)
    conditions = read_conditions(
        space,
        binding.parameters,
        parameters,
        boundary,
        added.source,
        added.cell_order,
        binding.entries,
    )
    has_source = added.source is not None
    is_field = not isinstance(added.flux, Mapping | None)
    if conditions.profiles.keys() - {SOURCE}:
        raise TypeError("With physics, each entry in boundary is one number.")
    if binding.scalars > 1 and has_source:
        raise TypeError("A system has its loads in its form. Leave source out.")
    if binding.moves and ((space.ports and is_field) or has_source):
        raise TypeError(
            "With the nodes as an input, give flux as each port's total on the moved mesh, "
            "and leave source out: the form has it."
        )
    if added.flux is None and previous is not None:
        totals = None
    elif binding.scalars == 1 and space.ports:
        totals = fields.fluxes(space, added.flux)[0]
    else:
        totals = component_totals(space, added.flux if space.ports else {}, binding.scalars)

    x = np.append(conditions.numbers[:-1], 0.0)
    reading = binding.measure(added.u, added.flux, x, previous, varying)
    assert binding.form is not None
    needs_weight = binding.form.facts.weighted and is_field
    if totals is not None and not needs_weight:
        reading = reading._replace(totals=totals)
    if has_source:
        reading = reading._replace(source=conditions.numbers[-1] * space.complex.volume)
    return reading


def _apart(
    binding: Binding, parameters: Given, boundary: Given
) -> tuple[Given, Given, dict[str, Varying]]:
    """The parameters and the entries that are numbers, and then all that are fields. Collective."""
    if not binding.varying:
        return parameters, boundary, {}
    with collective(binding.space.comm):
        groups = [dict(parameters or {}), dict(boundary or {})]
        for name, of_port in binding.varying.items():
            if name not in groups[of_port]:
                raise ValueError(f"Missing {name!r}; give this solve's Function or geometry.")
    varying = {name: groups[of_port].pop(name) for name, of_port in binding.varying.items()}
    return groups[0], groups[1], varying
