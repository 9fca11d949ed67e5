"""The ports of a `Physics` that comes without a `FineSpace`.

An entry's port is where its condition holds, and else where a boundary term reads it.
"""

from __future__ import annotations

from collections.abc import Iterator

import dolfinx
import numpy as np
import ufl

from dolfinx_whitneygp.fine.nodes import placed
from dolfinx_whitneygp.fine.physics.balance import components
from dolfinx_whitneygp.fine.physics.declared.declaration import SAME_VALUE, Physics, entries_of
from dolfinx_whitneygp.fine.physics.declared.previous import is_among
from dolfinx_whitneygp.fine.physics.discrete.pieces import FACET, among, facet_pairs, pieces
from dolfinx_whitneygp.fine.physics.discrete.unknown import Unknown
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.parallel import extent

_OR_PARAMETER = "Declare it in parameters, or give Dataset a FineSpace with the ports."


def space_of(physics: Physics) -> FineSpace:
    """The fine space on the mesh of u, with a port for each entry of ``boundary``. Collective."""
    if not isinstance(physics, Physics):
        raise TypeError(f"physics must be a Physics, not {type(physics).__name__}.")
    mesh = physics.mesh
    tdim = mesh.topology.dim
    mesh.topology.create_connectivity(tdim - 1, tdim)
    unknown = Unknown([function.function_space for function in physics.functions])
    has_flux = any(scalar.conserved for scalar in components(unknown, []))
    names = list(physics.ports) * has_flux
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    markers = _markers(physics, unknown, names, facet_pairs(mesh, facets))
    tags = dolfinx.mesh.meshtags(mesh, tdim - 1, facets, markers)
    with placed(mesh, physics.nodes):
        return FineSpace(mesh, tags, {name: index for index, name in enumerate(names)})


def _markers(physics: Physics, unknown: Unknown, names: list[str], pairs: np.ndarray) -> np.ndarray:
    """For each boundary facet the index of its port, or -1."""
    comm = unknown.comm
    objects = {name: _objects(physics, name) for name in names}
    markers = np.full(len(pairs), -1, dtype=np.int32)
    readers = np.zeros((len(names), len(pairs)), dtype=bool)
    for read, entities in _boundary_terms(physics) if names else ():
        for name, row in zip(names, readers):
            row |= among(pairs, entities) & _shares(objects[name], read)
    for index, row in enumerate(readers):
        markers[row] = index

    held = np.zeros(len(pairs), dtype=bool)
    for bc, owner in zip(physics.bcs, _owners(physics, unknown, objects)):
        if owner is not None:  # a later condition overrides an earlier one, in DOLFINx too
            closures = unknown.facet_dofs(*unknown.place_of(bc), pairs)
            own = unknown.fixed_by(bc)[closures].all(1) & (closures.shape[1] > 0)
            markers[own] = names.index(owner)
            held |= own
    shared = readers & (readers.sum(0) > 1) & ~held
    if both := [name for name, row in zip(names, shared) if comm.allreduce(int(row.sum()))]:
        raise ValueError(
            f"The entries {both} are read on the same facets, and a facet is of one port. Keep one "
            "in boundary, and declare the others in parameters."
        )
    for index, name in enumerate(names):
        if not comm.allreduce(int(np.sum(markers == index))):
            raise ValueError(
                f"boundary[{name!r}] has no boundary facets of its own: no condition or boundary "
                f"term has it, or another entry has the same facets. {_OR_PARAMETER}"
            )
    return markers


def _objects(physics: Physics, name: str) -> list[object]:
    """The C++ objects of an entry's Constants, or of its Function."""
    if name in physics.varying:
        return [physics.varying[name]._cpp_object]
    entries = entries_of(physics, list(physics.ports), 1).items()
    own = [entry.constant for key, entry in entries if name in (key, key.rpartition("[")[0])]
    return [constant._cpp_object for constant in own if constant is not None]


def _shares(objects: list[object], others: list[object]) -> bool:
    return any(is_among(each, others) for each in objects)


def _boundary_terms(physics: Physics) -> Iterator[tuple[list[object], np.ndarray]]:
    """For each boundary integral, the C++ objects that it reads, and its facets."""
    for form in physics.forms:
        for integral in form.integrals_by_type(FACET):
            alone = ufl.Form([integral])
            read = [each._cpp_object for each in (*alone.constants(), *alone.coefficients())]
            yield from ((read, piece.entities) for piece in pieces(alone, physics.mesh))


def _owners(
    physics: Physics, unknown: Unknown, objects: dict[str, list[object]]
) -> Iterator[str | None]:
    """For each condition, the entry that it belongs to, if any.

    One whose value is no input belongs to the fixed number that it has, or to the Constant that
    sizes it.
    """
    inputs = [entry.constant._cpp_object for entry in physics.parameters.values()]
    inputs += [value._cpp_object for value in physics.varying.values()]
    sizing = {name if name in objects else name.rpartition("[")[0] for name in physics.amplitudes}
    for bc in physics.bcs:
        names = [name for name, own in objects.items() if is_among(bc.g, own)]
        if not names and not is_among(bc.g, inputs):
            value = _uniform_value(unknown, bc)
            numbers = (name for name, own in objects.items() if not own)
            names = [name for name in numbers if _is_value(physics.ports[name], value)]
            if not names and value is None:
                names = [name for name in objects if name in sizing]
        if len(names) > 1:
            raise ValueError(
                f"The entries {names} fit the same condition in bcs, so their facets cannot be "
                "told apart. Build each port's condition on a Constant of its own and declare "
                "that, or give Dataset a FineSpace with the ports."
            )
        yield names[0] if names else None


def _uniform_value(unknown: Unknown, bc: dolfinx.fem.DirichletBC) -> np.ndarray | None:
    """The value of a condition, if it is the same everywhere. Collective."""
    if not hasattr(bc.g, "x"):
        return np.ravel(bc.g.value)
    values = np.zeros(unknown.size)
    bc.set(values[unknown.slices[unknown.place_of(bc)[0]]])
    low, high = extent(unknown.comm, values[unknown.fixed_by(bc) & unknown.owned])
    return np.array([low]) if low == high else None


def _is_value(entry: object, value: np.ndarray | None) -> bool:
    """Whether a fixed entry, a number or a tuple of them, has a condition's value."""
    numbers = np.array([each for each in np.ravel(np.array(entry)) if each is not None], float)
    if value is None or not len(numbers):
        return False
    if len(value) == 1:  # the condition may be on any one component
        return bool(np.isclose(value, numbers, SAME_VALUE, 0).any())
    is_whole = len(numbers) in (1, len(value))
    return is_whole and np.allclose(value, numbers, SAME_VALUE, 0)
