"""The modes of a port's Function as shapes of the unknown, and the flux's *moments* with them:

    moment_j = integral over the port of (outward flux density . mode_j).

A moment is read off the residual as the port's total is, with the mode in place of the constant 1.
So it is the current that belongs to the mode's amount, and with it a port can be joined to another.
"""

from __future__ import annotations

import copy
import dataclasses

import numpy as np

from dolfinx_whitneygp.circuit.layout import MOMENT
from dolfinx_whitneygp.fine.physics.balance import Balance
from dolfinx_whitneygp.fine.physics.discrete.elements import is_same_element
from dolfinx_whitneygp.fine.physics.discrete.pieces import FACET, port_pairs
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.fine.physics.inputs.modes import InputModes
from dolfinx_whitneygp.program.graph import STATE, Graph


def reads_unknown(form: FineForm, port: str) -> bool:
    """Whether a boundary term on a port reads u, as a surface resistance does and a load not."""
    number = list(form.space.ports).index(port)
    graph = Graph()
    for integral in (term.integral for term in form.terms):
        if (integral.kind, integral.role, integral.number) == (FACET, "form", number):
            if any(graph.depends[root] & STATE for root in graph.read(integral.program)):
                return True
    return False


def port_shapes(form: FineForm, modes: InputModes) -> np.ndarray | None:
    """The mean and the modes on the unknown's degrees of freedom, zero off their port. Collective.

    It is None unless the Function is the Dirichlet value there, or a Robin term's outside value.
    """
    own = modes.space
    unknown = form.unknown
    name = own.facts.name
    is_port = own.facts.is_entry and name in form.space.ports
    if not is_port or modes.scale.logarithmic or own.on_submesh:
        return None
    targets = own.facts.targets
    if not targets and reads_unknown(form, name):
        element = own.dofs.spaces[0].ufl_element()
        targets = [
            [f.space, *f.path] for f in unknown.fields if is_same_element(f.element, element)
        ]
        targets = targets if len(targets) == 1 else []
    pairs = port_pairs(form.space, name)
    on_port = unknown.update(1.0 * unknown.on_facets(targets, pairs), add=True) > 0
    is_given = on_port & (form.fixed | (not own.facts.targets))
    sources = own.sources_of(unknown, targets)[is_given]
    is_nodal = np.allclose(form.balance.ones.sum(0)[is_given], 1)
    is_whole = is_nodal and bool(np.isin(sources, own.entries).all())
    if unknown.comm.allreduce(not is_whole) or not unknown.comm.allreduce(len(sources)):
        return None
    shapes = np.zeros((len(modes.vectors), unknown.size))
    shapes[:, is_given] = own.gathered(modes.vectors, sources)
    return shapes


def with_moments(form: FineForm) -> FineForm:
    """The form with each moment as one more output, or itself if it has none. Collective."""
    if not form.terms or form.facts.nullity:
        return form
    names: list[str] = []
    tests: list[tuple[int, np.ndarray]] = []
    for modes in form.varying:
        if (shapes := port_shapes(form, modes)) is not None:
            port = list(form.space.ports).index(modes.space.facts.name)
            names += [MOMENT + name for name in modes.names[:-1]]
            tests += [(port, shape) for shape in shapes[1:]]
    if not names:
        return form
    other = copy.copy(form)
    facts = other.facts = dataclasses.replace(
        form.facts, outputs=form.facts.outputs | dict.fromkeys(names)
    )
    given = form.fixed, facts.outputs, facts.multipliers, facts.weighted
    other.balance = Balance(form.space, form.unknown, *given)
    other.balance.read_moments(len(form.facts.outputs), tests, form.signs)
    return other
