"""One orthonormal set that spans every basis a fit tries, and those bases in its coordinates."""

from __future__ import annotations

import dataclasses
import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import dolfinx
import numpy as np
import scipy.linalg
import scipy.sparse
import ufl

from dolfinx_whitneygp.fine.modes import Product, principal
from dolfinx_whitneygp.fine.physics.discrete.unknown import Field
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.fine.physics.solver import Solver
from dolfinx_whitneygp.parallel import on_root, total
from dolfinx_whitneygp.training.form.galerkin.lifts import Lifts

_NEGLIGIBLE = 1e-11  # of a solve's own size: a smaller mode is round-off
_AT_REST = 1e-9  # of a field's typical size: a smaller solve is round-off, and is not scaled up
_INDEPENDENT = 1e-8  # of a unit vector: with less that is new, it adds no state to a basis
#: What the span may lack of a unit vector that a basis will have. Both are far below that.
_OF_ADJOINTS = 1e-13
_OF_SUPREMIZERS = 1e-10
#: A span that is cut off is this much larger than a basis. Else every fold's basis would be all of
#: it, and would know the solves that are held out.
SPARE = 1.25
_MOST_WEAK = 8  # ports without a Dirichlet value whose adjoints every basis has
_TRAILING = 0.25  # share of the modes whose size tells the basis' error


class Modes(NamedTuple):
    """The proper orthogonal modes of some solves, in the span's coordinates.

    Attributes:
        span: The set in whose coordinates they are.
        by_field: Each field's modes, as rows, the most important first.
    """

    span: Span
    by_field: list[np.ndarray]

    @property
    def most(self) -> int:
        """The most that a field has."""
        return max(map(len, self.by_field))

    def within(self, states: int) -> int:
        """The most modes a field whose basis has at most so many states, and at least 1."""
        return _most_within(states, self.most, self.basis)

    def limits_within(self, states: int, shares: Sequence[float]) -> list[int]:
        """`Span.limits` in some proportion, with which a basis has at most so many states."""

        def limits(count: int) -> list[int]:
            return [math.ceil(share * count) for share in shares]

        def basis(count: int) -> np.ndarray:
            span = dataclasses.replace(self.span, limits=limits(count))
            return self._replace(span=span).basis(count)

        most = min(self.most, max(self.span.limits))
        if self.basis(most).shape[1] <= states:
            return self.span.limits
        return limits(_most_within(states, most, basis))

    def basis(self, count: int) -> np.ndarray:
        """Orthonormal columns ``(vectors, states)`` for so many modes a field.

        They are `Span.always`, each field's modes, and the supremizers that those need.
        """
        basis = np.vstack([self.span.always, *self._first(count)])
        more = basis @ self.span.supremizers
        more = more[more.any(1)] / np.linalg.norm(more[more.any(1)], axis=1, keepdims=True)
        for _ in range(2):  # Gram-Schmidt twice, against round-off
            more = more - more @ basis.T @ basis
        basis = np.vstack([basis, _leading(more, _INDEPENDENT)])
        return (basis if len(basis) else np.eye(1, basis.shape[1])).T

    def trailing(self, count: int) -> list[int]:
        """The states of that basis which are the last modes of a field."""
        states = list[int]()
        end = len(self.span.always)
        for modes in self._first(count):
            end += len(modes)
            last = min(max(round(_TRAILING * len(modes)), 2), len(modes))
            states += range(end - last, end)
        return states

    def _first(self, count: int) -> list[np.ndarray]:
        return [modes[: min(count, limit)] for modes, limit in zip(self.by_field, self.span.limits)]


