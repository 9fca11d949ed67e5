"""What is read off a residual: each port's outward total, the source, and the outputs.

These *rows* are sums of the form's integrals, each tested with some function. A port's total is the
form's boundary terms on it tested with 1, less the residual at its fixed degrees of freedom. The
source is minus all other terms tested with 1. A multiplier's total is its flux field's normal
trace, with any weight that the form's divergence has. A field that has no balance has zeros there.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import basix.ufl
import dolfinx
import numpy as np
import scipy.sparse
import ufl

from dolfinx_whitneygp.fine.matrices import component
from dolfinx_whitneygp.fine.physics.discrete.pieces import Observed, facet_pairs, port_pairs
from dolfinx_whitneygp.fine.physics.discrete.probes import weights_at
from dolfinx_whitneygp.fine.physics.discrete.unknown import Field, Unknown, has_piola_map
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.parallel import total

EQUATION = ("form", "stored")  # the roles of the terms that the solution solves
_ROUND_OFF = 1e-9  # of a basis function, which is of unit size


class Component(NamedTuple):
    """One scalar of the unknown.

    Attributes:
        field: The field that it is a component of.
        component: Which.
        flux: In a mixed form, the field that is its flux.
        conserved: Whether it has a balance.
    """

    field: Field
    component: int
    flux: Field | None
    conserved: bool = True


def components(unknown: Unknown, multipliers: list[list[int]]) -> list[Component]:
    """The scalars of an unknown: each component of each field, but for a mixed pair's flux."""
    fields = unknown.fields
    gdim = unknown.mesh.geometry.dim
    fluxes = {scalar: fields[flux] for scalar, flux in multipliers}
    if len(fields) == 2:
        for scalar, flux in (fields, fields[::-1]):
            # Basix labels Raviart-Thomas on tensor cells as H(curl), so go by the map.
            paired = flux.element.pullback == ufl.contravariant_piola or (gdim == 1 and fluxes)
            if paired and scalar.element.sobolev_space == ufl.L2 and not scalar.shape:
                return [Component(scalar, 0, flux)]
    return [
        Component(field, component, fluxes.get(index), _has_balance(field))
        for index, field in enumerate(fields)
        for component in range(field.size)
    ]


def _has_balance(field: Field) -> bool:
    """Whether its equation, tested with a constant, is a law of conservation."""
    element = field.element
    if element.is_real or len(field.shape) > 1 or has_piola_map(element):
        return False
    return element.embedded_subdegree >= 0 or _holds_constants(element)


def _holds_constants(element: basix.ufl._ElementBase) -> bool:
    """A bubble holds none. An enriched element may, though Basix gives it no degree."""
    scalar = (element.sub_elements or [element])[0]
    if not scalar.is_custom_element:
        return False
    own = scalar.basix_element
    one = own.interpolation_matrix.sum(1)
    points = basix.make_quadrature(own.cell_type, 2 * own.embedded_superdegree)[0]
    return np.allclose(one @ own.tabulate(0, points)[0], 1)


def by_scalar(outputs: Mapping[str, Observed], scalars: int) -> dict[str, Observed]:
    """The outputs, with a point's once for each scalar of a system."""
    found: dict[str, Observed] = {}
    for name, output in outputs.items():
        several = scalars > 1 and isinstance(output, list)
        found |= {f"{name}[{i}]": output for i in range(scalars)} if several else {name: output}
    return found


