"""From the user's `Physics`, as it stands at a dataset's first solve, to a `FineForm`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse
import ufl

from dolfinx_whitneygp.errors import warn
from dolfinx_whitneygp.fine.nodes import placed, unmoved
from dolfinx_whitneygp.fine.physics.assembler import Assembler, values_in
from dolfinx_whitneygp.fine.physics.balance import EQUATION, Component, by_scalar, components
from dolfinx_whitneygp.fine.physics.declared.changes import Undeclared
from dolfinx_whitneygp.fine.physics.declared.declaration import Entry, Physics
from dolfinx_whitneygp.fine.physics.discrete.pieces import CELL, INNER, Observed, Piece
from dolfinx_whitneygp.fine.physics.discrete.unknown import Unknown
from dolfinx_whitneygp.fine.physics.form import FineForm, FormFacts
from dolfinx_whitneygp.fine.physics.inputs.space import COEFFICIENT
from dolfinx_whitneygp.fine.physics.null_space import null_vectors
from dolfinx_whitneygp.fine.physics.scheme import Previous
from dolfinx_whitneygp.fine.physics.terms import Term
from dolfinx_whitneygp.fine.physics.translation.dirichlet import assign_lifts
from dolfinx_whitneygp.fine.physics.translation.flows import (
    Flow,
    flow_pieces,
    scaled,
    weighted_flows,
)
from dolfinx_whitneygp.fine.physics.translation.input_uses import (
    dirichlet_inputs,
    narrow,
    varying_of,
)
from dolfinx_whitneygp.fine.physics.translation.lowering import Declared, Unsupported
from dolfinx_whitneygp.fine.physics.translation.multipliers import multipliers
from dolfinx_whitneygp.fine.physics.translation.piece_terms import PieceTerms
from dolfinx_whitneygp.fine.physics.translation.port_pieces import by_port
from dolfinx_whitneygp.fine.physics.translation.slots import scheme_of
from dolfinx_whitneygp.fine.physics.translation.step_powers import powers_of_number
from dolfinx_whitneygp.fine.physics.translation.timing import by_rate, split_in_time
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.parallel import extent, total

_NUDGE = 1e-3  # of a field or an input: takes it off any special value, and keeps the form finite
_SHORT = 1e-9  # of the user's step: one in which the time term hides all others
#: Between the ratios 1, 2 and 4, by which twice the step multiplies its powers 0, 1 and 2.
_RATIOS = (1.5, 3.0)
_EXACT = 1e-6  # of such a ratio: what round-off leaves, if the step is only a factor
_HIDES = 1e3  # a time term is all there is, if it makes a short step's residual this much larger
_AGREES = 1e-8  # of a residual: far above round-off, and below any quadrature's error


def unknown_of(physics: Physics) -> Unknown:
    """The degrees of freedom of u and of the history. Collective."""
    groups = physics.functions, physics.previous
    return Unknown(*([function.function_space for function in group] for group in groups))


def declared_of(physics: Physics, entries: list[Entry]) -> Declared:
    """The index of each Constant in a row of inputs, which is ``[*entries, source, step]``."""
    declared = {(id(e.constant), e.component): i for i, e in [*enumerate(entries)][::-1]}
    return declared | {(id(physics.step.constant), 0): len(entries) + 1}


def points_of(outputs: dict[str, Observed]) -> dict[str, Observed]:
    """For each output its point, or None if it is a functional."""
    return {k: None if isinstance(v, ufl.Form) else v for k, v in outputs.items()}


class Solved(NamedTuple):
    """Says that the user's unknown solves their form: at rest, or in the step from ``previous``."""

    previous: Previous | None


