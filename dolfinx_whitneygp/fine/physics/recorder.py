"""Reads a solve from the user's own objects, and checks that it solves their form."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import dolfinx
import numpy as np
import ufl

from dolfinx_whitneygp.errors import ImbalanceWarning
from dolfinx_whitneygp.fine.physics.assembler import Assembler
from dolfinx_whitneygp.fine.physics.balance import Conserved, by_scalar, conserved
from dolfinx_whitneygp.fine.physics.declaration import Entry, Physics
from dolfinx_whitneygp.fine.physics.dirichlet import assign_lifts
from dolfinx_whitneygp.fine.physics.flows import Flow, flow_pieces, scaled, weighted_flows
from dolfinx_whitneygp.fine.physics.form import FineForm, FormFacts, Previous
from dolfinx_whitneygp.fine.physics.lowering import Declared, Unsupported, lower
from dolfinx_whitneygp.fine.physics.multipliers import multipliers
from dolfinx_whitneygp.fine.physics.pieces import CELL, Observed, Piece
from dolfinx_whitneygp.fine.physics.port_pieces import by_port
from dolfinx_whitneygp.fine.physics.timing import scaled_by_number, split_in_time
from dolfinx_whitneygp.fine.physics.unknown import Unknown
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.parallel import extent, total

_SOLVED = 3e-3  # of an equation's terms: what its residual may sum to
_ROUND_OFF = 1e-11


def check_ports(space: FineSpace, physics: Physics) -> None:
    """Raise unless the physics belongs to the space."""
    if not isinstance(physics, Physics):
        raise TypeError(f"physics must be a Physics, not {type(physics).__name__}.")
    if physics.mesh._cpp_object is not space.mesh._cpp_object:
        raise ValueError("The physics is on another mesh than the space. Build it on space.mesh.")


def unknown_of(physics: Physics) -> Unknown:
    """Its degrees of freedom. Collective."""
    return Unknown(
        [function.function_space for function in physics.functions], bool(physics.previous)
    )


def points_of(outputs: dict[str, Observed]) -> dict[str, Observed]:
    """For each output its point, or None if it is a functional."""
    return {k: None if isinstance(v, ufl.Form) else v for k, v in outputs.items()}


class Solved(NamedTuple):
    """Says that the user's unknown solves their form: at rest, or in the step from ``previous``."""

    previous: Previous | None


