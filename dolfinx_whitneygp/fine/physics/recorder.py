"""Reads a solve from the user's own objects, and checks that it solves their form."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dolfinx
import numpy as np
import ufl

from dolfinx_whitneygp.errors import ImbalanceWarning
from dolfinx_whitneygp.fine.physics.balance import Conserved, by_scalar, conserved
from dolfinx_whitneygp.fine.physics.declaration import Entry, Physics
from dolfinx_whitneygp.fine.physics.dirichlet import assign_lifts
from dolfinx_whitneygp.fine.physics.form import FineForm, FormFacts, Past
from dolfinx_whitneygp.fine.physics.lowering import Unsupported, lower
from dolfinx_whitneygp.fine.physics.multipliers import multipliers
from dolfinx_whitneygp.fine.physics.port_pieces import by_port
from dolfinx_whitneygp.fine.physics.timing import scaled_by_number, split_in_time
from dolfinx_whitneygp.fine.physics.unknown import Unknown
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.parallel import extent, total

_SOLVED = 3e-3  # of an equation's terms: what its residual may sum to
_ROUND_OFF = 1e-11
_STEP = 1e-6  # of a finite difference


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


def values_in(functions: list[Any]) -> np.ndarray:
    """The present values of an unknown's Functions. Collective."""
    for function in functions:
        function.x.scatter_forward()
    return np.concatenate([function.x.array for function in functions])


def points_of(outputs: dict[str, Any]) -> dict[str, Any]:
    """For each output its point, or None if it is a functional."""
    return {k: None if isinstance(v, ufl.Form) else v for k, v in outputs.items()}


