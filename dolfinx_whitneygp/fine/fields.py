"""From what users pass (numbers, Functions, callables, arrays) to cell and facet values.

The functions that take a space are collective and raise their errors on all ranks, unless they say
otherwise.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias, cast

import dolfinx
import numpy as np
import ufl
from numpy.typing import ArrayLike

from dolfinx_whitneygp.errors import ImbalanceWarning, check_names, warn
from dolfinx_whitneygp.fine.matrices import assemble_owned, component
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.meshes.order import file_order, known_order
from dolfinx_whitneygp.parallel import collective, total

#: What a user gives for a scalar field: a number, cell values, a Function or a function of points.
FieldLike: TypeAlias = (
    float
    | Sequence[float]
    | np.ndarray
    | dolfinx.fem.Constant
    | dolfinx.fem.Function
    | Callable[[np.ndarray], ArrayLike]
)
#: The parameters, or the ports' entries, by name.
Given: TypeAlias = "Mapping[str, FieldLike] | None"
#: A solution, which may have several blocks.
Solution: TypeAlias = "FieldLike | Sequence[dolfinx.fem.Function]"
#: Its flux, or the ports' totals.
Flux: TypeAlias = "dolfinx.fem.Function | Mapping[str, ArrayLike] | None"

CELL_ORDERS = ("local", "original")

_SCALARS = (
    "a scalar Function on the mesh (interpolate a UFL expression first), a function of points or, "
    "for an input, one number (batches are for model.compile())"
)
_DEGREE = 4  # of the interpolant of a callable
_LEAK = 0.01  # the share of the boundary's flux that may cross walls without a warning
_ROUGHER = 3.0  # times: no field is that much rougher than a shuffle of its own values


def is_number(value: object) -> bool:
    """Whether ``value`` stands for one number."""
    if type(value) is float:
        return True
    scalar = isinstance(value, np.ndarray) and value.ndim == 0
    return scalar or isinstance(value, numbers.Number | dolfinx.fem.Constant)


def number(what: str, value: object) -> float:
    """A finite float. Not collective."""
    if isinstance(value, float) and math.isfinite(value):  # the quick, common case
        return float(value)
    value = value.value if isinstance(value, dolfinx.fem.Constant) else value
    array = np.asarray(value if is_number(value) else [])
    if array.size != 1 or np.iscomplexobj(array):
        raise TypeError(f"{what} must be one real number, not {type(value).__name__}.")
    if not np.isfinite(found := float(array.item())):
        raise ValueError(f"{what} is {found}: NaN or infinite. Give a finite number.")
    return found


def cell_values(space: FineSpace, what: str, value: FieldLike, order: str = "local") -> np.ndarray:
    """Averages over the owned cells of a scalar Function, a callable or an array."""
    if isinstance(value, np.ndarray | list | tuple):
        with collective(space.comm):
            values = _from_array(space, what, value, order)
    else:
        function = _scalar_function(space, what, value)
        test = ufl.TestFunction(space.Q)
        if function.ufl_element() == space.Q.ufl_element():
            values = _copy(space.Q, function).x.array[: len(space.volumes)].copy()
        else:
            values = _integrate(space, "cells", function, lambda f: f * test * ufl.dx)
            values /= space.volumes
    return _finite(space, what, values)


def warn_of_file_order(space: FineSpace, values: np.ndarray) -> None:
    """Warn if cell values are far smoother when they are read in the order of the mesh's file.

    On several ranks such an array has the wrong length, and is refused.
    """
    order = known_order(space.mesh) if space.comm.size == 1 else None
    if order is None:
        return
    matrices = space.complex.matrices
    jumps = matrices.divergence(np.array([values, values[order]]), transpose=True)
    as_given, reordered = np.abs(jumps) @ matrices.interior
    if as_given > _ROUGHER * reordered:
        warn(
            "u looks scrambled, and is smooth in the order of the mesh file. If that is its order, "
            'give cell_order="original", and add the solves again.'
        )


def port_values(space: FineSpace, port: str, value: FieldLike) -> np.ndarray:
    """Averages over a port's owned facets of a scalar Function or a callable."""
    what = f"boundary[{port!r}]"
    function = _scalar_function(space, what, value)
    trace = component(ufl.TestFunction(space.V), ufl.FacetNormal(space.mesh))
    values = _integrate(space, "facets", function, lambda f: f * trace * ufl.ds)
    dofs = space.complex.port_dofs[list(space.ports).index(port)]
    return _finite(space, what, values[dofs] / space.complex.matrices.scale[dofs])


