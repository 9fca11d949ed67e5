"""A port's shapes psi_j, and how its circuit takes and gives them:

    c_j = mean over the port of (value . psi_j)          inputs[columns] = offset + c @ trial
    g_j = integral of (outward flux density . psi_j)     g = test @ results

The shapes are orthonormal in that mean, and go by rising degree. The first are the constants, whose
currents g are the port's totals. So a joint that balances all g conserves exactly.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from dolfinx_whitneygp.circuit.engine import Engine
from dolfinx_whitneygp.errors import grouped
from dolfinx_whitneygp.fine.physics.discrete.pieces import port_pairs
from dolfinx_whitneygp.fine.physics.discrete.points import basis_at
from dolfinx_whitneygp.fine.physics.discrete.surface import Polynomials, Surface
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.fine.physics.ports.modes import port_shapes, reads_unknown
from dolfinx_whitneygp.model.surrogate import Surrogate

_HELD = 0.3  # of a polynomial: with less of it in the modes, it gives no shape its degree
_LEAST_MEAN = 1e-3  # of a mode's size: the modes must be able to move the mean by more
_HIGHEST = {1: 0, 2: 12, 3: 5}  # by dimension, the degree up to which shapes are told apart


@dataclass
class PortBasis:
    """One port's shapes. One that cannot be joined has its entry's numbers as c, and no currents.

    Attributes:
        name: The port's name.
        columns: The inputs that it sets.
        offset: Those inputs at ``c = 0``.
        trial: Their derivative by c, ``(shapes, columns)``.
        test: Gives the currents of the shapes after the constants, from the circuit's results.
        scalars: For each of the constants, the scalar of the unknown that it is of.
        degrees: The polynomial degree that each shape is nearest to.
        refusal: Why it cannot be joined, or nothing.
        is_load: Whether its entry is a flux, so that zero closes it.
        is_fixed: Whether its shapes are Dirichlet values, with no resistance before them.
        surface: Its facets, if the model has a mesh.
        shapes: The psi at their points, ``(points, scalars of the unknown, shapes)``.
    """

    name: str
    columns: np.ndarray
    offset: np.ndarray
    trial: np.ndarray
    test: np.ndarray
    scalars: list[int]
    degrees: np.ndarray
    refusal: str = ""
    is_load: bool = False
    is_fixed: bool = False
    surface: Surface | None = None
    shapes: np.ndarray | None = None

    @property
    def size(self) -> int:
        """The number of its coefficients."""
        return len(self.trial)

    @property
    def lacks_linear(self) -> bool:
        """Whether it can be joined but has no linear shape, so that it passes no gradient."""
        return not self.refusal and 1 not in self.degrees

    @property
    def geometry(self) -> tuple[Surface, np.ndarray]:
        """Its `surface` and its `shapes`."""
        assert self.surface is not None and self.shapes is not None
        return self.surface, self.shapes


def plain_port(engine: Engine, name: str, scalars: list[int]) -> PortBasis:
    """A port whose entry is numbers: the means of some scalars, if there is one for each."""
    inputs = engine.inputs
    entries = grouped(inputs.entry_names).get(name, [])
    columns = len(inputs.parameters) + np.atleast_1d(entries).astype(int)
    count = len(columns)
    tests = np.zeros((0, len(engine.equations.labels)))
    degrees = np.zeros(count, int)
    port = PortBasis(name, columns, np.zeros(count), np.eye(count), tests, scalars, degrees)
    if inputs.ports[name] != "value":
        port.refusal = f"it is of kind {inputs.ports[name]!r}"
        port.is_load = inputs.ports[name] == "flux"
    elif name in inputs.fields:
        port.refusal = "its entry is a Function, whose shapes only the Surrogate knows"
    elif count != len(scalars):
        port.refusal = f"its entry has {count} numbers, and the unknown {len(scalars)} components"
    return port


def refuse_by_form(port: PortBasis, form: FineForm) -> bool:
    """Give a port its `refusal` if its entry is not the unknown's value there, and say if so."""
    is_lifted = np.isin(port.columns, form.facts.lifted)
    if not form.terms or is_lifted.all() or port.is_fixed or reads_unknown(form, port.name):
        return False
    port.is_load = not is_lifted.any()
    port.refusal = "it holds only some components of the unknown"
    if port.is_load:
        port.refusal = "its entry is a load, and no value of the unknown"
    return True