@dataclass
class Span:
    """Orthonormal vectors that vanish where Dirichlet conditions hold, field after field.

    Each field is measured against its own typical size, so units do not matter.

    Attributes:
        vectors: ``(count, dofs)``.
        fields: Which of them belong to each field.
        snapshots: The coordinates of each solve less its lifts.
        beyond: The size of what they leave of each solve.
        sizes: The size of each field of each solve, ``(solves, fields)``.
        always: Orthonormal rows that every basis has, so that the source is the field's own,
            and the ports' fluxes converge faster than the field.
        units: The typical size of each field.
        supremizers: Row i is what keeps a saddle point stable if vector i is in the basis.
        limits: The most modes of each field that a basis has.
    """

    vectors: np.ndarray
    fields: list[slice]
    snapshots: np.ndarray
    beyond: np.ndarray
    sizes: np.ndarray
    always: np.ndarray
    units: list[float]
    supremizers: np.ndarray
    limits: list[int]

    def modes(self, solves: np.ndarray) -> Modes:
        """The modes of some solves."""
        rest = self.snapshots[solves]
        found = []
        rest = rest - rest @ self.always.T @ self.always
        for part, sizes in zip(self.fields, self.sizes[solves].T):
            modes = _leading(rest[:, part] / sizes[:, None], _NEGLIGIBLE)
            found.append(np.zeros((len(modes), len(self.vectors))))
            found[-1][:, part] = modes
            found[-1] -= found[-1] @ self.always.T @ self.always
        return Modes(self, found)

    def lacking(self, kept: np.ndarray, held: np.ndarray) -> np.ndarray:
        """The distance of each ``held`` solve from the span of the ``kept`` ones."""
        modes = np.vstack([self.always, *self.modes(kept).by_field])
        rest = self.snapshots[held] - self.snapshots[held] @ modes.T @ modes
        return np.hypot(np.linalg.norm(rest, axis=1), self.beyond[held])


def _most_within(states: int, most: int, basis: Callable[[int], np.ndarray]) -> int:
    """The largest count up to ``most`` whose basis has at most so many states, and at least 1."""
    return max(bisect_right(range(1, most + 1), states, key=lambda n: basis(n).shape[1]), 1)


def _leading(rows: np.ndarray, tolerance: float) -> np.ndarray:
    """The modes of some rows whose sizes are above a tolerance."""
    sizes, directions = principal(rows)
    return directions[sizes > tolerance]


def norm_matrix(form: FineForm) -> scipy.sparse.csr_array:
    """This rank's share of the fields' inner product: H1 where they have it, and else L2."""
    unknown = form.unknown
    low, high = form.space.complex.box
    blocks = []
    area = dolfinx.fem.Constant(unknown.mesh, float(np.sum((high - low) ** 2)))
    for index, (V, part) in enumerate(zip(unknown.spaces, unknown.slices)):
        integrand = 0
        for field in (f for f in unknown.fields if f.space == index):
            u = field.of(ufl.TrialFunction(V))
            v = field.of(ufl.TestFunction(V))
            integrand += ufl.inner(u, v)
            if field.element.sobolev_space == ufl.H1:
                integrand += area * ufl.inner(ufl.grad(u), ufl.grad(v))
        matrix = dolfinx.fem.assemble_matrix(dolfinx.fem.form(integrand * ufl.dx))
        size = part.stop - part.start
        blocks.append(scipy.sparse.csr_array(matrix.to_scipy(ghosted=True))[:size, :size].copy())
    return scipy.sparse.block_diag(blocks, format="csr")


