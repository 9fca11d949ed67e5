"""The user's problem on the mesh, free of UFL: what a dataset and a model keep of it."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
import scipy.sparse
import ufl

from dolfinx_whitneygp.files.schema import record
from dolfinx_whitneygp.fine import fields
from dolfinx_whitneygp.fine.complex import as_function
from dolfinx_whitneygp.fine.conditions import entry_ports
from dolfinx_whitneygp.fine.nodes import unmoved
from dolfinx_whitneygp.fine.physics.balance import EQUATION, Balance
from dolfinx_whitneygp.fine.physics.discrete.elements import is_same_element
from dolfinx_whitneygp.fine.physics.discrete.pieces import CELL
from dolfinx_whitneygp.fine.physics.discrete.points import component_of
from dolfinx_whitneygp.fine.physics.discrete.unknown import Unknown
from dolfinx_whitneygp.fine.physics.inputs.modes import InputModes
from dolfinx_whitneygp.fine.physics.inputs.space import NODES, InputFacts
from dolfinx_whitneygp.fine.physics.null_space import Gauge
from dolfinx_whitneygp.fine.physics.scheme import Previous, Scheme, SchemeFacts
from dolfinx_whitneygp.fine.physics.terms import Term
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.parallel import total

_CONTINUOUS = 1e-8  # of a Function: a jump between cells that is round-off
_SAME = 1e-9  # the relative difference of two forms' fixed data that is round-off
_ROUND_OFF = 1e-12  # of the largest of some values: a smaller difference is no variation


@record("FormFacts")
@dataclass
class FormFacts:
    """The part of a `FineForm` that every rank has whole.

    Attributes:
        lifted: The inputs that the Dirichlet values depend on.
        outputs: For each output its point, or None if it is a functional.
        orientation: For each conserved scalar, the sign that makes its flux run down its gradient;
            zero until a solve has shown it.
        unsupported: Why the form could not be lowered, or nothing.
        fingerprint: Sizes of the undeclared Constants and Functions, and of the mesh. It is empty
            for a system from data alone.
        scaled: In time, for each scalar, the power of the step that its equation was written times.
        entries: The names of the ports' entries.
        multipliers: Pairs of a scalar field and the field that is its flux.
        weighted: Those scalar fields whose flow has a weight.
        varying: The inputs that are fields.
        nullity: The number of null vectors.
        scheme: In time, how the history moves on.
    """

    lifted: list[int]
    outputs: dict[str, Any]
    orientation: np.ndarray
    unsupported: str
    fingerprint: list[float]
    scaled: list[int] | None
    entries: list[str]
    multipliers: list[list[int]]
    weighted: list[int]
    varying: list[InputFacts] = field(default_factory=list)
    nullity: int = 0
    scheme: SchemeFacts | None = None

    @property
    def moves(self) -> bool:
        """Whether the mesh's nodes are an input."""
        return any(facts.kind == NODES for facts in self.varying)

    def check(self, inputs: int, gdim: int) -> None:
        """Raise ValueError unless these, from a file, fit so many inputs and coordinates."""
        points = [point for point in self.outputs.values() if point is not None]
        fits = (
            all(type(index) is int and 0 <= index < inputs for index in self.lifted)
            and all(isinstance(name, str) for name in self.entries)
            and all(type(i) is int and i >= 0 for pair in self.multipliers for i in pair)
            and set(self.weighted) <= {pair[0] for pair in self.multipliers}
            and all(isinstance(facts, InputFacts) for facts in self.varying)
            and type(self.nullity) is int
            and self.nullity >= 0
            and all(isinstance(number, float | int) for number in self.fingerprint)
            and all(np.isfinite(point).shape == (gdim,) for point in points)
        )
        if not fits:
            raise ValueError("its physics does not fit its inputs or its mesh")
        if self.scheme is not None:
            self.scheme.recurrence.check(inputs)