class Translation:
    """Lowers a `Physics` to a `FineForm`. Construction is collective, and has these stages:

    1. In time, the history's `Scheme`.
    2. The Dirichlet values of each input, and whether the solver integrates a and L apart.
    3. The multipliers and the weights of their flows, which fix the rows of the `Balance`.
    4. The integrals, split by port, each lowered to a `Term`.
    5. In time, the power of the step in each equation, and the terms split into stored and rest.
    6. A comparison of those terms with DOLFINx's own assembly.
    7. The terms that read weighted flows, and the null vectors.

    Args:
        space: The fine space.
        physics: The user's objects.
        parameters: The names of the parameters that are numbers, in order.
        entries: The ports' entries that are numbers.
        linear: Whether to read the form as a `LinearProblem` does, unless a solve shows otherwise.
        weighted: `FormFacts.weighted`, if solves are stored already.
        solved: The solve at hand, if there is one.

    Attributes:
        physics: As given.
        form: The problem, lowered if it can be.
        assembler: The user's own residual.
        undeclared: What must not change.
        pieces: The integrals that the form's terms come from.
        couplings: The sum of the sizes of the Jacobian's entries, ``(fields, fields)``.
    """

    def __init__(
        self,
        space: FineSpace,
        physics: Physics,
        parameters: list[str],
        entries: dict[str, Entry],
        linear: bool,
        weighted: list[int] | None,
        solved: Solved | None = None,
    ) -> None:
        self.physics = physics
        self._space = space
        names = [*parameters, *entries]
        self._entries = [(physics.parameters | entries)[name] for name in names]
        unknown = self._unknown = unknown_of(physics)
        declared = declared_of(physics, self._entries)
        scheme = scheme_of(physics, unknown, declared, len(names) + 1) if unknown.timed else None
        self.assembler = Assembler(physics, unknown, self._entries, linear, scheme)
        self.undeclared = Undeclared(physics, declared)
        self._dirichlet_inputs = dirichlet_inputs(physics, unknown)
        fixed, lifts = self._dirichlet()
        if solved is not None:
            self.assembler.choose_reading(fixed, solved.previous)

        self._nodes = space.mesh.geometry.x.copy() if physics.moves else None
        with unmoved(space, physics.moves):
            pairs = multipliers(physics, unknown)
            outputs = by_scalar(physics.outputs, len(components(unknown, pairs)))
            flows = self._weighted_flows(pairs, weighted)
            varying = varying_of(space, physics, unknown)
            facts = FormFacts(
                lifted=[],
                outputs=points_of(outputs),
                orientation=np.zeros(0),
                unsupported="",
                fingerprint=self.undeclared.fingerprint,
                scaled=None,
                entries=list(entries),
                multipliers=pairs,
                weighted=list(flows),
                varying=[modes.space.facts for modes in varying],
                scheme=scheme.facts if scheme else None,
            )
            form = self.form = FineForm(space, unknown, facts, fixed, lifts)
            form.varying = varying
            facts.orientation = np.array([1.0 - s.conserved for s in form.balance.scalars])
            assign_lifts(form, physics, names, self._entries)

            linear_in = physics.functions if self.assembler.linear else ()
            self.pieces = list(by_port(space, physics.forms, outputs, form.balance, linear_in))
            terms = PieceTerms(physics, unknown, declared, varying)
            form.updates = [terms.update(index) for index in scheme.local] if scheme else []
            self._lower(terms)
            if form.terms:
                self._compare_with_assembly()
            through_ports = list(self._flows(flows))
            self.pieces += through_ports
            form.terms += map(terms, through_ports if form.terms else ())
            jacobian = self._jacobian()
            self.couplings = unknown.couplings(jacobian)
            if form.terms:
                form.set_null(null_vectors(unknown, form.balance, jacobian, fixed, not facts.moves))

    def _weighted_flows(
        self, pairs: list[list[int]], weighted: list[int] | None
    ) -> dict[int, Flow]:
        flows = weighted_flows(self.physics, self._unknown, pairs) if self._space.ports else {}
        if weighted is None or weighted == list(flows):
            return flows
        warn(
            "The stored solves have their flow without the weight of the form's divergence, "
            "and so will these. For the weighted flow, record them all in a new dataset."
        )
        return {index: flow for index, flow in flows.items() if index in weighted}

    def _lower(self, terms: PieceTerms) -> None:
        """Give the form its terms; in time, with what is stored apart."""
        form = self.form
        step = self.physics.step
        found = list(self.pieces)
        blocks: list[int | None] = [None] * len(found)
        if form.scheme and form.scheme.is_one_step and step.fixed:
            # Only the whole integrand shows what such a scheme stores. It is split again after.
            for index, piece in enumerate(found):
                if piece.share is not None and piece.kind == CELL:
                    found[index] = piece._replace(integrand=piece.share.whole)
                    blocks[index] = piece.share.block
        try:
            lowered = [terms(piece) for piece in found]
            _check_local(form, lowered)
            form.terms = lowered
        except Unsupported as error:
            form.facts.unsupported = str(error)
        narrow(form, self.physics, self._dirichlet_inputs, self._nodes)
        if not self._unknown.timed:
            return
        u = self.assembler.state()
        x = self.assembler.inputs()
        scalars = form.balance.scalars
        if step.constant is not None:
            form.facts.scaled = [self._power_of_step(scalar, u, x) for scalar in scalars]
        elif step.fixed:
            form.facts.scaled = powers_of_number(form, step.fixed)
        else:
            form.facts.scaled = [0] * len(scalars)
            return
        form.terms = split_in_time(form, step, self._near_solve()[1], x, blocks[: len(form.terms)])
        form.updates = [by_rate(form, term, step, len(x)) for term in form.updates]

    def _near_solve(self) -> tuple[np.ndarray, np.ndarray]:
        """A u beside the user's, where no residual vanishes; and its column, with their history."""
        u = self.assembler.nudged(self.assembler.state(), _NUDGE)
        previous = Previous(values_in(self.physics.previous), 0.0) if self._unknown.timed else None
        return u, self.form.state(u, previous)

    def _compare_with_assembly(self) -> None:
        """Warn unless the terms give the residual that DOLFINx does, at the user's own step."""
        form = self.form
        unknown = self._unknown
        u, state = self._near_solve()
        x = self.assembler.inputs()
        step = self.physics.step.value or 1.0
        with self.assembler.after(Previous(state[len(u) + 1 :, 0], step)):
            with self.assembler.at(u, x), placed(self._space.mesh, self._nodes):
                theirs = self.assembler.assembled()
        ours = form.assembled(state, np.append(x, 1 / step))
        for scalar, power in zip(form.balance.scalars, form.facts.scaled or ()):
            ours[form.balance.mask(scalar)] *= step**power
        known = unknown.owned & np.isfinite(ours - theirs)
        gap, size = total(unknown.comm, np.abs([ours - theirs, theirs])[:, known].sum(1))
        if gap > _AGREES * size:
            warn(
                f"DOLFINx assembles a residual that is {gap / size:.2g} off the sum of the form's "
                "integrals, so the model will be less accurate. FFCx can miscompile a Function "
                "that is read in a one-point rule and in another: give both integrals one degree."
            )

    def _jacobian(self) -> scipy.sparse.csr_array:
        """This rank's share of the Jacobian near the solve: at it, a zero input may hide a term."""
        form = self.form
        unknown = self._unknown
        u = self.assembler.nudged(self.assembler.state(), _NUDGE)
        state = form.state(u, self._at_rest(u, 1.0) if unknown.timed else None)
        x = self.assembler.inputs()
        x = np.append(x + _NUDGE * np.where(x, x, 1.0), 1 / (self.physics.step.value or 1.0))
        present = [modes.vectors for modes in form.varying]
        for modes in (modes for modes in form.varying if modes.space.facts.kind == COEFFICIENT):
            size = extent(unknown.comm, np.abs(modes.vectors[0]))[1] or 1.0
            modes.vectors = np.where(modes.vectors, modes.vectors, _NUDGE * size)
        jacobian = scipy.sparse.csr_array((unknown.length, unknown.length))
        for term in (term for term in form.terms if term.integral.role in EQUATION):
            jacobian = jacobian + term.jacobian(state, x[None])
        for modes, vectors in zip(form.varying, present):
            modes.vectors = vectors
        return jacobian[: unknown.size, : unknown.size]

    def _flows(self, flows: dict[int, Flow]) -> Iterator[Piece]:
        """The pieces that read the weighted flows."""
        form = self.form
        physics = self.physics
        scalars = form.balance.scalars
        for index, flow in flows.items():
            row = next(i for i, s in enumerate(scalars) if s.field is self._unknown.fields[index])
            factor = flow.sign
            # A step that is a number stays in the weight, if it multiplies the forces' too.
            if form.facts.scaled and physics.step.constant is None and flow.like_forces:
                forces = [s.field is scalars[row].flux for s in scalars]
                factor /= physics.step.fixed if form.facts.scaled[forces.index(True)] else 1.0
            divergence = scaled(flow.divergence, factor)
            yield from flow_pieces(self._space, physics, form.balance, row, divergence)

    def _power_of_step(self, scalar: Component, u: np.ndarray, x: np.ndarray) -> int:
        """The power of dt that multiplies a scalar's equation, from its residual at dt and 2 dt."""
        own = self.form.balance.mask(scalar) & self._unknown.owned
        moved = self.assembler.nudged(u, _NUDGE)
        usual = self.physics.step.value or 1.0
        short = _SHORT * usual

        def sizes(start: np.ndarray, step: float) -> np.ndarray:
            found = []
            for length in (step, 2 * step):
                with self.assembler.after(self._at_rest(start, length)):
                    with self.assembler.at(moved, x):
                        found.append(np.abs(np.nan_to_num(self.assembler.assembled()[own])).sum())
            return total(self._space.comm, found)

        # At rest the time term vanishes. In a very short step it is all there is, over the step.
        once, twice = sizes(moved, usual)
        if not once or not np.isclose(twice / once, [1, 2, 4], _EXACT, 0).any():
            # The others read the step too, as a stabilisation does, and may feign another power.
            assert self.form.scheme is not None
            first, second = sizes(u, short)
            is_plain = self.form.scheme.is_last_state and first > _HIDES * sizes(moved, short)[0]
            if is_plain or not once:
                once, twice = first, 2 * second
        return int(np.searchsorted(_RATIOS, twice / once)) if once else 0

    def _at_rest(self, u: np.ndarray, step: float) -> Previous:
        """The history of a u that rests, with the local Functions as they are now."""
        assert self.form.scheme is not None
        return Previous(self.form.scheme.at_rest(u, values_in(self.physics.previous)), step)

    def _dirichlet(self) -> tuple[np.ndarray, np.ndarray]:
        """The fixed degrees of freedom, and their values for each number and for no input."""
        values = []
        for x in np.eye(len(self._entries) + 1):
            with self.assembler.at(None, x):
                values.append(self.assembler.boundary_values())
        lifts = np.array(values)
        lifts[:-1] -= lifts[-1]
        lifts[-1, self._dirichlet_inputs >= 0] = 0
        return ~np.isnan(self.assembler.boundary_values(np.nan)), lifts


def _check_local(form: FineForm, terms: list[Term]) -> None:
    """Raise `Unsupported` if an interior facet reads a local history: a point keeps one cell's."""
    for term in (term for term in terms if term.integral.kind == INNER):
        if form.local_features(term):
            raise Unsupported(
                "an integral over interior facets reads a history that is no copy of u"
            )
