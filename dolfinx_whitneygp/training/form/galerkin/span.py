"""One orthonormal set that spans every basis a fit tries, and those bases in its coordinates."""

from __future__ import annotations

import dataclasses
import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import dolfinx
import numpy as np
import scipy.linalg
import scipy.sparse
import ufl

from dolfinx_whitneygp.fine.modes import Product, principal
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.fine.physics.solver import Solver
from dolfinx_whitneygp.parallel import total
from dolfinx_whitneygp.training.form.galerkin.lifts import Lifts

_NEGLIGIBLE = 1e-11  # of a solve's own size
#: A span that is cut off is this much larger than a basis. Else every fold's basis would be all of
#: it, and would know the solves that are held out.
SPARE = 1.25
_MOST_WEAK = 8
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
        counts = range(1, self.most + 1)
        return max(bisect_right(counts, states, key=lambda count: self.basis(count)[0].shape[1]), 1)

    def limits_within(self, states: int, shares: Sequence[float]) -> list[int]:
        """`Span.limits` in some proportion, with which a basis has at most so many states."""

        def limits(count: int) -> list[int]:
            return [math.ceil(share * count) for share in shares]

        def size(count: int) -> int:
            span = dataclasses.replace(self.span, limits=limits(count))
            return self._replace(span=span).basis(count)[0].shape[1]

        counts = range(1, min(self.most, max(self.span.limits)) + 1)
        if self.basis(len(counts))[0].shape[1] <= states:
            return self.span.limits
        return limits(max(bisect_right(counts, states, key=size), 1))

    def basis(self, count: int) -> tuple[np.ndarray, list[int]]:
        """Orthonormal columns for so many modes a field, and which are the last modes'."""
        rows = [self.span.always]
        trailing = list[int]()
        for modes, limit in zip(self.by_field, self.span.limits):
            rows.append(modes[: min(count, limit)])
            end = sum(map(len, rows))
            last = max(round(_TRAILING * len(rows[-1])), 2)
            trailing += range(end - min(last, len(rows[-1])), end)
        basis = np.vstack(rows)
        more = basis @ self.span.supremizers
        more = more[more.any(1)] / np.linalg.norm(more[more.any(1)], axis=1, keepdims=True)
        for _ in range(2):
            more = more - more @ basis.T @ basis
        basis = np.vstack([basis, _leading(more, 1e-8)])
        return (basis if len(basis) else np.eye(1, basis.shape[1])).T, trailing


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
        """The size of what no combination of some solves has of each of some others."""
        modes = np.vstack([self.always, *self.modes(kept).by_field])
        rest = self.snapshots[held] - self.snapshots[held] @ modes.T @ modes
        return np.hypot(np.linalg.norm(rest, axis=1), self.beyond[held])


def _leading(rows: np.ndarray, tolerance: float) -> np.ndarray:
    sizes, directions = principal(rows)
    return directions[sizes > tolerance]