class Recorder:
    """A `Physics` as it stands at a dataset's first solve. All calls are collective.

    Attributes:
        form: The problem, lowered if it can be.
    """

    def __init__(
        self, space: FineSpace, physics: Physics, parameters: list[str], entries: dict[str, Entry]
    ) -> None:
        self._space, self._physics = space, physics
        self._names = [*parameters, *entries]
        self._entries = [(physics.parameters | entries)[name] for name in self._names]
        unknown = self._unknown = unknown_of(physics)
        declared = {(id(e.constant), e.component): i for i, e in [*enumerate(self._entries)][::-1]}
        declared[id(physics.step.constant), 0] = len(self._entries) + 1
        self._watched = list(self._undeclared(declared))
        self._values = [read().copy() for _, read, _ in self._watched]
        fingerprint = [size() for _, _, size in self._watched]

        fixed, lifts = self._dirichlet()
        pairs = multipliers(physics, unknown)
        self._outputs = by_scalar(physics.outputs, len(conserved(unknown, pairs)))
        facts = FormFacts(
            [], points_of(self._outputs), np.zeros(0), "", fingerprint, None, list(entries), pairs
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

        found = list(by_port(space, physics.forms, self._outputs, form.balance))
        self._forms = [dolfinx.fem.form(f) for f in physics.forms]
        self._functionals = [dolfinx.fem.form(f) for f in physics.functionals]
        self._special = [
            (piece, dolfinx.fem.form(piece.form(space.mesh)))
            for piece in found
            if (piece.role, piece.number) in form.balance.special and piece.role != "output"
        ]
        functions = [*physics.functions, *physics.previous]
        try:
            form.terms = [lower(piece, unknown, functions, declared) for piece in found]
        except Unsupported as error:
            facts.unsupported = str(error)
        if unknown.timed:
            u, x, step = self.state(), self.inputs(), physics.step
            if step.constant is None:
                facts.scaled = scaled_by_number(form, step.fixed)
            else:
                facts.scaled = [self._is_scaled(scalar, u, x) for scalar in form.balance.scalars]
            form.terms = split_in_time(
                form, None if step.constant is not None else step.fixed, u, x
            )

    def inputs(self) -> np.ndarray:
        """The present row of inputs. Its last entry, the uniform source, is zero."""
        return np.array([*(entry.value for entry in self._entries), 0.0])

    def state(self) -> np.ndarray:
        """The unknown's present values."""
        return values_in(self._physics.functions)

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
        self, u: np.ndarray, x: np.ndarray, past: Past | None, solved: bool = False
    ) -> np.ndarray:
        """The balance's rows at these values and inputs. Without a past, they are steady.

        Raises:
            ValueError: If ``solved`` is claimed, but ``u`` does not solve the form.
        """
        step, balance = self._physics.step, self.form.balance
        if not self._unknown.timed:
            return self._rows(u, x, solved)
        if (
            past is not None
            and step.constant is None
            and abs(past.step - step.fixed) > 1e-6 * step.fixed
        ):
            raise ValueError(
                f"The time moved on by {past.step:g}, but the form's step is {step.fixed:g}. "
                "Record every step; for uneven steps, make the step a Constant."
            )
        length = step.fixed or (past.step if past else 1.0)
        with self._after(Past(u if past is None else past.values, length)):
            rows = self._rows(u, x, solved)
        count = len(balance.scalars)
        if past is not None:  # at rest the time term vanishes, which leaves the source
            with self._after(Past(u, length)):
                rows[-count:] = self._rows(u, x, False)[-count:]
        traces = np.array([scalar.flux is not None for scalar in balance.scalars])
        scale = np.where(np.array(self.form.facts.scaled) & ~traces, length, 1.0)
        rows[: balance.balanced] /= np.tile(scale, balance.balanced // count)
        rows[-count:] /= scale
        return rows

    @contextmanager
    def _after(self, past: Past) -> Iterator[None]:
        """The user's previous state and step with other values, for a moment."""
        physics, step = self._physics, self._physics.step.value
        saved = [function.x.array.copy() for function in physics.previous]
        try:
            physics.step.set(past.step)
            for function, part in zip(physics.previous, self._unknown.slices):
                function.x.array[:] = past.values[part]
            yield
        finally:
            physics.step.set(step)
            for function, values in zip(physics.previous, saved):
                function.x.array[:] = values

    def _is_scaled(self, scalar: Conserved, u: np.ndarray, x: np.ndarray) -> bool:
        """Whether a scalar's equation grows with the step, from how two steps change it."""
        own = self.form.balance.mask(scalar) & self._unknown.owned
        moved = self._unknown.update(
            u + 1e-3 * sum(self._rough(u, f.dofs) for f in self._unknown.fields)
        )
        usual = self._physics.step.value or 1.0
        for previous, steps, ratio in (
            (moved, (usual, 2 * usual), 1.5),
            (u, (1e-9 * usual, 2e-9 * usual), 0.75),
        ):
            sizes = []
            for step in steps:
                with self._after(Past(previous, step)), self._at(moved, x):
                    residual = np.nan_to_num(self._unknown.update(self._residual(), add=True))
                sizes.append(float(total(self._space.comm, np.abs(residual[own]).sum())))
            if sizes[0]:
                return sizes[1] > ratio * sizes[0]
        return False

    def _rows(self, u: np.ndarray, x: np.ndarray, solved: bool) -> np.ndarray:
        form, balance, unknown = self.form, self.form.balance, self._unknown
        with self._at(u, x):
            residual = self._residual()
            rows = balance.common[:, : len(u)] @ residual + balance.readings[:, : len(u)] @ u
            for piece, compiled in self._special:
                tests = balance.special[piece.role, piece.number][:, unknown.slices[piece.space]]
                rows += tests @ dolfinx.fem.assemble_vector(compiled).array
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

    def _set(self, x: np.ndarray) -> None:
        for entry, value in [*zip(self._entries, x)][::-1]:
            entry.set(value)

    @contextmanager
    def _at(self, u: np.ndarray | None, x: np.ndarray) -> Iterator[None]:
        """The user's objects with other values, for a moment."""
        functions, before = self._physics.functions, self.inputs()
        saved = [function.x.array.copy() for function in functions]
        try:
            self._set(x)
            for function, part in zip(functions, self._unknown.slices if u is not None else ()):
                function.x.array[:] = u[part]  # type: ignore[index]
            yield
        finally:
            self._set(before)
            for function, values in zip(functions, saved):
                function.x.array[:] = values

    def _residual(self) -> np.ndarray:
        return np.concatenate([dolfinx.fem.assemble_vector(f).array for f in self._forms])

    def _response(
        self, u: np.ndarray, x: np.ndarray, residual: np.ndarray, change: np.ndarray
    ) -> np.ndarray:
        """The Jacobian times ``change``, by a finite difference."""
        with self._at(self._unknown.update(u + _STEP * change), x):
            moved = self._unknown.update(self._residual(), add=True)
        return np.nan_to_num((moved - residual) / _STEP, posinf=0, neginf=0) * self._unknown.owned

    def _rough(self, u: np.ndarray, dofs: np.ndarray) -> np.ndarray:
        """A change of some degrees of freedom, of their own size, that is not smooth."""
        size = extent(self._space.comm, np.abs(u[dofs]))[1] or 1.0
        return size * dofs * (self._unknown.numbers**2 * 0.6180339887 % 1)

    def _orientation(self, index: int, u: np.ndarray, x: np.ndarray, residual: np.ndarray) -> float:
        """The sign of the diffusion, which is all that a rough change feels."""
        balance, comm = self.form.balance, self._space.comm
        scalar: Conserved = balance.scalars[index]
        if scalar.flux is not None and self.form.is_system:  # a velocity has its own direction
            return 1.0
        change = self._rough(u, balance.mask(scalar) if scalar.flux is None else scalar.flux.dofs)
        sign = np.sign(total(comm, change @ self._response(u, x, residual, change)))
        if scalar.flux is not None:  # and that of the term u div(tau), from its boundary part
            level = (extent(comm, np.abs(u[scalar.field.dofs]))[1] or 1.0) * balance.ones[index]
            response = self._unknown.update(self._response(u, x, residual, level))
            source = len(self._space.ports) * len(balance.scalars) + index
            sign *= -np.sign(total(comm, (balance.readings[:, : len(u)] @ response)[source]))
        return float(sign)

    def _check_solved(
        self, u: np.ndarray, x: np.ndarray, residual: np.ndarray, rows: np.ndarray
    ) -> None:
        form, unknown, comm = self.form, self._unknown, self._space.comm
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
                level = (low + high) / 2 * any(s.field is field for s in form.balance.scalars)
                terms = np.abs(self._response(u, x, residual, (u - level) * field.dofs))
                noise = np.abs(self._response(u, x, residual, self._rough(u, field.dofs)))
                sizes += total(comm, masks @ (terms + _ROUND_OFF / _SOLVED * noise))
        if np.any(left > _SOLVED * sizes):
            share = np.max(left / np.maximum(sizes, 1e-300))
            raise ValueError(
                f"u does not solve the form: its residual is {share:.2g} of the form's terms. Call "
                "record after each solve, before you change a Constant, and tighten the solver's "
                "tolerance. For a solve of another, truer model, use add."
            )

    def _undeclared(self, declared: dict[tuple[int, int], int]) -> Iterator[tuple[str, Any, Any]]:
        """What must not change: its name, a reader of its values, and one of its size."""
        physics, comm = self._physics, self._space.comm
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
        unknown, values = self._unknown, np.full(self._unknown.size, fill)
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
            with self._at(None, x):
                values.append(self._boundary_values())
        lifts = np.array(values)
        lifts[:-1] -= lifts[-1]
        return ~np.isnan(self._boundary_values(np.nan)), lifts
