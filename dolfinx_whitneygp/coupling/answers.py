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
from dolfinx_whitneygp.coupling.part_fields import Cells, Parts, Row, Whole, draw, one_or_all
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
from dolfinx_whitneygp.fine.physics.inputs.space import NODES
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
    """One part's run. Its field's band has the largest errors of its ports' values too."""

    def __init__(self, times: np.ndarray, model: Surrogate, row: Row) -> None:
        x, self._of_ports, amount, *carried = row
        with collective(model.space.comm):
            super().__init__(model.trained, times, x, Start(Carried(*carried), amount))

    def on_cells(self, step: int) -> tuple[np.ndarray, np.ndarray]:
        return _widened(*super().on_cells(step), self._of_ports)

    def nodes(self, step: int) -> np.ndarray | None:
        """The coordinates of the mesh's nodes in a step, if they are an input.

        :meta private:
        """
        for name, modes in self._fields.varying.items():
            if modes.space.facts.kind == NODES:
                amounts = self.answers.solved["x"][step, self.engine.inputs.amounts[name]]
                return modes.space.nodes_at(modes.values(amounts))
        return None


def _widened(
    values: np.ndarray, std: np.ndarray, added: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Cell values, and their deviations with ``added``, one for each scalar, in quadrature."""
    return values, np.hypot(std.reshape(len(added), -1), added[:, None]).ravel()


class AssemblyPrediction(AssemblyAnswer):
    """The steady state of an `Assembly`.

    Its numbers are equal on all ranks. Vectors are in the world's axes, with their components on
    the last axis. The fields and the derivatives are built on first use, which is collective.

    Attributes:
        flux: The outward total of each of the assembly's ports, by name.
        outputs: Each output that is an integral, summed over the parts. A port ``"tip"`` whose flux
            is given also has its mean value here, as ``"tip.mean"``.
        std: The standard deviation of each flux and each output, by name.
        source: The integral of all sources and reactions, which the fluxes sum to.
        outside: Whether any part is outside what its model was trained on.
        outside_parts: The indices of those parts, as a list.
        warnings: The reasons, in words, each with the parts that it holds for.
        parts: A sequence of each part's own prediction, with its fields on its model's mesh and its
            vectors in that mesh's axes. Taking an item is collective.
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
        """The derivatives, as ``jacobian[port or output][name]``.

        ``name`` is a port, for a uniform change of its entry, or a parameter. The derivative by a
        parameter has an entry for each part, on the axis after the result's components.
        """
        return self._sensitivities().jacobian(self._catalogue, self._settled)

    @property
    def u(self) -> dolfinx.fem.Function | list[dolfinx.fem.Function]:
        """The field as cell means, in a Function on one mesh of all parts.

        If the unknown has several fields, it is a list of Functions.
        """
        return one_or_all(self._whole.fields)

    @property
    def u_std(self) -> dolfinx.fem.Function | list[dolfinx.fem.Function]:
        """The standard deviation of ``u``, in the same form."""
        return one_or_all(self._whole.deviations)

    def write(self, path: PathLike) -> None:
        """Write ``u``, ``u_std`` and each cell's ``part`` for ParaView. Collective.

        Args:
            path: A file whose name ends in ``.xdmf``, ``.pvd`` or ``.bp``.

        Raises:
            ValueError: If it has another suffix, or the parts have different types of cells.
        """
        write_fields(self._comm, Path(path), lambda: self._whole.functions)

    def plot(self, path: PathLike | None = None) -> Figure | None:
        """Draw ``u`` and ``u_std``, with a panel for each component. Collective.

        Args:
            path: A file to save the picture to.

        Returns:
            The matplotlib Figure on rank 0, and None on the other ranks.
        """
        return draw(self._whole, path)

    @cached_property
    def _whole(self) -> Whole:
        return self.parts.whole(lambda part: Cells(*part.on_cells(), part.nodes()))


class Steps:
    """Gathers the steps of a run. All calls are collective.

    Attributes:
        start: Where the run began.
        end: Where it is now.
        readings: The results of each step.
        amounts: For each step, how much of each scalar all parts hold at its end.
        outside: For each step, whether any part has left its training by then.
        x: For each step and group, the parts' rows of inputs.
        of_ports: For each group, the largest `DeviceErrors.of_fields` so far.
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
        """Append the step that has just been solved."""
        device = self.catalogue.device
        settled = [group.settled for group in errors.groups]
        amounts = []
        for group, before, own in zip(device.groups, self.end.amounts, settled):
            source = own.readings[:, group.component.source]
            gains = group.component.engine.layout.gains(length, own.readings, source)
            amounts.append(before + gains)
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
    """A run of an `Assembly` in time.

    Each array has an entry for each step, and is equal on all ranks. Vectors are in the world's
    axes, with their components on the last axis.

    Attributes:
        times: The end of each step.
        flux: The outward total of each of the assembly's ports, as a mean over the step.
        outputs: Each output that is an integral, summed over the parts. A port ``"tip"`` whose flux
            is given also has its mean value here, as ``"tip.mean"``.
        std: The standard deviation of each flux and each output, by name.
        source: The integral of all sources and reactions, as a mean over the step.
        stored: How much all parts hold. It changes by the step times the source less the fluxes.
        outside: Whether any part has left what was trained, at this step or before.
        outside_parts: The indices of the parts that did so at any step, as a list.
        warnings: The reasons, in words, each with the parts that it holds for.
        parts: A sequence of each part's own run, with its fields on its model's mesh and its
            vectors in that mesh's axes. Taking an item is collective.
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
        """The field at the end of a step. Collective.

        Args:
            step: The step, counted from 0. The last is -1.

        Returns:
            The cell means, in a Function on one mesh of all parts. If the unknown has several
            fields, a list of Functions.

        Raises:
            IndexError: If the run has no such step.
        """
        return one_or_all(self._whole(step).fields)

    def write(self, path: PathLike, step: int = -1) -> None:
        """Write one step's ``u``, ``u_std`` and each cell's ``part`` for ParaView. Collective.

        Args:
            path: A file whose name ends in ``.xdmf``, ``.pvd`` or ``.bp``.
            step: The step, counted from 0. The default is the last.
        """
        write_fields(self.catalogue.device.comm, Path(path), lambda: self._whole(step).functions)

    def plot(self, path: PathLike | None = None, step: int = -1) -> Figure | None:
        """Draw one step's field and its standard deviation. Collective.

        Args:
            path: A file to save the picture to.
            step: The step, counted from 0. The default is the last.

        Returns:
            The matplotlib Figure on rank 0, and None on the other ranks.
        """
        return draw(self._whole(step), path)

    def _whole(self, step: int) -> Whole:
        if not -len(self.times) <= step < len(self.times):
            raise IndexError(f"There is no step {step}: the run has {len(self.times)}.")
        return self.parts.whole(lambda part: Cells(*part.on_cells(step), part.nodes(step)))


class AssemblyStep(AssemblyAnswer):
    """The answer of an `Assembly` or a `Part` over one step of a `CoupledProblem`.

    Attributes:
        flux: The outward total of each port, as a mean over the step.
        outputs: Each output that is an integral, summed over the parts, and the mean value of each
            port whose flux is given.
        std: The standard deviation of each flux and each output, by name.
        source: The integral of all sources and reactions, as a mean over the step.
        stored: How much all parts hold at the step's end.
        outside: Whether any part has left what was trained, in this step or before.
        outside_parts: The indices of those parts, as a list.
        warnings: The reasons, in words, each with the parts that it holds for.
    """

    def __init__(self, steps: Steps) -> None:
        super().__init__(steps.catalogue.device, steps.readings[-1], steps.end.reasons)
        self.stored = squeezed(steps.amounts[-1])
        self.outside = steps.outside[-1]


def _stacked(readings: Sequence[Reading]) -> Reading:
    """One `Reading` whose arrays have the steps on their first axis."""
    values = {k: np.array([step.values[k] for step in readings]) for k in readings[0].values}
    std = {k: np.array([step.std[k] for step in readings]) for k in readings[0].std}
    return Reading(values, std, np.array([step.source for step in readings]))