def norm_matrix(form: FineForm) -> scipy.sparse.csr_array:
    """This rank's share of the fields' inner product: H1 where they have it, and else L2."""
    unknown = form.unknown
    (low, high) = form.space.complex.box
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
    """Collective.

    Args:
        form: The problem.
        lifts: The lifts.
        vectors: The solves, or the modes of runs.
        amounts: How much of each lift they have.
        limits: As in `Span`. It has `SPARE` times as many.
        coefficients: For runs, the fields as rows of coefficients of the vectors.
    """
    unknown = form.unknown
    balance = form.balance
    comm = form.unknown.comm
    matrix = norm_matrix(form)
    free = ~form.fixed
    products, rests, sizes, bases, always, units = (list[Any]() for _ in range(6))
    # Every basis has the source's adjoint, and those of the ports that have no lift.
    weak = np.flatnonzero(total(comm, balance.members.any(1)) == 0)[:_MOST_WEAK]
    needed = np.arange(len(lifts.adjoints)).reshape(-1, len(balance.scalars))[[*weak, -1]].ravel()
    for field, limit in zip(unknown.fields, limits):
        dofs = np.flatnonzero(field.dofs)
        own = matrix[dofs][:, dofs]
        values = np.array([u[dofs] for u in vectors])
        norms = _norms(
            Product(comm, own),
            values,
            coefficients if coefficients is None else coefficients - coefficients.mean(0),
        )
        unit = np.sqrt(np.mean(norms**2)) or 1.0
        units.append(float(unit))
        product = Product(comm, own / unit**2)
        # A solve at rest has no size of its own: its values are round-off.
        sizes.append(np.where((norms > 1e-9 * unit) & (coefficients is None), norms / unit, 1.0))
        values -= amounts @ lifts.trial[:, dofs]
        values *= free[dofs]
        values = form.gauge.fixed(values, dofs)
        spanning = (
            values / sizes[-1][:, None]
            if coefficients is None
            else np.linalg.qr(coefficients, mode="r") @ values / np.sqrt(len(coefficients))
        )
        basis = product.extend(values[:0], spanning, _NEGLIGIBLE, int(SPARE * limit))
        del spanning
        adjoints = lifts.adjoints[:, dofs]
        norms = product.norms(adjoints).reshape(-1, len(balance.scalars))
        scale = np.maximum(norms.max(0), product.norms(balance.ones[:, dofs]))
        sources = (adjoints / np.tile(np.where(scale > 0, scale, 1), len(norms))[:, None])[needed]
        if coefficients is not None:  # a run may start from any uniform field
            ones = (balance.ones * free)[:, dofs]
            sources = np.vstack([sources, ones / np.maximum(product.norms(ones), 1e-300)[:, None]])
            # A flow's own modes have no divergence. These have, and would make convection unstable.
            if any(field is each for pair in balance.constraints for each in pair):
                sources = sources[:0]
        sources = form.gauge.fixed(sources, dofs)
        always.append(product.extend(values[:0], sources, 1e-8, len(sources)))
        basis = product.extend(basis, always[-1], 1e-13, len(sources))
        if not len(basis) and (size := product.norms(free[None, dofs] * 1.0)[0]):
            basis = free[None, dofs] / size
        products.append(product)
        rests.append(values)
        bases.append(basis)

    def whole(parts: list[np.ndarray]) -> np.ndarray:
        vectors = np.zeros((sum(map(len, parts)), unknown.size))
        start = 0
        for field, part in zip(unknown.fields, parts):
            vectors[start : (start := start + len(part)), field.dofs] = part
        return vectors

    stabilisers = _supremizers(form, lifts, bases, matrix)
    for index, by_multiplier in stabilisers.items():
        more = np.vstack(list(by_multiplier.values()))
        more = more / np.maximum(products[index].norms(more), 1e-300)[:, None]
        bases[index] = products[index].extend(bases[index], more, 1e-10, len(more))
    ends = np.cumsum([len(basis) for basis in bases])
    fields = [slice(end - len(basis), end) for end, basis in zip(ends, bases)]
    supremizers = np.zeros((ends[-1], ends[-1]))
    for index, by_multiplier in stabilisers.items():
        for multiplier, vectors in by_multiplier.items():
            rows = fields[multiplier].start + np.arange(len(vectors))
            supremizers[rows, fields[index]] = products[index](vectors, bases[index])
    found = [product(rest, basis) for product, rest, basis in zip(products, rests, bases)]
    beyond = [
        _norms(p, r - c @ b, coefficients) for p, r, c, b in zip(products, rests, found, bases)
    ]
    fixed = scipy.linalg.block_diag(*(p(a, b) for p, a, b in zip(products, always, bases)))
    return Span(
        whole(bases),
        fields,
        np.hstack(found) if coefficients is None else coefficients @ np.hstack(found),
        np.linalg.norm(beyond, axis=0),
        np.transpose(sizes),
        fixed.reshape(-1, ends[-1]),
        units,
        supremizers,
        limits,
    )


def coordinates(form: FineForm, span: Span, vectors: np.ndarray) -> np.ndarray:
    """Those of the nearest fields to some more that are free of lifts. Collective."""
    fields = zip(form.unknown.fields, span.units)
    scaled = vectors * ~form.fixed * sum(field.dofs / unit**2 for field, unit in fields)
    return Product(form.space.comm, norm_matrix(form))(scaled, span.vectors)


def _norms(product: Product, vectors: np.ndarray, coefficients: np.ndarray | None) -> np.ndarray:
    if coefficients is None:
        return product.norms(vectors)
    return np.sqrt(np.abs(np.vecdot(coefficients @ product(vectors, vectors), coefficients)))


def _supremizers(
    form: FineForm, lifts: Lifts, bases: list[np.ndarray], norm: scipy.sparse.csr_array
) -> dict[int, dict[int, np.ndarray]]:
    """By flux and by its scalar: the flux that each of the scalar's vectors drives.

    Tested with these, the reduced problem is the fine one with its flux eliminated. Any other
    field that its own equation lacks, as a Real multiplier does, drives those that it constrains
    through the ``norm``. So does a flow's pressure in time: its modes are then orthogonal to these.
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
