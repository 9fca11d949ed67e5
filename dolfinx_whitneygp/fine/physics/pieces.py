"""A UFL form as integrals that each have their own entities and quadrature rule."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import dolfinx
import numpy as np
import ufl
from ufl.algorithms.compute_form_data import attach_estimated_degrees, preprocess_form
from ufl.algorithms.domain_analysis import group_form_integrals

CELL, FACET = "cell", "exterior_facet"


class Piece(NamedTuple):
    """One integral.

    Attributes:
        integrand: In index notation, with derivatives on terminals only.
        kind: UFL's integral type.
        entities: This rank's cells, or its ``(cell, local facet)`` pairs; None for other kinds.
        metadata: With the quadrature degree that FFCx would choose.
        space: Which of the unknown's spaces it is tested in.
        role: ``"form"``; ``"corner"``, the pointwise flux where two ports meet; or ``"output"``.
        number: The port that it lies on, or the output's index; otherwise -1.
    """

    integrand: Any
    kind: str
    entities: Any
    metadata: dict[str, Any]
    space: int
    role: str = "form"
    number: int = -1

    def form(self, mesh: Any) -> Any:
        """It as a UFL form."""
        domains = [(0, self.entities.ravel())]
        measure = ufl.Measure(self.kind, mesh, 0, self.metadata, domains)
        return self.integrand * measure


def facet_pairs(mesh: Any, facets: np.ndarray | None = None) -> np.ndarray:
    """``(cell, local facet)`` of some owned boundary facets; by default of all."""
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology) if facets is None else facets
    kind = dolfinx.fem.IntegralType.exterior_facet
    return dolfinx.fem.compute_integration_domains(kind, mesh.topology, facets).reshape(-1, 2)


def all_entities(mesh: Any, kind: str) -> np.ndarray:
    """This rank's cells, or its boundary facets."""
    cells = mesh.topology.index_map(mesh.topology.dim).size_local
    return np.arange(cells, dtype=np.int32) if kind == CELL else facet_pairs(mesh)


def among(pairs: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Mask of the facets that are among ``others``."""
    key = np.array([6, 1], np.int64)  # no cell has more than six facets
    return np.isin(pairs @ key, others @ key)


def pieces(form: Any, mesh: Any, space: int = 0) -> Iterator[Piece]:
    """The form's integrals, grouped as FFCx groups them, which decides their degrees."""
    grouped = preprocess_form(form, False)
    grouped = group_form_integrals(grouped, form.ufl_domains(), False)
    for integral in attach_estimated_degrees(grouped).integrals():
        kind, metadata = integral.integral_type(), dict(integral.metadata())
        estimate = int(np.max(metadata.pop("estimated_polynomial_degree")))
        if metadata.get("quadrature_degree", -1) < 0:
            metadata["quadrature_degree"] = estimate
        entities = None
        if kind in (CELL, FACET):
            ids, everything = integral.subdomain_id(), all_entities(mesh, kind)
            parts = [everything[: len(everything) * ids.count("otherwise")]]
            given = (i.subdomain_data() for i in form.integrals_by_type(kind))
            markers = next((data for data in given if data is not None), None)
            numbers = [i for i in ids if i != "otherwise"]
            found = dolfinx.fem.forms.get_integration_domains(
                dolfinx.fem.IntegralType[kind], markers, numbers
            )
            parts += [e.reshape(-1, *everything.shape[1:]) for i, e in found if i in numbers]
            entities = np.concatenate(parts).astype(np.int32)
        yield Piece(integral.integrand(), kind, entities, metadata, space)