def build_span(
    form: FineForm,
    lifts: Lifts,
    vectors: Sequence[np.ndarray] | np.ndarray,
    amounts: np.ndarray,
    limits: list[int],
    coefficients: np.ndarray | None = None,
) -> Span:
    """The span of the solves less their lifts, of some adjoints, and of supremizers. Collective.

    Args:
        form: The problem.
        lifts: The lifts.
        vectors: The solves, or the modes of runs, as rows of degrees of freedom.
        amounts: How much of each lift they have.
        limits: As in `Span`. The span has `SPARE` times as many modes.
        coefficients: For runs, the fields as rows of coefficients of the vectors.
    """
    unknown = form.unknown
    matrix = norm_matrix(form)
    parts = [
        _field_span(form, lifts, matrix, field, vectors, amounts, limit, coefficients)
        for field, limit in zip(unknown.fields, limits)
    ]
    stabilisers = _supremizers(form, lifts, [part.basis for part in parts], matrix)
    for index, by_multiplier in stabilisers.items():
        part = parts[index]
        more = _normalised(part.product, np.vstack(list(by_multiplier.values())))
        part.basis = part.product.extend(part.basis, more, _OF_SUPREMIZERS, len(more))

    ends = np.cumsum([len(part.basis) for part in parts])
    fields = [slice(end - len(part.basis), end) for end, part in zip(ends, parts)]
    whole = np.zeros((ends[-1], unknown.size))
    for field, own, part in zip(unknown.fields, fields, parts):
        whole[own, field.dofs] = part.basis
    supremizers = np.zeros((ends[-1], ends[-1]))
    for index, by_multiplier in stabilisers.items():
        for multiplier, driven in by_multiplier.items():
            rows = fields[multiplier].start + np.arange(len(driven))
            supremizers[rows, fields[index]] = parts[index].coordinates(driven)

    found = [part.coordinates(part.rests) for part in parts]
    beyond = [
        _norms(part.product, part.rests - own @ part.basis, coefficients)
        for part, own in zip(parts, found)
    ]
    always = scipy.linalg.block_diag(*(part.coordinates(part.always) for part in parts))
    return Span(
        vectors=whole,
        fields=fields,
        snapshots=np.hstack(found) if coefficients is None else coefficients @ np.hstack(found),
        beyond=np.linalg.norm(beyond, axis=0),
        sizes=np.transpose([part.sizes for part in parts]),
        always=always.reshape(-1, ends[-1]),
        units=[part.unit for part in parts],
        supremizers=supremizers,
        limits=limits,
    )


@dataclass
class _FieldSpan:
    """One field's part of a `Span`. Its rows have that field's degrees of freedom alone.

    Attributes:
        unit: The field's typical size.
        product: Its inner product, over the square of that.
        sizes: The size of each solve in it. For runs these are all 1.
        rests: The solves, or the modes of runs, less their lifts.
        always: Orthonormal rows that every basis has.
        basis: Orthonormal rows that span those and the leading modes of the rests.
    """

    unit: float
    product: Product
    sizes: np.ndarray
    rests: np.ndarray
    always: np.ndarray
    basis: np.ndarray

    def coordinates(self, rows: np.ndarray) -> np.ndarray:
        return self.product(rows, self.basis)


def _field_span(
    form: FineForm,
    lifts: Lifts,
    matrix: scipy.sparse.csr_array,
    field: Field,
    vectors: Sequence[np.ndarray] | np.ndarray,
    amounts: np.ndarray,
    limit: int,
    coefficients: np.ndarray | None,
) -> _FieldSpan:
    """From the `norm_matrix`, and the arguments of `build_span`. Collective."""
    comm = form.unknown.comm
    dofs = np.flatnonzero(field.dofs)
    free = ~form.fixed[dofs]
    own = matrix[dofs][:, dofs]
    rests = np.array([u[dofs] for u in vectors])
    centred = None if coefficients is None else coefficients - coefficients.mean(0)
    norms = _norms(Product(comm, own), rests, centred)
    unit = np.sqrt(np.mean(norms**2)) or 1.0
    product = Product(comm, own / unit**2, partial(form.unknown.update_part, field.dofs))

    rests -= amounts @ lifts.trial[:, dofs]
    rests *= free
    rests = form.gauge.fixed(rests, dofs)
    if coefficients is None:
        sizes = np.where(norms > _AT_REST * unit, norms / unit, 1.0)
        spanning = rests / sizes[:, None]
    else:
        sizes = np.ones(len(norms))
        triangle = on_root(comm, lambda: np.linalg.qr(coefficients, mode="r"))
        spanning = triangle @ rests / np.sqrt(len(coefficients))
    basis = product.extend(rests[:0], spanning, _NEGLIGIBLE, int(SPARE * limit))

    needed = _needed(form, lifts, field, product, in_time=coefficients is not None)
    always = product.extend(rests[:0], needed, _INDEPENDENT, len(needed))
    basis = product.extend(basis, always, _OF_ADJOINTS, len(needed))
    if not len(basis) and (size := product.norms(free[None] * 1.0)[0]):
        basis = free[None] / size
    return _FieldSpan(float(unit), product, sizes, rests, always, basis)