def fluxes(space: FineSpace, flux: Flux) -> tuple[np.ndarray, np.ndarray | None]:
    """Outward port totals, and the facet fluxes if ``flux`` is a Function."""
    if isinstance(flux, Mapping):
        with collective(space.comm):
            check_names("flux", flux, space.ports)
            totals = np.array([number(f"flux[{name!r}]", flux[name]) for name in space.ports])
        return same_everywhere(space, "flux", totals), None
    facets = facet_fluxes(space, flux)
    if _crosses_walls(space, facets):
        warn(
            "The flux crosses walls that are in no port. The model takes them as insulated and "
            "drops that part. Put those facets in a port.",
            ImbalanceWarning,
        )
    return space.complex.totals(facets), facets


def _crosses_walls(space: FineSpace, facets: np.ndarray) -> bool:
    """Whether over `_LEAK` of the boundary's flux is through walls, beyond discretisation error.

    The gradient of a Lagrange solve crosses insulated walls too, but by no more than it fails to
    balance in the cells near them.
    """
    matrices = space.complex.matrices
    walls = ~matrices.interior
    sizes = np.abs(facets)
    walls[np.concatenate(space.complex.port_dofs)] = False
    leak, boundary = total(space.comm, [sizes @ walls, sizes @ ~matrices.interior])
    if leak <= _LEAK * boundary:
        return False
    near = matrices.left(walls, transpose=True)
    for _ in range(2):
        touched = matrices.left(near) + matrices.right(near)
        near = matrices.left(touched, transpose=True) + matrices.right(touched, transpose=True)
    return bool(leak > 2 * total(space.comm, np.abs(matrices.divergence(facets)) @ (near > 0)))


def facet_fluxes(space: FineSpace, flux: dolfinx.fem.Function) -> np.ndarray:
    """A vector Function's flux through each owned facet."""
    gdim = space.mesh.geometry.dim
    with collective(space.comm):
        check_function(space, "flux", flux, "an H(div) Function or {port: outward total}")
        if flux.ufl_shape not in ((gdim,), space.V.value_shape):
            raise ValueError(f"flux has shape {flux.ufl_shape}; give a vector Function.")
    if flux.ufl_shape != space.V.value_shape:
        target = dolfinx.fem.Function(space.V)
        target.interpolate(dolfinx.fem.Expression(flux[0], space.V.element.interpolation_points))
    else:
        target = _copy(space.V, flux)
    matrices = space.complex.matrices
    facets = target.x.array[: len(matrices.scale)] * matrices.scale
    if flux.ufl_element() != space.V.ufl_element():
        # Interpolation samples a higher-order flux at one point; port totals need its integral.
        n = ufl.FacetNormal(space.mesh)
        trace = component(ufl.TestFunction(space.V), n)
        means = _integrate(space, "normal", flux, lambda f: component(f, n) * trace * ufl.ds)
        facets = np.where(matrices.interior, facets, means / matrices.scale * matrices.areas)
    return _finite(space, "flux", facets)


def same_everywhere(space: FineSpace, what: str, values: np.ndarray) -> np.ndarray:
    """Rank 0's numbers, after a check that the other ranks were given the same."""
    parts = space.comm.allgather(values) if space.comm.size > 1 else [values.copy()]
    for part in parts[1:]:
        if part.shape != parts[0].shape or not np.allclose(part, parts[0], rtol=1e-9, atol=0):
            raise ValueError(
                f"The ranks were given different {what}: {parts[0]} and {part}. Seed random "
                "inputs alike on all ranks, and sum assembled totals over the ranks."
            )
    return parts[0]


