"""An element as plain data, for a file."""

from __future__ import annotations

from typing import Any

import basix
import basix.ufl
import numpy as np

_MOST_NODES = 13**3  # of an element, so that a damaged file cannot ask for a huge one
_MOST_COMPONENTS = 100


def describe_element(element: basix.ufl._ElementBase) -> Any:
    """What builds an element again: a list for a mixed one, and otherwise a dict.

    Raises:
        ValueError: If that would build another element.
    """
    if element.is_mixed:
        return [describe_element(part) for part in element.sub_elements]
    shape, scalar = _blocks(element)
    about = {"shape": shape, "symmetric": element.is_symmetric} | _describe_scalar(scalar)
    try:
        is_same = is_same_element(read_element(about, element.cell_type.name), element)
    except (ValueError, RuntimeError):
        is_same = False
    if not is_same:
        raise ValueError(
            f"A Function is in {element}, which a file cannot hold. Use an element from basix.ufl, "
            f"in double precision, with at most {_MOST_NODES:,} nodes in a cell."
        )
    return about


def read_element(about: Any, cell: str) -> basix.ufl._ElementBase:
    """From `describe_element`."""
    if isinstance(about, list) and about:
        return basix.ufl.mixed_element([read_element(part, cell) for part in about])
    nodes = (about["degree"] + 1) ** (len(basix.topology(basix.CellType[cell])) - 1)
    is_small = nodes <= _MOST_NODES and 1 <= np.prod(about["shape"]) <= _MOST_COMPONENTS
    if about["degree"] < 0 or not is_small:
        raise ValueError("its element is out of range")
    scalar = _read_scalar(about, basix.CellType[cell])
    if not about["shape"]:
        return scalar
    return basix.ufl.blocked_element(scalar, tuple(about["shape"]), about.get("symmetric") or None)


def is_same_element(a: basix.ufl._ElementBase, b: basix.ufl._ElementBase) -> bool:
    """As ``==``. Basix orthonormalises a custom element anew, which changes its last digits."""
    if a.sub_elements or b.sub_elements:
        layouts = [(e.is_mixed, e.is_symmetric, e.reference_value_shape) for e in (a, b)]
        is_alike = layouts[0] == layouts[1] and len(a.sub_elements) == len(b.sub_elements)
        return is_alike and all(map(is_same_element, a.sub_elements, b.sub_elements))
    if not (a.is_custom_element and b.is_custom_element):
        return bool(a == b)
    ours, theirs = (e.basix_element.coefficient_matrix for e in (a, b))
    is_alike = (ours.shape, a.map_type, a.entity_dofs) == (theirs.shape, b.map_type, b.entity_dofs)
    return is_alike and np.allclose(ours, theirs, 0, 1e-12 * np.abs(ours).max())


def _blocks(element: basix.ufl._ElementBase) -> tuple[list[int], basix.ufl._ElementBase]:
    """The shape of a blocked element, and what it repeats."""
    if element.is_quadrature and element.reference_value_shape:  # it lists no parts
        return list(element.reference_value_shape), element._sub_element  # noqa: SLF001
    if not element.sub_elements:
        return [], element
    side = int(np.sqrt(2 * element.block_size))
    shape = [side, side] if element.is_symmetric else list(element.reference_value_shape)
    return shape, element.sub_elements[0]


def _describe_scalar(element: basix.ufl._ElementBase) -> dict[str, Any]:
    if element.is_real:
        return {"family": "real", "degree": 0}
    if element.is_quadrature:
        points, weights = element.custom_quadrature()
        return {"family": "quadrature", "degree": element.degree, "rule": [points, weights]}
    own = element.basix_element
    about = {
        "family": own.family.name,
        "degree": element.degree,
        "discontinuous": own.discontinuous,
    }
    if not element.is_custom_element:
        variants = [own.lagrange_variant.name, own.dpc_variant.name]
        return about | {"variants": variants, "ordering": list(map(int, own.dof_ordering))}
    return about | {
        "degree": own.embedded_superdegree,
        "least_degree": own.embedded_subdegree,
        "value_shape": list(map(int, own.value_shape)),
        "span": np.array(own.wcoeffs),
        "points": [[np.array(x) for x in row] for row in own.x],
        "matrices": [[np.array(matrix) for matrix in row] for row in own.M],
        "kinds": [own.map_type.name, own.sobolev_space.name, own.polyset_type.name],
    }


def _read_scalar(about: dict[str, Any], cell: basix.CellType) -> basix.ufl._ElementBase:
    if about["family"] == "real":
        return basix.ufl.real_element(cell, ())
    if about["family"] == "quadrature":
        points, weights = about["rule"]
        dim = len(basix.topology(cell)) - 1
        if points.shape != (len(weights), dim) or not 0 < len(weights) <= _MOST_NODES:
            raise ValueError("its element's points do not fit its cell")
        return basix.ufl.quadrature_element(cell, (), None, about["degree"], points, weights)
    if about["family"] == "custom":
        pullback, sobolev, polyset = about["kinds"]
        return basix.ufl.custom_element(
            cell,
            tuple(about["value_shape"]),
            about["span"],
            about["points"],
            about["matrices"],
            0,
            basix.MapType[pullback],
            basix.SobolevSpace[sobolev],
            about["discontinuous"],
            about["least_degree"],
            about["degree"],
            basix.PolysetType[polyset],
        )
    variants = basix.LagrangeVariant[about["variants"][0]], basix.DPCVariant[about["variants"][1]]
    family = basix.ElementFamily[about["family"]]
    given = family, cell, about["degree"], *variants, about["discontinuous"]
    ordering = about.get("ordering", [])  # version 2 has none
    if ordering and sorted(ordering) != list(range(basix.create_element(*given).dim)):
        raise ValueError("its element's degrees of freedom are in no order")
    return basix.ufl.wrap_element(basix.create_element(*given, dof_ordering=ordering))