class Balance:
    """The rows, as sparse maps of this rank's unassembled vectors. Construction is collective.

    Vectors have one more entry than there are degrees of freedom: a functional's value.

    Args:
        space: The fine space.
        unknown: The degrees of freedom.
        fixed: Mask of those that Dirichlet conditions fix.
        outputs: For each output its point, or None if it is a functional; as from `by_scalar`.
        multipliers: Pairs of a scalar field and the field that is its flux.
        weighted: Those scalar fields whose flow has a weight, and so is read by pieces.

    Attributes:
        scalars: The unknown's scalars.
        count: Number of rows: the ports, then the source, for each scalar; then the outputs;
            then, in time, each source apart from what is stored.
        balanced: Number of rows before the outputs.
        ones: The function 1 in each scalar, ``(scalars, dofs)``.
        common: What all of the form's integrals are tested with, ``(rows, dofs + 1)``.
        special: By a piece's ``(role, number)``, what it is tested with besides.
        readings: What the rows read from the unknown itself.
        traces: The multipliers' rows as they would be without weights.
        corners: For each port that meets another, the mask of its facets at which it does.
        members: Masks of the fixed degrees of freedom of each port.
        strays: Mask of the fixed degrees of freedom that lie on no port, but for a flow's.
        moments: The outputs' rows that `read_moments` has filled.
    """

    def __init__(
        self,
        space: FineSpace,
        unknown: Unknown,
        fixed: np.ndarray,
        outputs: Mapping[str, Observed],
        multipliers: list[list[int]],
        weighted: Collection[int] = (),
    ) -> None:
        self._space = space
        self._unknown = unknown
        self.scalars = components(unknown, multipliers)
        self._pairs = [port_pairs(space, name) for name in space.ports]
        width = len(self.scalars)
        ports = len(space.ports)
        self.balanced = (ports + 1) * width
        self.count = self.balanced + len(outputs) + width * unknown.timed
        self.ones = np.array([self._one(scalar) for scalar in self.scalars])
        self.common = self._zeros()
        self.readings = self._zeros()
        self.traces = self._zeros()
        self.special: dict[tuple[str, int], scipy.sparse.csr_array] = {}
        self.corners: dict[int, np.ndarray] = {}
        self.strays = np.zeros(unknown.size, dtype=bool)
        self.moments = np.zeros(0, int)
        self.members = np.zeros((ports, unknown.size), dtype=bool)
        flows: dict[int, scipy.sparse.csr_array] = {}
        for index, scalar in enumerate(self.scalars):
            rows = index + width * np.arange(ports + 1)
            if not (scalar.conserved and (ports or unknown.timed)):  # nothing is read off it
                continue
            if scalar.flux is None:
                self._primal(self.ones[index], fixed & self.mask(scalar), scalar, rows)
                continue
            traces = self._traces(scalar.flux, rows)
            self.traces += traces
            if any(unknown.fields[field] is scalar.field for field in weighted):
                nothing = np.zeros(unknown.size)
                flows |= {row: self._rows([row, rows[-1]], nothing, 1.0) for row in rows[:-1]}
                flows[-1] = self._zeros()
            else:
                self.readings += traces
        scalars = itertools.cycle(self.scalars)
        for index, (name, point) in enumerate(outputs.items()):
            row = self.balanced + index
            if point is None:
                self.special["output", index] = self._rows([row], np.zeros(unknown.size), 1.0)
            else:
                scalar = next(scalars)
                weights = weights_at(space, unknown, scalar.field, np.array(point, float), name)
                self.readings += self._rows([row], weights[scalar.component])
        if unknown.timed:  # the last rows repeat the sources, with the stored terms taken out again
            is_conserved = np.array([[scalar.conserved] for scalar in self.scalars])
            sources, last = (np.arange(end - width, end) for end in (self.balanced, self.count))
            shape = self.count, self.count
            again = scipy.sparse.eye_array(self.count) + scipy.sparse.csr_array(
                (np.ones(width), (last, sources)), shape
            )
            self.common = (again @ self.common).tocsr()
            self.special = {key: (again @ tests).tocsr() for key, tests in self.special.items()}
            self.special["stored", -1] = self._rows(last, self.ones * is_conserved)
        self.special |= {("flow", int(row)): tests for row, tests in flows.items()}

    @property
    def constraints(self) -> list[tuple[Field, Field]]:
        """Each flow, with the multiplier that constrains its divergence."""
        return [(scalar.flux, scalar.field) for scalar in self.scalars if scalar.flux is not None]

    def is_multiplier(self, field: Field) -> bool:
        """Whether a field is that of one of those constraints."""
        return any(field is multiplier for _, multiplier in self.constraints)

    def tests(self, role: str, number: int) -> scipy.sparse.csr_array:
        """What a piece is tested with, ``(rows, dofs + 1)``."""
        special = self.special.get((role, number), self._zeros())
        return special + self.common if role in EQUATION else special

    def read_moments(
        self, first: int, shapes: Sequence[tuple[int, np.ndarray]], signs: np.ndarray
    ) -> None:
        """From the output ``first`` on, read a port's flux weighted with a shape of the unknown.

        ``shapes`` has each one's port and its values, and ``signs`` is as from `signs`.
        """
        width = len(self.scalars)
        self.moments = self.balanced + first + np.arange(len(shapes))
        totals = np.zeros((self.count, self.count))
        for row, (port, _) in zip(self.moments, shapes):
            own = slice(port * width, (port + 1) * width)
            totals[row, own] = signs[own]
        weights = self._rows(self.moments, np.array([values for _, values in shapes]))
        summed = scipy.sparse.csr_array(totals)
        self.common = self.common + (summed @ self.common) * weights
        self.special = {key: own + (summed @ own) * weights for key, own in self.special.items()}

    def ignore(self, null: np.ndarray) -> None:
        """Count what a solver took out of an incompatible load as a source. Collective.

        ``null`` has the orthonormal null vectors.
        """
        null = np.pad(null, ((0, 0), (0, self._unknown.length - self._unknown.size)))
        owned = np.pad(self._unknown.owned, (0, null.shape[1] - self._unknown.size))
        overlaps = total(self._space.comm, self.common @ (null * owned).T)
        self.common = self.common - scipy.sparse.csr_array(overlaps) @ scipy.sparse.csr_array(null)

    def signs(self, orientation: np.ndarray) -> np.ndarray:
        """The factor on each row, from that of each scalar; one not yet known counts as 1."""
        balanced = np.tile(np.where(orientation < 0, -1.0, 1.0), len(self._pairs) + 1)
        sources = balanced[: len(orientation) * self._unknown.timed]
        return np.concatenate(
            [balanced, np.ones(self.count - len(balanced) - len(sources)), sources]
        )

    def groups(self, ports: int) -> list[np.ndarray]:
        """For each field, its columns in a table of so many ports' fluxes."""
        table = np.arange(ports * len(self.scalars)).reshape(ports, len(self.scalars))
        fields = self._unknown.fields
        masks = [[scalar.field is field for scalar in self.scalars] for field in fields]
        return [table[:, mask].ravel() for mask in masks if any(mask)]

    def _zeros(self) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array((self.count, self._unknown.length))

    def _rows(
        self, rows: Sequence[int] | np.ndarray, values: np.ndarray, last: float = 0.0
    ) -> scipy.sparse.csr_array:
        """The map that has ``values`` in some rows: one vector for all, or one for each.

        ``last`` is their weight on a functional's value.
        """
        size = self._unknown.size
        length = self._unknown.length
        table = np.pad(np.atleast_2d(values), ((0, 0), (0, length - size)))
        table[:, size] = last
        where = rows, np.arange(len(rows)) % len(table)
        placed = scipy.sparse.csr_array((np.ones(len(rows)), where), (self.count, len(table)))
        return placed @ scipy.sparse.csr_array(table * 1.0)

    def _add(self, role: str, port: int, tests: scipy.sparse.csr_array) -> None:
        self.special[role, port] = self.special.get((role, port), self._zeros()) + tests

    def mask(self, scalar: Component) -> np.ndarray:
        """Mask of a scalar's degrees of freedom. Without a balance it has its field's."""
        field = scalar.field
        if field.size == 1 or not scalar.conserved:
            return field.dofs
        dofs = self._unknown.cell_dofs(field.space, field.path)
        local = np.arange(dofs.shape[1]) % field.size == scalar.component
        if not field.element.sub_elements:  # a vector element of its own, as an enriched one is
            element = field.element.basix_element
            local = np.abs(element.tabulate(0, element.points)[0, ..., scalar.component]).max(0)
            local = local > _ROUND_OFF
        mask = np.zeros(self._unknown.size, dtype=bool)
        mask[dofs[:, local]] = True
        return mask

    def _one(self, scalar: Component) -> np.ndarray:
        field = scalar.field
        unit = np.eye(field.size)[:, [scalar.component]]
        one = self._unknown.interpolated(field, lambda x: unit * np.ones(x.shape[1]))
        return one * self.mask(scalar)

    def _primal(
        self, one: np.ndarray, fixed: np.ndarray, scalar: Component, rows: np.ndarray
    ) -> None:
        """Fill the rows of a scalar that has no flux field: those of the ports, then its source's.

        With the residual R, and ``share_p`` = 1 / n at a fixed degree of freedom of n ports,

            flux_p = (the boundary terms on p)(1) - R(share_p),

        and the source is such that the fluxes sum to it, if R is zero wherever u is free.
        """
        unknown = self._unknown
        field = scalar.field
        dofs = unknown.cell_dofs(field.space, field.path)
        mask = self.mask(scalar)

        def closures(pairs: np.ndarray) -> np.ndarray:
            """The scalar's degrees of freedom on each facet."""
            whole = unknown.facet_dofs(field.space, field.path, pairs)
            return whole[mask[whole]].reshape(len(whole), whole.shape[1] // field.size)

        on_ports = [closures(pairs) for pairs in self._pairs]

        def marked(parts: list[np.ndarray]) -> np.ndarray:
            counts = np.zeros((len(parts), unknown.size))
            for row, part in zip(counts, parts):
                row[part] = 1
            return unknown.update(counts, add=True) > 0

        # A port that only touches a fixed degree of freedom yields it to a port or a wall that is
        # fixed there.
        outer = closures(facet_pairs(unknown.mesh))
        held = marked([outer[fixed[outer].all(1)]])[0]
        members = marked([part[fixed[part].all(1)] for part in on_ports])
        members |= marked(on_ports) & fixed & ~held
        takers = members.sum(0)
        shares = members / np.maximum(takers, 1)
        self.members |= members
        if not any(other.flux is scalar.field for other in self.scalars):  # a flow has walls
            self.strays |= fixed & (takers == 0)
        self.common -= self._rows(rows, np.vstack([shares, ~fixed | (takers > 0)]) * one)
        meeting = total(unknown.comm, (members & (takers > 1)).sum(1))
        for port, (pairs, part) in enumerate(zip(self._pairs, on_ports)):
            near = np.zeros(unknown.size, dtype=bool)
            near[dofs[pairs[:, 0]]] = True
            self._add("form", port, self._rows(rows[[port, -1]], one * near))
            if meeting[port]:
                # Each takes its own pointwise flux there, and an equal part of what is left.
                shared = members[port] & (takers > 1)
                own = (np.arange(len(members)) == port)[:, None]
                tests = self._rows(rows[:-1], (own - shares) * shared * one)
                self._add("corner", port, tests)
                self._add("form", port, -tests)
                self.corners[port] = self.corners.get(port, False) | shared[part].any(1)

    def _traces(self, flux: Field, rows: np.ndarray) -> scipy.sparse.csr_array:
        """The integral of ``flux . n`` on each port, and in the last of ``rows`` their sum."""
        space = self._space
        unknown = self._unknown
        traces = self._zeros()
        test = flux.of(ufl.TestFunction(unknown.spaces[flux.space]))
        trace = component(test, ufl.FacetNormal(space.mesh))
        for row, name in zip(rows, space.ports):
            values = np.zeros(unknown.size)
            form = dolfinx.fem.form(trace * space.ds(name))
            values[unknown.slices[flux.space]] = dolfinx.fem.assemble_vector(form).array
            traces += self._rows([row, rows[-1]], values)
        return traces
