"""A model as coupling sees it: from its ports' coefficients c to its readings y.

y = [ the ports' totals | the outputs | the currents of the other shapes | the source ]
"""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np
import scipy.linalg

from dolfinx_whitneygp.circuit.engine import Engine
from dolfinx_whitneygp.circuit.equations import Balance
from dolfinx_whitneygp.circuit.solve.task import Formula
from dolfinx_whitneygp.coupling.ports import PortBasis
from dolfinx_whitneygp.coupling.seams import Seams
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.program.derivative import derivatives, jacobian
from dolfinx_whitneygp.program.tracing import Array, solve

#: The shape of each field's values, with the number of its scalars.
Fields = tuple[tuple[tuple[int, ...], int], ...]


def fields_of(form: FineForm | None, components: int) -> Fields:
    """The fields of a model's unknown. Without a form, several scalars count as one vector."""
    if form is None:
        return (((components,) if components > 1 else (), components),)
    scalars = form.balance.scalars
    return tuple((scalars[group[0]].field.shape, len(group)) for group in form.balance.groups(1))


def joined_scalars(form: FineForm | None, components: int) -> list[int]:
    """The scalars that have a value on a port: not a pressure, nor any other multiplier."""
    if form is None or not form.is_system:
        return list(range(components))
    return [i for i, s in enumerate(form.balance.scalars) if s.conserved and s.flux is None]