def meshed_port(model: Surrogate, name: str, scalars: list[int]) -> PortBasis:
    """A `plain_port` with its facets, and any shapes that it was trained with. Collective."""
    engine = model.compile().engine
    fields = model.trained.fields
    form = fields.form
    space = model.space
    elements = [field.element for field in form.unknown.fields] if form else []
    degree = 1 + max((element.embedded_superdegree or 0 for element in elements), default=0)
    pairs = port_pairs(space, name)
    port = plain_port(engine, name, scalars)
    with fields.unmoved():
        own = Surface.of(space.mesh, pairs, degree)
    port.surface = own.gathered(space.comm)
    constants = np.eye(engine.layout.components)[:, scalars]
    port.shapes = np.broadcast_to(constants, (len(port.surface.flat), *constants.shape))
    port.is_fixed = name in fields.varying and bool(fields.varying[name].space.facts.targets)
    if form is not None and engine.inputs.ports[name] == "value" and refuse_by_form(port, form):
        return port
    if form is None or name not in fields.varying:
        return port
    vectors = port_shapes(form, fields.varying[name])
    moments = [engine.layout.moments.get(k) for k in fields.varying[name].names[:-1]]
    if vectors is None or not moments or None in moments:
        port.refusal = (
            "the model knows no flux for the shapes of its Function. That Function must vary in "
            "training, and be the Dirichlet value of a Lagrange field, in a form that fit can use"
        )
        return port
    values = np.concatenate(space.comm.allgather(_traces(form, vectors, pairs, own)))
    return _with_shapes(port, values, np.eye(port.test.shape[1])[np.array(moments)])


def _traces(form: FineForm, vectors: np.ndarray, pairs: np.ndarray, own: Surface) -> np.ndarray:
    """The values of some dof vectors on this rank's facets, ``(points, scalars, vectors)``."""
    unknown = form.unknown
    traces = []
    for field, component, *_ in form.balance.scalars:
        V = unknown.spaces[field.space]
        basis = basis_at(V, [[field.start + component]], own.reference)(pairs)[:, :, 0]
        traces.append(basis @ vectors.T[unknown.cell_dofs(field.space)[pairs[:, 0]]])
    return np.stack(traces, axis=2).reshape(len(own.flat), len(traces), len(vectors))


def _with_shapes(port: PortBasis, traces: np.ndarray, moments: np.ndarray) -> PortBasis:
    """Give a port orthonormal shapes by rising degree, in the span of its Function's modes.

    ``traces`` has the mean Function and then the modes, and ``moments`` picks the modes' currents
    from the circuit's results.
    """
    surface, constants = port.geometry
    roots = np.sqrt(surface.shares)[:, None, None]

    def weighted(functions: np.ndarray) -> np.ndarray:
        return (roots * functions).reshape(-1, functions.shape[2])

    mean, modes = np.split(weighted(traces), [1], axis=1)
    span, triangle = np.linalg.qr(modes)
    means = weighted(constants).T @ span
    count = len(port.scalars)
    if np.linalg.matrix_rank(means, _LEAST_MEAN) < count:
        port.refusal = "training did not vary the mean of each component of the unknown there"
        return port

    polynomials = Polynomials(surface, min(_HIGHEST[surface.flat.shape[1]], modes.shape[1]))
    wanted = np.einsum("dp,psc->psdc", polynomials(surface.flat)[1:], constants)
    candidates = span.T @ weighted(wanted.reshape(*wanted.shape[:2], -1))
    rest, degrees = _graded(means, candidates, np.repeat(polynomials.degrees[1:], count))
    shapes = np.hstack([weighted(constants), span @ rest])
    port.trial = np.linalg.inv(shapes.T @ modes).T
    port.offset = -(mean.T @ shapes @ port.trial)[0]
    port.columns = port.columns[:-1]  # the last is the Function's rest
    port.test = np.linalg.solve(triangle, rest).T @ moments
    port.degrees = np.append(np.zeros(count, int), degrees)
    port.shapes = shapes.reshape(*constants.shape[:2], -1) / roots
    port.refusal = ""
    return port


def _graded(
    means: np.ndarray, candidates: np.ndarray, degrees: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal columns that have no ``means``, each near a candidate; and their degrees."""
    left = scipy.linalg.null_space(means)
    columns = []
    kept = []
    for candidate, degree in zip(candidates.T, degrees):
        held = candidate @ left
        if (size := np.linalg.norm(held)) > _HELD:
            columns.append(left @ held / size)
            kept.append(degree)
            left = left @ scipy.linalg.null_space(held[None])
    highest = np.full(left.shape[1], max(kept, default=0) + 1)
    return np.column_stack([*columns, left]), np.append(kept, highest).astype(int)
