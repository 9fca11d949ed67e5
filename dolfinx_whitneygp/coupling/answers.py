"""What `Assembly.predict` and `Assembly.simulate` return."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from pathlib import Path

import dolfinx
import numpy as np
from matplotlib.figure import Figure

from dolfinx_whitneygp.circuit.answers.answer import Value
from dolfinx_whitneygp.circuit.answers.simulation import Start
from dolfinx_whitneygp.circuit.bands.model import Carried
from dolfinx_whitneygp.coupling.bands import DeviceErrors
from dolfinx_whitneygp.coupling.catalogue import Begun, Catalogue
from dolfinx_whitneygp.coupling.part_fields import Cells, Parts, Row, draw, unknown_of
from dolfinx_whitneygp.coupling.results import (
    AssemblyAnswer,
    Reading,
    Sensitivities,
    merged,
    reasons_of,
    squeezed,
)
from dolfinx_whitneygp.files.container import PathLike
from dolfinx_whitneygp.fine.conditions import Conditions
from dolfinx_whitneygp.model.fields import FieldPrediction, write_fields
from dolfinx_whitneygp.model.runs import FieldSimulation
from dolfinx_whitneygp.model.surrogate import Surrogate
from dolfinx_whitneygp.parallel import collective


class PartPrediction(FieldPrediction):
    """One part at its ports' values. Its field's band has the errors of those values too."""

    def __init__(self, model: Surrogate, row: Row) -> None:
        x, self._of_ports = row
        engine = model.compile().engine
        fields = model.trained.fields
        given = Conditions(x[: len(engine.inputs.names)], {})
        query = fields.query(engine, given)
        with collective(model.space.comm):
            super().__init__(engine, fields, query, given)

    def on_cells(self) -> tuple[np.ndarray, np.ndarray]:
        return _widened(*super().on_cells(), self._of_ports)


class PartSimulation(FieldSimulation):
    """The same for a run."""

    def __init__(self, times: np.ndarray, model: Surrogate, row: Row) -> None:
        x, self._of_ports, amount, *carried = row
        with collective(model.space.comm):
            super().__init__(model.trained, times, x, Start(Carried(*carried), amount))

    def on_cells(self, step: int) -> tuple[np.ndarray, np.ndarray]:
        return _widened(*super().on_cells(step), self._of_ports)


def _widened(
    values: np.ndarray, std: np.ndarray, added: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    return values, np.hypot(std.reshape(len(added), -1), added[:, None]).ravel()


class AssemblyPrediction(AssemblyAnswer):
    """A steady answer. Its fields and its derivatives are built on first use, which is collective.

    Attributes:
        outside: Whether any part has left its training.
        parts: Each part's prediction, with its fields on its model's own mesh and in its axes.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        reading: Reading,
        errors: DeviceErrors,
        sensitivities: Callable[[], Sensitivities],
    ) -> None:
        super().__init__(catalogue.device, reading, reasons_of(catalogue.device, errors))
        self.outside = bool(self.outside_parts)
        self._settled = [group.settled for group in errors.groups]
        tables = [(own.x, added) for own, added in zip(self._settled, errors.of_fields())]
        self.parts = Parts(catalogue, tables, PartPrediction)
        self._comm = catalogue.device.comm
        self._catalogue = catalogue
        self._sensitivities = sensitivities

    @cached_property
    def jacobian(self) -> dict[str, dict[str, Value]]:
        """``jacobian[port or output][name]``: by a port's uniform entry, or by a parameter.

        That by a parameter has an entry for each part, after the result's components.
        """
        return self._sensitivities().jacobian(self._catalogue, self._settled)

    @property
    def u(self) -> dolfinx.fem.Function | list[dolfinx.fem.Function]:
        """The whole field as cell means, on a mesh of all parts; of several fields, a list."""
        return unknown_of(self._whole)

    @property
    def u_std(self) -> dolfinx.fem.Function | list[dolfinx.fem.Function]:
        """Its standard deviation."""
        return unknown_of(self._whole[1:])

    def write(self, path: PathLike) -> None:
        """Write those and each cell's ``part`` for ParaView, as ``.xdmf``, ``.pvd`` or ``.bp``."""
        write_fields(self._comm, Path(path), lambda: self._whole)

    def plot(self, path: PathLike | None = None) -> Figure | None:
        """Draw them, as `plot` does. A vector is drawn by its components."""
        return draw(self._whole, path)

    @cached_property
    def _whole(self) -> list[dolfinx.fem.Function]:
        return self.parts.whole(lambda part: Cells(*part.on_cells(), part.nodes()))