class FineForm:
    """The residual ``F(u; v)`` as a sum of terms, with its conditions. Construction is collective.

    Attributes:
        space: The fine space.
        unknown: The degrees of freedom.
        facts: What every rank has whole.
        fixed: Mask of the degrees of freedom that Dirichlet conditions fix.
        lifts: Their values for a unit of each lifted input, and then with all inputs zero.
        balance: The rows that are read off the residual.
        terms: The lowered integrals; none if the form is unsupported.
        scheme: In time, the history.
        updates: The next value of each of its local Functions.
        varying: The inputs that are fields. In a dataset each has no modes, but the values of the
            last solve that was read. In a model the terms and the lifts read their numbers.
        gauge: Fixes what it leaves undetermined. Training replaces it by that of the solves.
    """

    def __init__(
        self,
        space: FineSpace,
        unknown: Unknown,
        facts: FormFacts,
        fixed: np.ndarray,
        lifts: np.ndarray,
    ) -> None:
        self.space = space
        self.unknown = unknown
        self.facts = facts
        self.fixed = fixed
        self.lifts = lifts
        self.balance = Balance(
            space, unknown, fixed, facts.outputs, facts.multipliers, facts.weighted
        )
        self.terms: list[Term] = []
        self.scheme = Scheme(unknown, facts.scheme) if facts.scheme else None
        self.updates: list[Term] = []
        self.varying: list[InputModes] = []
        self.gauge = Gauge.plain(unknown, np.zeros((0, unknown.size)))

    @property
    def null(self) -> np.ndarray:
        """The orthonormal vectors that the form leaves undetermined."""
        return self.gauge.null

    def set_null(self, null: np.ndarray) -> None:
        """Give it its null vectors, once. Collective."""
        self.gauge = Gauge.plain(self.unknown, null)
        self.facts.nullity = len(null)
        if len(null):
            self.balance.ignore(null)

    def hold(self, fields: Sequence[np.ndarray]) -> None:
        """In a dataset: take one solve's values of the inputs that are fields."""
        for modes, values in zip(self.varying, fields, strict=True):
            modes.vectors = values[None]

    def unmoved(self) -> AbstractContextManager[None]:
        """The mesh as the terms know it, for a moment. Its nodes may be an input."""
        return unmoved(self.space, self.facts.moves)

    @property
    def has_partitions(self) -> bool:
        """Whether a circuit from its data alone may be that of a partition of unity.

        That needs one conserved scalar, with ports, and one number for each port's entry.
        """
        scalar, *others = self.balance.scalars
        has_ports = bool(self.space.ports) and self.facts.entries == entry_ports(self.space)
        is_plain = not (others or self.facts.varying or self.facts.nullity)
        return scalar.conserved and has_ports and is_plain

    @property
    def is_system(self) -> bool:
        """Whether it has more than one scalar."""
        return len(self.balance.scalars) > 1

    @property
    def is_declared(self) -> bool:
        """Whether the user gave it. A system from data alone has only an unknown."""
        return bool(self.facts.fingerprint)

    @property
    def signs(self) -> np.ndarray:
        """The factor that makes each of the balance's rows physical."""
        return self.balance.signs(self.facts.orientation)

    def is_like(self, other: FineForm) -> bool:
        """Whether another has programs of the same sizes, and the same lifts and fixed data.

        Collective. `likeness.differing` compares the programs' values.
        """
        terms = [[*form.terms, *form.updates] for form in (self, other)]
        programs = [sorted(len(term.integral.program.nodes) for term in own) for own in terms]
        sizes = [sorted(form.facts.fingerprint) for form in (self, other)]
        slack = _ROUND_OFF * np.abs(self.lifts).max(initial=0)
        same = (
            programs[0] == programs[1]
            and len(sizes[0]) == len(sizes[1])
            and np.allclose(sizes[0], sizes[1], _SAME, 0)
            and self.lifts.shape == other.lifts.shape
            and np.allclose(self.lifts, other.lifts, _SAME, slack)
        )
        differs = self.space.comm.allreduce(int(not same))
        return not differs and self.has_inputs_of(other) and self.has_history_of(other)

    def has_inputs_of(self, other: FineForm) -> bool:
        """Whether the inputs that are fields are another's, and are read alike. Collective."""
        same = self.facts.varying == other.facts.varying
        for ours, theirs in zip(self.varying, other.varying):
            elements = (modes.space.dofs.spaces[0].ufl_element() for modes in (ours, theirs))
            same = same and is_same_element(*elements)
            same = same and np.array_equal(ours.space.entries, theirs.space.entries)
        return not self.space.comm.allreduce(int(not same))

    def has_history_of(self, other: FineForm) -> bool:
        """Whether a step moves its history on as it does another's, if both have one."""
        if not (self.scheme and other.scheme):
            return True
        outlines = [[_outline(term) for term in form.updates] for form in (self, other)]
        return self.scheme.is_like(other.scheme) and outlines[0] == outlines[1]

    def facet_fluxes(self, u: np.ndarray) -> np.ndarray | None:
        """The flux through each owned facet, if the unknown has one that needs no weight."""
        flux = self.balance.scalars[0].flux
        if flux is None or self.is_system or self.facts.weighted:
            return None
        return self.signs[0] * fields.facet_fluxes(self.space, flux.part(self.unknown.functions(u)))

    @cached_property
    def averages(self) -> scipy.sparse.csr_array:
        """The sparse map from values to each scalar's mean in each owned cell. Collective."""
        space = self.space
        unknown = self.unknown
        blocks = []
        for part, component, *_ in self.balance.scalars:
            V = unknown.spaces[part.space]
            start = unknown.slices[part.space].start
            size = V.dofmap.bs
            test = ufl.TestFunction(space.Q)
            if size > 1:  # DOLFINx assembles square blocks only
                cells = dolfinx.fem.functionspace(space.mesh, ("DG", 0, (size,)))
                test = ufl.TestFunction(cells)[0]
            u = component_of(ufl.TrialFunction(V), part.start + component)
            with self.unmoved():
                matrix = dolfinx.fem.assemble_matrix(dolfinx.fem.form(u * test * ufl.dx))
            matrix = matrix.to_scipy(ghosted=True).tocsr()
            matrix = matrix[: size * len(space.volumes) : size].tocoo()
            matrix.eliminate_zeros()
            entries = matrix.data / space.volumes[matrix.row], (matrix.row, matrix.col + start)
            blocks.append(scipy.sparse.csr_array(entries, (len(space.volumes), unknown.size)))
        return scipy.sparse.vstack(blocks, format="csr")

    def amounts(self, x: np.ndarray) -> np.ndarray:
        """How much of each lift the rows of inputs ``x`` have."""
        return np.column_stack([x[:, self.facts.lifted], np.ones(len(x))])

    def state(self, u: np.ndarray, previous: Previous | None = None) -> np.ndarray:
        """The column ``[u, 1, history]``. Without ``previous``, the history is at rest."""
        if self.scheme is None:
            return np.append(u, 1.0)[:, None]
        history = self.scheme.at_rest(u) if previous is None else previous.values
        return np.concatenate([u, [1.0], history])[:, None]

    def after(self, u: np.ndarray, x: np.ndarray, previous: Previous) -> np.ndarray:
        """The history that a step to u leaves, at one row of inputs. Collective.

        Raises:
            ValueError: If cells differ on the value at a node that they share.
        """
        assert self.scheme is not None
        dofs = self.scheme.dofs
        x = np.append(x, 1 / previous.step)
        history = self.scheme.slots_after(u, x, previous.values)
        state = self.state(u, previous)
        for term in self.updates:
            index = term.integral.number
            own = dofs.cell_dofs(index)[term.entities]
            values = np.empty(own.shape)
            with self.unmoved():
                for block in term.blocks():
                    results = block.evaluate(term.integral.program, state, x[None])
                    values[block.part] = np.concatenate(results, 2).reshape(len(block.dofs), -1)
            sums = np.array(
                [np.bincount(own.ravel(), w, dofs.size) for w in (values.ravel(), None)]
            )
            sums, counts = dofs.update(sums.astype(float), add=True)[:, dofs.slices[index]]
            history[dofs.slices[index]] = sums / np.maximum(counts, 1)
            jump, size = total(dofs.comm, np.abs([values - history[own], values]).sum((1, 2)))
            if jump > _CONTINUOUS * size:
                raise ValueError(
                    f"The next value of {self.scheme.facts.names[index]!r} jumps between cells, so "
                    "its interpolation depends on their order. Keep it in a DG element."
                )
        return history

    def local_features(self, term: Term) -> list[int]:
        """The indices of a term's features that read a local Function of the history."""
        local = [term.spaces + index for index in self.scheme.local] if self.scheme else []
        return [k for k, feature in enumerate(term.integral.features) if feature[0] in local]

    def scalar_of(self, feature: list[int]) -> int:
        """The index of the scalar that a feature is of."""
        space = feature[0] % len(self.unknown.spaces)
        component = feature[1]
        places = [(s.field.space, s.field.start + s.component) for s in self.balance.scalars]
        return places.index((space, component)) if (space, component) in places else 0

    def scales(self, fields: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Each scalar's mean, and the root mean square of its whole field about that. Collective.

        ``fields`` has each solve's cell values, one scalar after another.
        """
        count = len(self.balance.scalars)
        comm = self.space.comm
        weights = self.space.volumes / self.space.complex.volume / len(fields)
        tables = [u.reshape(count, len(weights)) for u in fields]
        means = total(comm, sum(table @ weights for table in tables))
        units = total(comm, sum((table - means[:, None]) ** 2 @ weights for table in tables))
        for group in self.balance.groups(1):
            least = _ROUND_OFF**2 * np.sum(means[group] ** 2)
            units[group] = max(units[group].sum(), least) or 1.0
        return means, np.sqrt(units)

    def relative_errors(self, errors: np.ndarray, fields: np.ndarray) -> float:
        """``mean |error| / mean |field|`` in L2, for the unknown's worst field. Collective.

        Both arrays have a row of cell values for each solve, and the means are over those.
        """
        shape = (len(errors), len(self.balance.scalars), len(self.space.volumes))
        volumes = self.space.volumes
        squares = total(
            self.space.comm, [a.reshape(shape) ** 2 @ volumes for a in (errors, fields)]
        )
        norms = np.array([np.sqrt(squares[..., g].sum(-1)).mean(1) for g in self.balance.groups(1)])
        return float((norms[:, 0] / np.where(norms[:, 1] > 0, norms[:, 1], np.inf)).max())

    def rows(self, u: np.ndarray, x: np.ndarray, previous: Previous | None = None) -> np.ndarray:
        """The balance's rows for the values ``u`` and one row of inputs. Collective."""
        state = self.state(u, previous)
        x = np.append(x, 0.0 if previous is None else 1 / previous.step)
        rows = self.balance.readings @ state
        for term in self.terms:
            tests = self.balance.tests(term.integral.role, term.integral.number)
            rows += tests @ self.residual(term, state, x)[:, None]
        return total(self.space.comm, rows[:, 0]) * self.signs

    def misfit(self, u: np.ndarray, x: np.ndarray, previous: Previous) -> float:
        """The 1-norm of a step's residual at the free degrees of freedom. Collective."""
        residual = self.assembled(self.state(u, previous), np.append(x, 1 / previous.step))
        sizes = np.abs(residual[self.unknown.owned & ~self.fixed])
        return float(total(self.space.comm, np.nan_to_num(sizes, nan=np.inf).sum()))

    def assembled(self, state: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The equation's residual at one column ``state``. Collective."""
        residual = np.zeros(self.unknown.size)
        for term in (term for term in self.terms if term.integral.role in EQUATION):
            residual += self.residual(term, state, x)[: self.unknown.size]
        return self.unknown.update(residual, add=True)

    def residual(self, term: Term, state: np.ndarray, x: np.ndarray) -> np.ndarray:
        """This rank's unassembled vector of one term, at one column ``state``."""
        vector = np.zeros(self.unknown.length)
        with self.unmoved():
            for block in term.blocks():
                local = block.integrate(block.evaluate(term.integral.program, state, x[None]))
                np.add.at(vector, block.dofs, local[..., 0])
        return vector

    def fluxes(self, u: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The flux through each owned facet, and the source in each owned cell. Collective."""
        space = self.space
        state = self.state(u)
        x = np.append(x, 0.0)
        flux = np.zeros_like(space.centroids)
        source = np.zeros_like(space.volumes)
        for term in self.terms:
            integral = term.integral
            if integral.role != ("flow" if self.facts.weighted else "form") or integral.number >= 0:
                continue
            for block in term.blocks():
                factors = block.evaluate(integral.program, state, x[None])
                entities = term.entities[block.part]
                # Of an interior facet's two cells, one that this rank owns comes first.
                cells = entities if integral.kind == CELL else entities[:, ::2].min(1)
                for (part, component, *derivatives), factor in zip(integral.features, factors):
                    amounts = np.vecdot(block.weights, factor[..., 0])
                    if integral.role == "flow":
                        np.add.at(self._flow_column(part, component, flux, source), cells, amounts)
                    elif not derivatives:
                        np.subtract.at(source, cells, amounts)
                    elif len(derivatives) == 1 and integral.kind == CELL:
                        np.subtract.at(flux[:, derivatives[0]], cells, amounts)
        if (facets := self.facet_fluxes(u)) is not None:
            return facets, space.complex.matrices.divergence(facets)
        V = dolfinx.fem.functionspace(space.mesh, ("DG", 0, flux.shape[1:]))
        mean = as_function(V, (self.signs[0] * flux / space.volumes[:, None]).ravel(), "flux")
        return fields.facet_fluxes(space, mean), self.signs[0] * source

    def _flow_column(
        self, space: int, component: int, flux: np.ndarray, source: np.ndarray
    ) -> np.ndarray:
        """In a mixed form, what a test function's component reads: the source, or the flux's."""
        scalar, _, vector, _ = self.balance.scalars[0]
        assert vector is not None
        if (space, component) == (scalar.space, scalar.start):
            return source
        return flux[:, component - vector.start]


def _outline(term: Term) -> tuple[list[list[int]], list[str]]:
    """What a term reads, and its numbers to nine digits. Those tell two next values apart."""
    numbers = (node[1] for node in term.integral.program.nodes if node[0] == "number")
    return sorted(term.integral.features), sorted(f"{number:.9g}" for number in numbers)