class Recorder:
    """A `Physics` as it stands at a dataset's first solve. All calls are collective.

    Args:
        space: The fine space.
        physics: The user's objects.
        parameters: The parameters' names, in order.
        entries: The ports' entries.
        linear: Whether to read the form as a `LinearProblem` does, unless a solve shows otherwise.
        weighted: `FormFacts.weighted`, if solves are stored already.
        solved: The solve at hand, if there is one.

    Attributes:
        form: The problem, lowered if it can be.
        assembler: The user's own residual.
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
        self._space = space
        self._physics = physics
        self._names = [*parameters, *entries]
        self._entries = [(physics.parameters | entries)[name] for name in self._names]
        unknown = self._unknown = unknown_of(physics)
        self.assembler = Assembler(physics, unknown, self._entries, linear)
        declared = {(id(e.constant), e.component): i for i, e in [*enumerate(self._entries)][::-1]}
        declared[id(physics.step.constant), 0] = len(self._entries) + 1
        self._watched = list(self._undeclared(declared))
        self._values = [read().copy() for _, read, _ in self._watched]
        fingerprint = [size() for _, _, size in self._watched]

        fixed, lifts = self._dirichlet()
        pairs = multipliers(physics, unknown)
        self._outputs = by_scalar(physics.outputs, len(conserved(unknown, pairs)))
        flows = weighted_flows(physics, unknown, pairs)
        if weighted is not None and weighted != list(flows):
            warnings.warn(
                "The stored solves have their flow without the weight of the form's divergence, "
                "and so will these. For the weighted flow, record them all in a new dataset.",
                stacklevel=4,
            )
            flows = {index: flow for index, flow in flows.items() if index in weighted}
        facts = FormFacts(
            [],
            points_of(self._outputs),
            np.zeros(0),
            "",
            fingerprint,
            None,
            list(entries),
            pairs,
            list(flows),
        )
        form = self.form = FineForm(space, unknown, facts, fixed, lifts)
        facts.orientation = np.zeros(len(form.balance.scalars))
        assign_lifts(form, physics, self._names, self._entries)
        if strays := int(total(space.comm, np.sum(form.balance.strays & unknown.owned))):
            warnings.warn(
                f"bcs fix {strays} degrees of freedom that lie on no port. What flows out there "
                "counts as a sink. Add a port, or widen one, to have it as a flux.",
                ImbalanceWarning,
                stacklevel=4,
            )

        if solved is not None:
            self.assembler.choose_reading(fixed, solved.previous)
        linear_in = physics.functions if self.assembler.linear else ()
        found = list(by_port(space, physics.forms, self._outputs, form.balance, linear_in))
        self._functionals = [dolfinx.fem.form(f) for f in physics.functionals]
        self._lower(found, declared)
        through_ports = list(self._flows(flows))
        if not facts.unsupported:
            form.terms += [lower(p, unknown, self._functions, declared) for p in through_ports]
        self._special = [
            (piece, dolfinx.fem.form(piece.form(space.mesh)))
            for piece in [*found, *through_ports]
            if piece.number >= 0
            and (piece.role, piece.number) in form.balance.special
            and piece.role != "output"
        ]

    @property
    def _functions(self) -> list[dolfinx.fem.Function]:
        return [*self._physics.functions, *self._physics.previous]

    def _lower(self, found: list[Piece], declared: Declared) -> None:
        """Give the form its terms; in time, with what is stored apart."""
        form = self.form
        step = self._physics.step
        blocks: list[int | None] = [None] * len(found)
        if self._unknown.timed and step.constant is None:
            # Only the whole integrand shows what such a scheme stores. It is split again after.
            found = list(found)
            for index, piece in enumerate(found):
                if piece.share is not None and piece.kind == CELL:
                    found[index] = piece._replace(integrand=piece.share.whole)
                    blocks[index] = piece.share.block
        try:
            form.terms = [lower(piece, self._unknown, self._functions, declared) for piece in found]
        except Unsupported as error:
            form.facts.unsupported = str(error)
        if not self._unknown.timed:
            return
        u = self.assembler.state()
        x = self.assembler.inputs()
        if step.constant is None:
            form.facts.scaled = scaled_by_number(form, step.fixed)
        else:
            form.facts.scaled = [self._is_scaled(scalar, u, x) for scalar in form.balance.scalars]
        number = step.fixed if step.constant is None else None
        form.terms = split_in_time(form, number, u, x, blocks[: len(form.terms)])

    def _flows(self, flows: dict[int, Flow]) -> Iterator[Piece]:
        """The pieces that read the weighted flows."""
        form = self.form
        physics = self._physics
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

    def check_unchanged(self, x: np.ndarray) -> None:
        """Raise ValueError if something that is not declared differs from the first solve."""
        changes = [
            not np.array_equal(read(), old)
            for (_, read, _), old in zip(self._watched, self._values)
        ]
        expected = (self.form.amounts(x[None]) @ self.form.lifts)[0]
        slack = 1e-13 * extent(self._space.comm, np.abs(expected))[1]
        changes.append(not np.allclose(self._boundary_values(), expected, 1e-12, slack))
        names = [*(name for name, _, _ in self._watched), "A value in bcs"]
        for name, changed in zip(names, total(self._space.comm, changes)):
            if changed:
                raise ValueError(
                    f"{name} changed between solves, but is not declared. Give each Constant that "
                    "you change to Physics, in parameters or boundary. Write a Function that "
                    "changes as such Constants times fixed Functions; one in bcs must be its "
                    "port's Constant times a fixed shape."
                )

    def rows(
        self, u: np.ndarray, x: np.ndarray, previous: Previous | None, solved: bool = False
    ) -> np.ndarray:
        """The balance's rows at these values and inputs. Without a previous field, they are steady.

        Raises:
            ValueError: If ``solved`` is claimed, but ``u`` does not solve the form.
        """
        step = self._physics.step
        balance = self.form.balance
        if not self._unknown.timed:
            return self._rows(u, x, solved)
        if (
            previous is not None
            and step.constant is None
            and abs(previous.step - step.fixed) > 1e-6 * step.fixed
        ):
            raise ValueError(
                f"The time moved on by {previous.step:.9g}, but the form's step is "
                f"{step.fixed:.9g}. "
                "Record every step; for uneven steps, make the step a Constant."
            )
        start = self.assembler.step_from(u, previous)
        length = start.step
        with self.assembler.after(start):
            rows = self._rows(u, x, solved)
        count = len(balance.scalars)
        if previous is not None:  # at rest the time term vanishes, which leaves the source
            with self.assembler.after(Previous(u, length)):
                rows[-count:] = self._rows(u, x, False)[-count:]
        traces = np.array([scalar.flux is not None for scalar in balance.scalars])
        scale = np.where(np.array(self.form.facts.scaled) & ~traces, length, 1.0)
        rows[: balance.balanced] /= np.tile(scale, balance.balanced // count)
        rows[-count:] /= scale
        return rows

    def _is_scaled(self, scalar: Conserved, u: np.ndarray, x: np.ndarray) -> bool:
        """Whether a scalar's equation grows with the step, from how two steps change it."""
        own = self.form.balance.mask(scalar) & self._unknown.owned
        moved = self._unknown.update(
            u + 1e-3 * sum(self.assembler.rough(u, f.dofs) for f in self._unknown.fields)
        )
        usual = self._physics.step.value or 1.0
        for previous, steps, ratio in (
            (moved, (usual, 2 * usual), 1.5),
            (u, (1e-9 * usual, 2e-9 * usual), 0.75),
        ):
            sizes = []
            for step in steps:
                with self.assembler.after(Previous(previous, step)), self.assembler.at(moved, x):
                    residual = np.nan_to_num(
                        self._unknown.update(self.assembler.residual(), add=True)
                    )
                sizes.append(float(total(self._space.comm, np.abs(residual[own]).sum())))
            if sizes[0]:
                return sizes[1] > ratio * sizes[0]
        return False

    def _rows(self, u: np.ndarray, x: np.ndarray, solved: bool) -> np.ndarray:
        form = self.form
        balance = self.form.balance
        unknown = self._unknown
        with self.assembler.at(u, x):
            residual = self.assembler.residual()
            rows = balance.common[:, : len(u)] @ residual + balance.readings[:, : len(u)] @ u
            for piece, compiled in self._special:
                tests = balance.special[piece.role, piece.number]
                if piece.role == "flow":
                    rows += tests[:, [len(u)]] @ [dolfinx.fem.assemble_scalar(compiled)]
                else:
                    vector = dolfinx.fem.assemble_vector(compiled).array
                    rows += tests[:, unknown.slices[piece.space]] @ vector
            points = enumerate(form.facts.outputs.values(), balance.balanced)
            functionals = [row for row, point in points if point is None]
            rows[functionals] += [dolfinx.fem.assemble_scalar(f) for f in self._functionals]
        rows = total(self._space.comm, rows)
        if not np.isfinite(rows).all():
            raise ValueError(
                "The form or an output is not finite at this u. Check that the solve converged."
            )
        residual = unknown.update(residual, add=True)
        if solved:
            self._check_solved(u, x, residual, rows)
        for index in np.flatnonzero(form.facts.orientation == 0).tolist():
            form.facts.orientation[index] = self._orientation(index, u, x, residual)
        return rows * form.signs

    def _orientation(self, index: int, u: np.ndarray, x: np.ndarray, residual: np.ndarray) -> float:
        """The sign of the diffusion, which is all that a rough change feels."""
        balance = self.form.balance
        comm = self._space.comm
        scalar: Conserved = balance.scalars[index]
        if scalar.flux is not None and self.form.is_system:  # a velocity has its own direction
            return 1.0
        change = self.assembler.rough(
            u, balance.mask(scalar) if scalar.flux is None else scalar.flux.dofs
        )
        sign = np.sign(total(comm, change @ self.assembler.response(u, x, residual, change)))
        if scalar.flux is not None:  # and that of the term u div(tau), from its boundary part
            uniform = (extent(comm, np.abs(u[scalar.field.dofs]))[1] or 1.0) * balance.ones[index]
            response = self._unknown.update(self.assembler.response(u, x, residual, uniform))
            source = len(self._space.ports) * len(balance.scalars) + index
            sign *= -np.sign(total(comm, (balance.traces[:, : len(u)] @ response)[source]))
        return float(sign)

    def _check_solved(
        self, u: np.ndarray, x: np.ndarray, residual: np.ndarray, rows: np.ndarray
    ) -> None:
        form = self.form
        unknown = self._unknown
        comm = self._space.comm
        masks = np.array([field.dofs & unknown.owned for field in unknown.fields])
        left = total(comm, masks @ np.abs(residual * ~form.fixed))
        count = len(form.balance.scalars)
        currents = np.abs(rows[: count * (len(self._space.ports) + 1)]).reshape(-1, count).sum(0)
        sizes = np.array(
            [
                sum(c for c, s in zip(currents, form.balance.scalars) if s.field is f)
                for f in unknown.fields
            ],
            float,
        )
        missed = np.abs(u - (form.amounts(x[None]) @ form.lifts)[0]) * form.fixed
        for field, mask in zip(unknown.fields, masks):
            low, high = extent(comm, u[mask])
            if extent(comm, missed[mask])[1] > 1e-4 * max(high - low, 1e-3 * abs(high)):
                raise ValueError(
                    "u does not solve the form: it does not have the values that bcs now give. "
                    "Call record after each solve, before you change a Constant."
                )
            if np.any(left > _SOLVED * sizes):
                uniform = (low + high) / 2 * any(s.field is field for s in form.balance.scalars)
                terms = np.abs(self.assembler.response(u, x, residual, (u - uniform) * field.dofs))
                noise = np.abs(
                    self.assembler.response(u, x, residual, self.assembler.rough(u, field.dofs))
                )
                sizes += total(comm, masks @ (terms + _ROUND_OFF / _SOLVED * noise))
        if np.any(left > _SOLVED * sizes):
            share = np.max(left / np.maximum(sizes, 1e-300))
            raise ValueError(
                f"u does not solve the form: its residual is {share:.2g} of the form's terms. Call "
                "record after each solve, before you change a Constant, and tighten the solver's "
                "tolerance. For a solve of another, truer model, use add."
            )

    def _undeclared(
        self, declared: dict[tuple[int, int], int]
    ) -> Iterator[tuple[str, Callable[..., np.ndarray], Callable[..., float]]]:
        """What must not change: its name, a reader of its values, and one of its size."""
        physics = self._physics
        comm = self._space.comm
        forms = [*physics.forms, *physics.functionals]
        for c in {id(c): c for form in forms for c in form.constants()}.values():
            rest = [i for i in range(c.value.size) if (id(c), i) not in declared]
            if rest:
                name = f"The Constant that was {c.value.tolist()}"
                yield (
                    name,
                    lambda c=c, rest=rest: c.value.flat[rest],
                    lambda c=c, rest=rest: float(c.value.flat[rest].sum()),
                )
        for f in {id(f): f for form in forms for f in form.coefficients()}.values():
            if not any(f is function for function in (*physics.functions, *physics.previous)):
                name = f"The Function {f.name!r} (in {f.ufl_element().family_name})"
                yield name, lambda f=f: f.x.array, lambda f=f: float(dolfinx.la.norm(f.x))
        yield (
            "The mesh",
            lambda: physics.mesh.geometry.x,
            lambda: float(comm.allreduce(len(self._space.volumes))),
        )

    def _boundary_values(self, fill: float = 0.0) -> np.ndarray:
        unknown = self._unknown
        values = np.full(self._unknown.size, fill)
        for bc in self._physics.bcs:
            parts = [
                p
                for V, p in zip(unknown.spaces, unknown.slices)
                if V._cpp_object.contains(bc.function_space)
            ]
            if not parts:
                raise ValueError("A condition in bcs is on another space than u. Build it on that.")
            bc.set(values[parts[0]])
        return unknown.update(values)

    def _dirichlet(self) -> tuple[np.ndarray, np.ndarray]:
        """The fixed degrees of freedom, and their values for each input and for none."""
        values = []
        for x in np.eye(len(self._entries) + 1):
            with self.assembler.at(None, x):
                values.append(self._boundary_values())
        lifts = np.array(values)
        lifts[:-1] -= lifts[-1]
        return ~np.isnan(self._boundary_values(np.nan)), lifts