def split(
    space: FineSpace, values: np.ndarray, weights: np.ndarray
) -> tuple[float, np.ndarray | None]:
    """The weighted mean of sharded values, and what is left; None if that is round-off."""
    moments = total(space.comm, [weights.sum(), values @ weights, values**2 @ weights])
    mean = moments[1] / moments[0]
    round_off = 1e-13 * np.sqrt(moments[2] / moments[0])
    mean = float(mean) if abs(mean) > round_off else 0.0
    rest = values - mean
    uniform = total(space.comm, rest**2 @ weights) <= moments[0] * round_off**2
    return mean, None if uniform else rest


def _from_array(space: FineSpace, what: str, value: FieldLike, order: str) -> np.ndarray:
    values = np.asarray(value)
    if values.dtype.kind not in "fiu":
        raise TypeError(f"{what} must hold real numbers, not {values.dtype}.")
    topology = space.mesh.topology
    cells = topology.index_map(topology.dim)
    owned = len(space.volumes)
    if order == "original" and values.shape == (cells.size_global,):
        return values[file_order(space.mesh)].astype(float)
    if order == "local" and values.shape in ((owned,), (owned + cells.num_ghosts,)):
        return values[:owned].astype(float)
    raise ValueError(
        f"{what} has shape {values.shape}. Give a Function, or this rank's {owned} values in the "
        f"order of space.centroids. A dataset also takes all {cells.size_global} in the mesh "
        'file\'s order, with cell_order="original".'
    )


def check_function(space: FineSpace, what: str, value: FieldLike, expected: str) -> None:
    """Raise unless ``value`` is a Function on the mesh. Not collective."""
    if not isinstance(value, dolfinx.fem.Function):
        raise TypeError(f"{what} must be {expected}, not {type(value).__name__}.")
    if value.function_space.mesh._cpp_object is not space.mesh._cpp_object:
        raise ValueError(
            f"{what} is a Function on another mesh. Solve on space.mesh, or interpolate onto it."
        )


def _scalar_function(space: FineSpace, what: str, value: FieldLike) -> dolfinx.fem.Function:
    if callable(value) and not isinstance(value, ufl.core.expr.Expr):
        if "callable" not in space.complex.forms:
            space.complex.forms["callable"] = dolfinx.fem.functionspace(space.mesh, ("DG", _DEGREE))
        function = dolfinx.fem.Function(space.complex.forms["callable"])
        with collective(space.comm):
            function.interpolate(lambda x: _at_points(what, value, x))
        return function
    with collective(space.comm):
        check_function(space, what, value, _SCALARS)
        if shape := cast("dolfinx.fem.Function", value).ufl_shape:
            raise ValueError(f"{what} has shape {shape}; give a scalar Function.")
    return value


def _at_points(what: str, function: Callable[[np.ndarray], ArrayLike], x: np.ndarray) -> np.ndarray:
    values = np.asarray(function(x), dtype=float)
    if values.shape not in ((), x.shape[1:]):
        raise ValueError(f"{what} must return one value for each of the points of shape (3, n).")
    return values + np.zeros(x.shape[1])


def _copy(
    target_space: dolfinx.fem.FunctionSpace, function: dolfinx.fem.Function
) -> dolfinx.fem.Function:
    target = dolfinx.fem.Function(target_space)
    target.interpolate(function)
    return target


def _integrate(
    space: FineSpace,
    key: str,
    function: dolfinx.fem.Function,
    form: Callable[[dolfinx.fem.Function], ufl.Form],
) -> np.ndarray:
    """Assemble ``form(function)``, compiled once for each element."""
    element = function.ufl_element()
    if (key, element) not in space.complex.forms:
        holder = dolfinx.fem.Function(dolfinx.fem.functionspace(space.mesh, element))
        space.complex.forms[key, element] = holder, dolfinx.fem.form(form(holder))
    holder, compiled = space.complex.forms[key, element]
    holder.interpolate(function)
    holder.x.scatter_forward()
    return assemble_owned(compiled)


def _finite(space: FineSpace, what: str, values: np.ndarray) -> np.ndarray:
    if bad := space.comm.allreduce(int(np.sum(~np.isfinite(values)))):
        raise ValueError(
            f"{what} has {bad} NaN or infinite values. Check that the solve converged, "
            "or leave this sample out."
        )
    return values