def _needed(
    form: FineForm, lifts: Lifts, field: Field, product: Product, in_time: bool
) -> np.ndarray:
    """The rows that every basis of a field must span, of about unit size. Collective.

    They are the adjoints of the ports that have no Dirichlet value, and that of the source. In time
    the uniform fields follow, since a run may start from any of them.
    """
    balance = form.balance
    dofs = np.flatnonzero(field.dofs)
    scalars = len(balance.scalars)
    adjoints = lifts.adjoints[:, dofs]
    norms = product.norms(adjoints).reshape(-1, scalars)
    scale = np.maximum(norms.max(0), product.norms(balance.ones[:, dofs]))
    adjoints = adjoints / np.tile(np.where(scale > 0, scale, 1), len(norms))[:, None]
    weak = np.flatnonzero(total(form.unknown.comm, balance.members.any(1)) == 0)[:_MOST_WEAK]
    rows = adjoints[np.arange(len(adjoints)).reshape(-1, scalars)[[*weak, -1]].ravel()]
    if in_time:
        rows = np.vstack([rows, _normalised(product, (balance.ones * ~form.fixed)[:, dofs])])
        # A flow's own modes have no divergence. These have, and would make convection unstable.
        if any(field is each for pair in balance.constraints for each in pair):
            rows = rows[:0]
    return form.gauge.fixed(rows, dofs)


def _normalised(product: Product, rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(product.norms(rows), 1e-300)[:, None]


def coordinates(form: FineForm, span: Span, vectors: np.ndarray) -> np.ndarray:
    """The span's coordinates of the projections of some rows, less their lifts. Collective."""
    fields = zip(form.unknown.fields, span.units)
    scaled = vectors * ~form.fixed * sum(field.dofs / unit**2 for field, unit in fields)
    return Product(form.space.comm, norm_matrix(form))(scaled, span.vectors)


def _norms(product: Product, vectors: np.ndarray, coefficients: np.ndarray | None) -> np.ndarray:
    """The norm of each vector or, given coefficients, of each row of ``coefficients @ vectors``."""
    if coefficients is None:
        return product.norms(vectors)
    return np.sqrt(np.abs(np.vecdot(coefficients @ product(vectors, vectors), coefficients)))


def _supremizers(
    form: FineForm, lifts: Lifts, bases: list[np.ndarray], norm: scipy.sparse.csr_array
) -> dict[int, dict[int, np.ndarray]]:
    """The vectors that keep a saddle point stable, as ``found[field][multiplier]``. Collective.

    For each vector q of a multiplier's basis, the row s solves ``A^T s = B^T q``, where B is the
    block of the mean Jacobian that constrains the field. In a steady mixed form A is the flux's own
    block: tested with these, the reduced problem is then the fine one with its flux eliminated.
    A is the ``norm`` for any other field that its own equation lacks, as a Real multiplier does,
    and for a flow's pressure in time: the flow's modes are then orthogonal to these.
    """
    unknown = form.unknown
    found = dict[int, dict[int, np.ndarray]]()
    fields = [id(field) for field in unknown.fields]
    driven = norm if unknown.timed else lifts.jacobian
    pairs = {
        (fields.index(id(flow)), fields.index(id(multiplier))): driven
        for flow, multiplier in form.balance.constraints
    }
    couplings = unknown.couplings(lifts.jacobian)
    paired = {multiplier for _, multiplier in pairs}
    for multiplier, index in np.argwhere(couplings).tolist():
        if not couplings[multiplier, multiplier] and multiplier not in paired:
            pairs[index, multiplier] = norm
    for (index, multiplier), matrix in pairs.items():
        dofs = unknown.fields[index].dofs
        loads = bases[multiplier] @ lifts.jacobian[np.flatnonzero(unknown.fields[multiplier].dofs)]
        with Solver(unknown, matrix, dofs & ~form.fixed, form.gauge) as solve:
            fluxes = form.gauge.fixed(solve(loads, transposed=True))[:, dofs]
        found.setdefault(index, {})[multiplier] = fluxes
    return found