class Steps:
    """Gathers the steps of a run. All calls are collective.

    Attributes:
        start: Where the run began.
        end: Where it is now.
    """

    def __init__(self, catalogue: Catalogue, start: Begun) -> None:
        self.catalogue = catalogue
        self.start = self.end = start
        self.readings: list[Reading] = []
        self.amounts: list[np.ndarray] = []
        self.outside: list[bool] = []
        self.x: list[list[np.ndarray]] = []
        self.of_ports = [np.zeros(own.shape) for own in start.amounts]

    def add(
        self, length: float, reading: Reading, errors: DeviceErrors, joints: np.ndarray
    ) -> None:
        """One more step."""
        device = self.catalogue.device
        settled = [group.settled for group in errors.groups]
        amounts = []
        for group, before, own in zip(device.groups, self.end.amounts, settled):
            layout = group.component.engine.layout
            fluxes = own.readings[:, layout.boundary].reshape(
                len(group), len(group.component.ports), layout.components
            )
            amounts.append(
                before + length * (own.readings[:, group.component.source] - fluxes.sum(1))
            )
        carried = [own.carried for own in settled if own.carried is not None]
        reasons = merged(self.end.reasons, reasons_of(device, errors))
        self.end = Begun(carried, amounts, joints.copy(), reasons)
        self.readings.append(reading)
        self.amounts.append(device.of_world(amounts))
        is_outside = any(mask.any() for own in reasons for mask in own.values())
        self.outside.append(bool(device.comm.allreduce(int(is_outside))))
        self.x.append([own.x for own in settled])
        self.of_ports = [*map(np.maximum, self.of_ports, errors.of_fields())]


class AssemblySimulation(AssemblyAnswer):
    """The answers to a run. Each array has an entry for each step, as a `Simulation`'s has.

    Attributes:
        times: The end of each step.
        stored: How much all parts hold.
        outside: Whether a part has left its training, at this step or before.
        parts: Each part's run, with its fields on its model's own mesh and in its axes.
    """

    def __init__(self, times: np.ndarray, steps: Steps) -> None:
        catalogue = steps.catalogue
        super().__init__(catalogue.device, _stacked(steps.readings), steps.end.reasons)
        self.times = times[1:]
        self.stored = squeezed(np.array(steps.amounts))
        self.outside = np.array(steps.outside)
        self.catalogue = catalogue
        self.end = steps.end
        start = steps.start
        tables = [
            (np.stack(x, axis=1), added, amounts, *carried)
            for x, added, amounts, carried in zip(
                zip(*steps.x), steps.of_ports, start.amounts, start.carried
            )
        ]
        self.parts = Parts(catalogue, tables, partial(PartSimulation, times))

    def field(self, step: int) -> dolfinx.fem.Function | list[dolfinx.fem.Function]:
        """As `AssemblyPrediction.u`, at the end of a step. The last step is -1. Collective."""
        return unknown_of(self._whole(step))

    def write(self, path: PathLike, step: int = -1) -> None:
        """As `AssemblyPrediction.write`, for one step."""
        write_fields(self.catalogue.device.comm, Path(path), lambda: self._whole(step))

    def plot(self, path: PathLike | None = None, step: int = -1) -> Figure | None:
        """As `AssemblyPrediction.plot`, for one step."""
        return draw(self._whole(step), path)

    def _whole(self, step: int) -> list[dolfinx.fem.Function]:
        if not -len(self.times) <= step < len(self.times):
            raise IndexError(f"There is no step {step}: the run has {len(self.times)}.")
        return self.parts.whole(lambda part: Cells(*part.on_cells(step), None))


class AssemblyStep(AssemblyAnswer):
    """The answer over the last step of a coupled problem. Its fluxes are means over the step.

    Attributes:
        stored: How much all parts hold at its end.
        outside: Whether a part has left its training, in this step or before.
    """

    def __init__(self, steps: Steps) -> None:
        super().__init__(steps.catalogue.device, steps.readings[-1], steps.end.reasons)
        self.stored = squeezed(steps.amounts[-1])
        self.outside = steps.outside[-1]


def _stacked(readings: Sequence[Reading]) -> Reading:
    values, std, sources = zip(*readings)
    values, std = (
        {k: np.array([row[k] for row in rows]) for k in rows[0]} for rows in (values, std)
    )
    return Reading(values, std, np.array(sources))
