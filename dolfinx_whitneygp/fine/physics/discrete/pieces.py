"""A UFL form as integrals that each have their own entities and quadrature rule."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import dolfinx
import numpy as np
import ufl
from ufl.core.expr import Expr

from dolfinx_whitneygp.fine.physics.discrete.integrals import Share, ruled_integrals
from dolfinx_whitneygp.fine.space import FineSpace

CELL = "cell"
FACET = "exterior_facet"
INNER = "interior_facet"
#: The shape of one entity: a cell; a cell and its local facet; such a pair for "+" and for "-".
SHAPES = {CELL: (), FACET: (2,), INNER: (4,)}
#: What an output reads: a functional, or the point of a value.
Observed: TypeAlias = "ufl.Form | float | Sequence[float] | np.ndarray"


class Piece(NamedTuple):
    """One integral.

    Attributes:
        integrand: In index notation, with derivatives on terminals only.
        kind: UFL's integral type.
        entities: This rank's, as in `SHAPES`; None for other kinds.
        metadata: Names the quadrature rule.
        points: That rule's points on the reference entity.
        weights: Its weights.
        space: Which of the unknown's spaces it is tested in.
        share: What it is a part of, if a linear problem's integrand was split.
        role: ``"form"``; ``"corner"``, the pointwise flux where two ports meet; ``"flow"``, the
            weighted flux of a multiplier; or ``"output"``.
        number: The port that it lies on, the row of a flow, or the output's index; otherwise -1.
    """

    integrand: Expr
    kind: str
    entities: Any
    metadata: dict[str, int]
    points: np.ndarray
    weights: np.ndarray
    space: int
    share: Share | None = None
    role: str = "form"
    number: int = -1

    def form(self, mesh: dolfinx.mesh.Mesh) -> ufl.Form:
        """It as a UFL form."""
        return self.integrand * measure_on(mesh, self.entities, self.metadata)


def measure_on(
    mesh: dolfinx.mesh.Mesh, entities: np.ndarray, metadata: dict[str, int] | None = None
) -> ufl.Measure:
    """The measure of some cells, or of some ``(cell, local facet)`` pairs."""
    kind = CELL if entities.ndim == 1 else FACET
    return ufl.Measure(kind, mesh, 0, metadata, [(0, entities.ravel())])


def facet_pairs(mesh: dolfinx.mesh.Mesh, facets: np.ndarray | None = None) -> np.ndarray:
    """``(cell, local facet)`` of some owned boundary facets; by default of all."""
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology) if facets is None else facets
    kind = dolfinx.fem.IntegralType.exterior_facet
    return dolfinx.fem.compute_integration_domains(kind, mesh.topology, facets).reshape(-1, 2)


def port_pairs(space: FineSpace, name: str) -> np.ndarray:
    """The `facet_pairs` of a port."""
    return facet_pairs(space.mesh, space.facets[name])


def all_entities(mesh: dolfinx.mesh.Mesh, kind: str) -> np.ndarray:
    """This rank's cells, its boundary facets, or its facets between two cells."""
    topology = mesh.topology
    if kind == CELL:
        return np.arange(topology.index_map(topology.dim).size_local, dtype=np.int32)
    if kind == FACET:
        return facet_pairs(mesh)
    cells = np.diff(topology.connectivity(topology.dim - 1, topology.dim).offsets)
    facets = np.flatnonzero(cells[: topology.index_map(topology.dim - 1).size_local] == 2)
    between = dolfinx.fem.IntegralType.interior_facet
    found = dolfinx.fem.compute_integration_domains(between, topology, facets.astype(np.int32))
    return found.reshape(-1, 4)


def on_side(entities: np.ndarray, side: int) -> np.ndarray:
    """Of interior facets, the pairs on the side "+" (0) or "-" (1). Others have only the first."""
    return entities if entities.ndim == 1 else entities[:, 2 * side : 2 * side + 2]


def cells_of(entities: np.ndarray) -> np.ndarray:
    """The cell of each, on its first side."""
    return entities if entities.ndim == 1 else entities[:, 0]


def among(pairs: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Mask of the facets that are among ``others``."""
    key = np.array([6, 1], np.int64)  # no cell has more than six facets
    return np.isin(pairs @ key, others @ key)


def pieces(
    form: ufl.Form,
    mesh: dolfinx.mesh.Mesh,
    space: int = 0,
    linear_in: Sequence[dolfinx.fem.Function] = (),
) -> Iterator[Piece]:
    """The form's integrals, as `ruled_integrals` reads them."""
    for integral, points, weights, share in ruled_integrals(form, linear_in):
        kind = integral.integral_type()
        entities = _entities(mesh, integral) if kind in SHAPES else None
        metadata = integral.metadata()
        yield Piece(integral.integrand(), kind, entities, metadata, points, weights, space, share)


def _entities(mesh: dolfinx.mesh.Mesh, integral: ufl.Integral) -> np.ndarray:
    kind = integral.integral_type()
    ids = integral.subdomain_id()
    everything = all_entities(mesh, kind)
    numbers = [i for i in ids if i != "otherwise"]
    found = dolfinx.fem.forms.get_integration_domains(
        dolfinx.fem.IntegralType[kind], integral.subdomain_data(), numbers
    )
    parts = [everything[: len(everything) * ids.count("otherwise")]]
    parts += [e.reshape(-1, *everything.shape[1:]) for i, e in found if i in numbers]
    return np.concatenate(parts).astype(np.int32)
