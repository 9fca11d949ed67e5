"""What a form and its conditions do with the inputs that are fields. The calls are collective."""

from __future__ import annotations

import dolfinx
import numpy as np

from dolfinx_whitneygp.fine.nodes import placed
from dolfinx_whitneygp.fine.physics.declared.declaration import Physics
from dolfinx_whitneygp.fine.physics.declared.previous import is_among
from dolfinx_whitneygp.fine.physics.discrete.pieces import port_pairs
from dolfinx_whitneygp.fine.physics.discrete.unknown import Unknown
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.fine.physics.inputs.modes import InputModes
from dolfinx_whitneygp.fine.physics.inputs.space import (
    COEFFICIENT,
    LOAD,
    NODES,
    InputFacts,
    InputSpace,
    geometry_space,
)
from dolfinx_whitneygp.fine.physics.terms import NEXT, Term
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.program.derivative import partials
from dolfinx_whitneygp.program.graph import STATE, Graph

_AT_ONCE = 2**14  # entities whose basis functions are looked at


def varying_of(space: FineSpace, physics: Physics, unknown: Unknown) -> list[InputModes]:
    """Each input that is a field, with all its degrees of freedom, and no values yet."""
    found = []
    for name, value in physics.varying.items():
        is_nodes = isinstance(value, dolfinx.mesh.Geometry)
        places = {unknown.place_of(bc) for bc in physics.bcs if bc.g is value._cpp_object}
        targets = sorted([index, *path] for index, path in places)
        facts = InputFacts(name, name in physics.ports, NODES if is_nodes else LOAD, targets)
        own = InputSpace(
            facts, space, geometry_space(space.mesh) if is_nodes else value.function_space
        )
        found.append(InputModes.single(own, np.zeros(own.dofs.size)))
    return found


def dirichlet_inputs(physics: Physics, unknown: Unknown) -> np.ndarray:
    """For each degree of freedom, the index of the input that gives it its value, or -1."""
    indices = np.full(unknown.size, -1)
    handles = [value._cpp_object for value in physics.varying.values()]
    for bc in physics.bcs if handles else ():  # a later one overrides an earlier one
        indices[unknown.fixed_by(bc)] = next((i for i, g in enumerate(handles) if g is bc.g), -1)
    return indices


def narrow(
    form: FineForm, physics: Physics, dirichlet: np.ndarray, nodes: np.ndarray | None
) -> None:
    """Cut each input that is a field down to the degrees of freedom that matter, and read it.

    Those are what the terms read, and what ``dirichlet`` (from `dirichlet_inputs`) takes. An input
    that multiplies the unknown becomes a `COEFFICIENT`. ``nodes`` are the solve's own.
    """
    read = [np.zeros(modes.space.dofs.size, dtype=bool) for modes in form.varying]
    for term in (term for term in [*form.terms, *form.updates] if term.integral.varying):
        for start in range(0, len(term.entities), _AT_ONCE):
            for index, dofs in term.inputs.dofs_read(term.entities[start : start + _AT_ONCE]):
                read[index][dofs] = True
    coefficients = {index for term in [*form.terms, *form.updates] for index in _coefficients(term)}
    for index, (modes, value) in enumerate(zip(form.varying, physics.varying.values())):
        facts = modes.space.facts
        is_read = is_among(value, physics.coefficients)
        read[index] |= facts.kind == NODES or (is_read and not form.terms)
        if facts.kind == LOAD and index in coefficients:
            facts.kind = COEFFICIENT
        if facts.is_entry and facts.name in form.space.ports:
            read[index][_on_its_port(form, modes.space)] = True
        modes.space.select(read[index], form.unknown, dirichlet == index)
        with placed(form.space.mesh, nodes):
            modes.vectors = modes.space.values_of(value)[None]


def _on_its_port(form: FineForm, own: InputSpace) -> np.ndarray:
    """A Dirichlet Function's degrees of freedom on its port, with a corner that another fixes."""
    unknown = form.unknown
    pairs = port_pairs(form.space, own.facts.name)
    is_on_port = unknown.on_facets(own.facts.targets, pairs)
    return own.sources_of(unknown, own.facts.targets)[is_on_port & form.fixed]


def _coefficients(term: Term) -> list[int]:
    """The inputs whose effect on the equation depends on the unknown."""
    integral = term.integral
    graph = Graph()
    roots = graph.read(integral.program) if integral.role in ("form", NEXT) else []
    found = []
    for column, (index, *_) in enumerate(integral.varying, integral.columns):
        slopes = partials(graph, roots, graph.leaf("data", column))
        found += [index] * any(graph.depends[slope] & STATE for slope in slopes)
    return found
