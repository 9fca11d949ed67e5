"""Reads a solve from the user's own objects, and checks that it solves their form."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import dolfinx
import numpy as np

from dolfinx_whitneygp.circuit.terms.recurrence import SAME_STEP
from dolfinx_whitneygp.fine.physics.assembler import restoring, values_in
from dolfinx_whitneygp.fine.physics.declared.changes import called
from dolfinx_whitneygp.fine.physics.declared.declaration import compiled
from dolfinx_whitneygp.fine.physics.null_space import compatible
from dolfinx_whitneygp.fine.physics.scheme import Previous
from dolfinx_whitneygp.fine.physics.translation.translate import Translation
from dolfinx_whitneygp.parallel import extent, total

_SOLVED = 3e-3  # of an equation's terms: what its residual may sum to
_ROUND_OFF = 1e-11  # of a field: what a direct solve may leave in it
#: A Dirichlet value has changed if it is off by this share of itself, plus a tenth of that share of
#: the largest. It is a short sum of lifts, so round-off leaves less.
_UNCHANGED = 1e-12
_HELD = 1e-4  # of a field's range: by how much an iterative solver may miss a Dirichlet value
_LEAST_RANGE = 1e-3  # of a field's size: stands for the range of one that is nearly uniform
_UPDATED = 1e-6  # of a Function of the history: a projection by an iterative solver is no nearer
_VANISHES = 1e-13  # of an equation's largest term: a multiplier's term that is the round-off of it


class Recorder:
    """Reads the balance of a solve with DOLFINx's own assembly. All calls are collective.

    Attributes:
        form: The problem, lowered if it can be.
        assembler: The user's own residual.
    """

    def __init__(self, translation: Translation) -> None:
        form = self.form = translation.form
        physics = self._physics = translation.physics
        self.assembler = translation.assembler
        self._undeclared = translation.undeclared
        self._couplings = translation.couplings
        self._space = form.space
        self._unknown = form.unknown
        self._functionals = [compiled(physics, functional) for functional in physics.functionals]
        self._special = [
            (piece, compiled(physics, piece.form(physics.mesh)))
            for piece in translation.pieces
            if piece.number >= 0
            and (piece.role, piece.number) in form.balance.special
            and piece.role != "output"
        ]

    def without_noise(self, u: np.ndarray) -> np.ndarray:
        """The values, with zero for a Lagrange multiplier that is round-off.

        That of a constraint which holds by itself is, and its noise would count as a field.
        """
        fields = self._unknown.fields
        couplings = self._couplings
        multipliers = np.flatnonzero(couplings.any(0) & (couplings.diagonal() == 0))
        if not len(multipliers):
            return u
        terms = couplings * [max(extent(self._space.comm, np.abs(u[f.dofs]))[1], 0) for f in fields]
        for index in multipliers:
            if np.all(terms[:, index] <= _VANISHES * terms.max(1)):
                u = u * ~fields[index].dofs
        return u

    def read_fields(self) -> None:
        """Give the form the present values of the inputs that are fields."""
        pairs = zip(self.form.varying, self._physics.varying.values())
        self.form.hold([modes.space.values_of(value) for modes, value in pairs])

    @contextmanager
    def holding(self, values: Sequence[np.ndarray]) -> Iterator[None]:
        """The user's Functions and nodes with other values, for a moment."""
        objects = list(self._physics.varying.values())
        arrays = [getattr(value.x, "array", value.x) for value in objects]
        with restoring(arrays):
            for modes, target, own in zip(self.form.varying, objects, values, strict=True):
                modes.space.assign(target, own)
            self.form.hold(values)
            yield

    def check_unchanged(self, x: np.ndarray) -> None:
        """Raise ValueError if something that is not declared differs from the first solve."""
        expected = self._dirichlet_values(x)
        slack = _UNCHANGED / 10 * extent(self._space.comm, np.abs(expected))[1]
        differs = ~np.isclose(self.assembler.boundary_values(), expected, _UNCHANGED, slack)
        conditions = []
        for bc in self._physics.bcs[::-1]:  # a later one overrides an earlier one
            own = self._unknown.fixed_by(bc)
            conditions.append((bc, bool(differs[own].any())))
            differs &= ~own
        self._undeclared.check(conditions)

    def followed(
        self, u: np.ndarray, x: np.ndarray, previous: Previous
    ) -> tuple[Previous, Previous]:
        """The history before a step to u and after it. ``previous`` is the first, as expected.

        The user may update their Functions before or after `record`, so those may hold either. What
        they hold replaces the expected values, which keeps round-off from adding up along a run.

        Raises:
            ValueError: If they hold neither.
        """
        form = self.form
        assert form.scheme is not None
        held = values_in(self._physics.previous)
        wrong = self._differing(held, previous)
        if not wrong:
            previous = previous._replace(values=held)
        start = self.assembler.step_from(u, previous)
        values = form.after(u, x, start)
        moved = form.after(self.assembler.nudged(u, _ROUND_OFF), x, start)
        after = Previous(values, previous.step, self._largest(moved - values))
        if not wrong:
            return previous, after
        if not self._differing(held, after):
            return previous, after._replace(values=held)
        raise ValueError(
            f"{' and '.join(wrong)} of previous did not take the declared next value in the last "
            "update. Work out all next values before you change any Function, change each once, "
            "and record every step. For another run, call data.trajectory again."
        )

    def _differing(self, held: np.ndarray, expected: Previous) -> list[str]:
        """In words, the Functions of the history that are not as expected."""
        gaps = self._largest(np.nan_to_num(held - expected.values, nan=np.inf))
        allowed = _UPDATED * self._largest(expected.values) + expected.slack
        functions = zip(self._physics.previous, gaps > allowed)
        names = [called(function) for function, differs in functions if differs]
        return self._space.comm.bcast(names)

    def _largest(self, history: np.ndarray) -> np.ndarray:
        """The largest size in each of its Functions."""
        assert self.form.scheme is not None
        own = [np.abs(history[part]).max(initial=0) for part in self.form.scheme.dofs.slices]
        return extent(self._space.comm, np.array(own)[:, None])[1]

    def rows(
        self, u: np.ndarray, x: np.ndarray, previous: Previous | None, solved: bool = False
    ) -> np.ndarray:
        """The balance's rows at these values and inputs. Without a previous field, they are steady.

        Raises:
            ValueError: If ``solved`` is claimed, but ``u`` does not solve the form.
        """
        step = self._physics.step
        balance = self.form.balance
        scheme = self.form.scheme
        if scheme is None:
            return self._rows(u, x, solved)
        if previous is None and not scheme.recurrence.rests:
            raise ValueError(
                "This history comes to no rest, so a solve is always a step. Start a run with "
                "data.trajectory, and record its steps."
            )
        if previous and step.fixed and abs(previous.step - step.fixed) > SAME_STEP * step.fixed:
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
        if previous and scheme.recurrence.has_rate:  # at rest the time term leaves the source
            left = self.form.after(u, x, start) if scheme.local else 0.0
            with self.assembler.after(Previous(scheme.at_rest(u, left), length)):
                rows[-count:] = self._rows(u, x, False)[-count:]
        traces = np.array([scalar.flux is not None for scalar in balance.scalars])
        scale = length ** (np.array(self.form.facts.scaled) * ~traces)
        rows[: balance.balanced] /= np.tile(scale, balance.balanced // count)
        rows[-count:] /= scale
        return rows

    def _rows(self, u: np.ndarray, x: np.ndarray, solved: bool) -> np.ndarray:
        """The rows with the history and the step as they are now. Sets any unknown orientation."""
        form = self.form
        balance = self.form.balance
        unknown = self._unknown
        with self.assembler.at(u, x):
            residual = self.assembler.residual()
            rows = balance.common[:, : len(u)] @ residual + balance.readings[:, : len(u)] @ u
            for piece, own in self._special:
                tests = balance.special[piece.role, piece.number]
                if piece.role == "flow":
                    rows += tests[:, [len(u)]] @ [dolfinx.fem.assemble_scalar(own)]
                else:
                    vector = dolfinx.fem.assemble_vector(own).array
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
        """The sign of ``w . J w`` for a rough w in one scalar. Its diffusion dominates that."""
        balance = self.form.balance
        comm = self._space.comm
        scalar = balance.scalars[index]
        if scalar.flux is not None and self.form.is_system:  # a velocity has its own direction
            return 1.0
        dofs = balance.mask(scalar) if scalar.flux is None else scalar.flux.dofs
        change = self.assembler.rough(u, dofs)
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
        """Raise ValueError unless u has its Dirichlet values, and each field's residual is small.

        That is compared with the field's fluxes and source; if those are too small, as they are in
        a closed body, also with the terms ``|J (u - mean)|`` and with round-off.
        """
        form = self.form
        unknown = self._unknown
        comm = self._space.comm
        masks = np.array([field.dofs & unknown.owned for field in unknown.fields])
        left = total(comm, masks @ np.abs(compatible(unknown, form.null, residual) * ~form.fixed))
        balance = form.balance
        currents = np.abs(rows[: balance.balanced]).reshape(-1, len(balance.scalars)).sum(0)
        belongs = np.array([[s.field is f for s in balance.scalars] for f in unknown.fields])
        sizes = belongs @ currents
        missed = np.abs(u - self._dirichlet_values(x)) * form.fixed
        for field, mask, has_scalars in zip(unknown.fields, masks, belongs.any(1)):
            low, high = extent(comm, u[mask])
            if extent(comm, missed[mask])[1] > _HELD * max(high - low, _LEAST_RANGE * abs(high)):
                raise ValueError(
                    "u does not solve the form: it does not have the values that bcs now give. "
                    "Call record after each solve, before you change an input. Build each "
                    "condition once, on a Constant or a Function that the loop changes."
                )
            if np.any(left > _SOLVED * sizes):
                variation = (u - (low + high) / 2 * has_scalars) * field.dofs
                rough = self.assembler.rough(u, field.dofs)
                terms = np.abs(self.assembler.response(u, x, residual, variation))
                noise = np.abs(self.assembler.response(u, x, residual, rough))
                sizes += total(comm, masks @ (terms + _ROUND_OFF / _SOLVED * noise))
        if np.any(left > _SOLVED * sizes):
            share = np.max(left / np.maximum(sizes, 1e-300))
            in_run = (
                " In a run, set the start before trajectory, and call run.record(t) after every "
                "step, with t in the unit of the form's step."
            )
            raise ValueError(
                f"u does not solve the form: its residual is {share:.2g} of the form's terms. Call "
                "record after each solve, before you change an input, and tighten the solver's "
                f"tolerance.{in_run * unknown.timed} For a solve of another, truer model, use add."
            )

    def _dirichlet_values(self, x: np.ndarray) -> np.ndarray:
        """Those that a row of inputs gives, with the fields that the form has."""
        form = self.form
        of_fields = sum(modes.space.lifts(modes.vectors)[0] for modes in form.varying)
        return (form.amounts(x[None]) @ form.lifts)[0] + of_fields