class Component:
    """One model's map from c to y, shared by all its parts. Not collective.

    Attributes:
        engine: The circuit.
        ports: Those of its ports that coupling sets.
        fields: The fields of its unknown.
        of_scalars: The index of each scalar's field.
        superposes: As in `Coverage`.
        slices: Where each port's coefficients are in c.
        columns: The inputs that c sets, as ``offset + c @ trial``.
        shown: The indices of the circuit's values that are no moments. Those values lead y.
        reading: The matrix that gives y, but for the source, from the circuit's values.
        rows: For each coefficient, where its current is in y.
        source: Where the source is in y.
        degrees: The degree of each coefficient's shape.
        spans: For each coefficient, the size of its field's range in training.
        middle: The c at the middle of training's ranges.
        seams: Where its ports meet.
        uncondensed: The `Formula` of `uncondensed`.
        condensed: The `Formula` of `condensed`, along c.
        by_parameters: The `Formula` of `condensed`, along the parameters.
    """

    def __init__(
        self, engine: Engine, ports: list[PortBasis], fields: Fields, superposes: bool
    ) -> None:
        self.engine = engine
        self.ports = ports
        self.fields = fields
        self.superposes = superposes
        inputs = engine.inputs
        layout = engine.layout
        ends = np.cumsum([port.size for port in ports])
        self.slices = [slice(end - port.size, end) for end, port in zip(ends, ports)]
        self.columns = np.concatenate([port.columns for port in ports])
        self.offset = np.concatenate([port.offset for port in ports])
        self.trial = scipy.linalg.block_diag(*(port.trial for port in ports))

        values = np.eye(len(engine.equations.labels))
        self.shown = np.delete(np.arange(len(values)), list(layout.moments.values()))
        self.reading = np.vstack([values[self.shown], *(port.test for port in ports)])
        self.source = slice(len(self.reading), len(self.reading) + layout.components)
        self.rows = np.zeros(len(self.trial), int)
        start = len(self.shown)
        for port, own in zip(ports, self.slices):
            if not port.refusal:
                others = start + np.arange(len(port.test))
                self.rows[own] = np.append(self.totals(port.name)[port.scalars], others)
                start += len(others)

        self.degrees = np.concatenate([port.degrees for port in ports])
        self.of_scalars = np.repeat(np.arange(len(fields)), [count for _, count in fields])
        inverse = np.linalg.inv(self.trial)
        low, high = inputs.low[self.columns], inputs.high[self.columns]
        self.middle = ((low + high) / 2 - self.offset) @ inverse
        self.spans = self._by_field(np.linalg.norm((high - low)[:, None] * inverse, axis=0))
        fluxes = layout.sizes[layout.boundary].reshape(-1, layout.components).max(0)
        spans = [self.spans[self.scalars == s].max(initial=0) for s in range(len(fluxes))]
        self.seams = Seams.of(ports, self.slices, fluxes / np.where(spans, spans, np.inf))
        directions = np.eye(len(inputs.low))
        self.uncondensed: Formula = partial(uncondensed, self.reading)
        self.condensed: Formula = partial(
            condensed, self.reading, self.trial @ directions[self.columns]
        )
        self.by_parameters: Formula = partial(
            condensed, self.reading, directions[: len(inputs.parameters)]
        )

    @cached_property
    def is_linear(self) -> bool:
        """Whether y is affine in c."""
        return self.engine.equations.is_linear_in(self.columns.tolist())

    def turns(self, rotations: np.ndarray) -> np.ndarray:
        """For each rotation, the matrix that takes scalars from a part's axes to the world's."""
        dim = rotations.shape[-1]
        turns = np.zeros((len(rotations), *[self.engine.layout.components] * 2))
        start = 0
        for shape, count in self.fields:
            block = np.eye(count)
            if shape == (dim,):
                block = rotations
            elif shape == (dim, dim) and count == dim**2:
                block = np.einsum("nij,nkl->nikjl", rotations, rotations).reshape(-1, count, count)
            turns[:, start : start + count, start : start + count] = block
            start += count
        return turns

    def totals(self, port: str) -> np.ndarray:
        """Where y has a port's total of each scalar."""
        count = self.engine.layout.components
        return count * list(self.engine.inputs.ports).index(port) + np.arange(count)

    def place_of(self, output: int) -> int:
        """Where y has one of the circuit's values that is no moment."""
        return int(np.searchsorted(self.shown, output))

    def inputs_at(self, x: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Some rows of inputs, with those of c put in."""
        x = x.copy()
        x[:, self.columns] = self.offset + coefficients @ self.trial
        return x

    @cached_property
    def scalars(self) -> np.ndarray:
        """For each coefficient the scalar that has most of its shape, or -1 if it is an entry."""
        scalars = np.full(len(self.trial), -1)
        for port, own in zip(self.ports, self.slices):
            if not port.refusal:
                shapes = port.shapes
                scalars[own] = port.scalars if shapes is None else np.abs(shapes).sum(0).argmax(0)
        return scalars

    def _by_field(self, spans: np.ndarray) -> np.ndarray:
        """Give each coefficient its field's largest span, or if that is 0 the size of a state."""
        for field in range(len(self.fields)):
            own = (self.scalars >= 0) & (self.of_scalars[self.scalars] == field)
            spans[own] = spans[own].max(initial=0)
        return np.where(spans > 0, spans, self.engine.equations.unit)


def _readings(reading: np.ndarray, balance: Balance) -> Array:
    return np.concatenate([reading @ balance.values, balance.source])


def uncondensed(reading: np.ndarray, balance: Balance) -> dict[str, Array]:
    """The ``"residual"`` R and the ``"readings"`` y at a state. They cost a tenth of a tangent."""
    return {"residual": balance.residual, "readings": _readings(reading, balance)}


def condensed(reading: np.ndarray, directions: np.ndarray, balance: Balance) -> dict[str, Array]:
    """R and y, with the tangent along some ``directions`` of x in which R stays zero.

    With the state v and ``J = R_v``, and with a row for each direction or entry of R:

        moves = -J^-1 R_x,      slopes = y_x + y_v moves,      responses = [ -J^-1 | -y_v J^-1 ].

    So ``R @ responses`` has the changes of v and of y in one Newton step.
    """
    at = balance.at
    found = uncondensed(reading, balance)
    of_residual, of_readings = derivatives(list(found.values()), (at.x, directions))
    inverse = -solve(balance.matrix, np.eye(len(at.state)))
    changes = inverse @ jacobian(found["readings"], at.state).T
    return found | {
        "responses": np.concatenate([inverse, changes], axis=1),
        "moves": of_residual @ inverse,
        "slopes": of_readings + of_residual @ changes,
    }
