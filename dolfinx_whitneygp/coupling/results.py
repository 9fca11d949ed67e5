"""An assembly's results: their values, bands, flags and derivatives."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.circuit.answers.answer import Value
from dolfinx_whitneygp.circuit.bands.model import quantile
from dolfinx_whitneygp.circuit.engine import USUAL_LEVEL
from dolfinx_whitneygp.coupling.adjoint import Adjoint, by_entries, value_of
from dolfinx_whitneygp.coupling.bands import LOCKED, DeviceErrors
from dolfinx_whitneygp.coupling.batch import Settled, chunks
from dolfinx_whitneygp.coupling.catalogue import MEAN, Catalogue
from dolfinx_whitneygp.coupling.component import Component
from dolfinx_whitneygp.coupling.device import Device, Objective
from dolfinx_whitneygp.coupling.part import named
from dolfinx_whitneygp.errors import check_names
from dolfinx_whitneygp.parallel import collective, total

#: For each group, the mask of the parts that each reason holds for.
Reasons = Sequence[Mapping[str, np.ndarray]]


def objectives_of(catalogue: Catalogue) -> dict[str, list[Objective]]:
    """The components of each port's flux, and then of each output."""
    device = catalogue.device
    found = {name: device.flux(name) for name in device.ports}
    found |= {name + MEAN: device.value(name) for name, p in device.ports.items() if p.has_value}
    return found | {name: device.output(name) for name in catalogue.outputs}


class Reading(NamedTuple):
    """An assembly's results at one solution, on all ranks. Each has a number for each component."""

    values: dict[str, np.ndarray]
    std: dict[str, np.ndarray]
    source: np.ndarray

    @staticmethod
    def of(
        device: Device,
        objectives: Mapping[str, list[Objective]],
        joints: np.ndarray,
        deviations: Mapping[str, Sequence[float]],
    ) -> Reading:
        """The objectives' values at the parts' present readings. Collective."""
        values = {
            name: np.array([value_of(device, objective, joints) for objective in own])
            for name, own in objectives.items()
        }
        sources = [group.batch.readings[:, group.component.source] for group in device.groups]
        std = {name: np.array(own) for name, own in deviations.items()}
        return Reading(values, std, device.of_world(sources))


def reasons_of(device: Device, errors: DeviceErrors) -> list[dict[str, np.ndarray]]:
    """The `Reasons` at a solution."""
    found = [group.settled.reasons | {LOCKED: group.is_locked} for group in errors.groups]
    for site, _, is_large, port in device.remainders:
        if not is_large.any():
            continue
        reason = f"The entry of {port!r} varies along a port more than its shapes can follow."
        mask = found[site.number].setdefault(reason, np.zeros(len(site.group), bool))
        mask[site.rows] |= is_large
    return found


def merged(first: Reasons, second: Reasons) -> list[dict[str, np.ndarray]]:
    """The `Reasons` that hold in either."""
    found = [dict(own) for own in first]
    for own, more in zip(found, second):
        own |= {reason: mask | own.get(reason, mask) for reason, mask in more.items()}
    return found


class AssemblyAnswer:
    """What all answers of an assembly have; each describes it. Construction is collective."""

    def __init__(self, device: Device, reading: Reading, reasons: Reasons) -> None:
        self.flux = {k: squeezed(v) for k, v in reading.values.items() if k in device.ports}
        self.outputs = {k: squeezed(v) for k, v in reading.values.items() if k not in device.ports}
        self.std = {name: squeezed(own) for name, own in reading.std.items()}
        self.source = squeezed(reading.source)
        own = [
            (reason, group.places.indices[mask])
            for group, masks in zip(device.groups, reasons)
            for reason, mask in masks.items()
        ]
        parts: dict[str, np.ndarray] = {}
        for reason, indices in (pair for theirs in device.comm.allgather(own) for pair in theirs):
            parts[reason] = np.union1d(parts.get(reason, indices), indices)
        self.outside_parts = np.unique(np.concatenate([np.zeros(0, int), *parts.values()])).tolist()
        self.warnings = [f"In {named(parts[k])}: {k}" for k in sorted(parts) if len(parts[k])]

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {list(self.std)}; {self.warnings}>"

    def interval(self, port: str, level: float = USUAL_LEVEL) -> tuple[Value, Value]:
        """The band of a flux or an output.

        Args:
            port: The name of a port or of an output.
            level: The probability that the band holds the true value.

        Returns:
            The band's ends, as ``(low, high)``.
        """
        check_names("ports", {port: 0}, self.std, complete=False)
        value = (self.flux | self.outputs)[port]
        reach = quantile(level) * self.std[port]
        return value - reach, value + reach


def squeezed(values: np.ndarray) -> Value:
    """Without the last axis if there is one component, and then a float if that is all."""
    values = values[..., 0] if values.shape[-1] == 1 else values
    return values.copy() if values.ndim else float(values)


class Sensitivities(NamedTuple):
    """For each result, a list over its components.

    Attributes:
        weights: The `Adjoint.weights`: its derivatives by each group's y.
        by_entries: Its derivatives by the ports' uniform entries.
    """

    weights: dict[str, list[list[np.ndarray]]]
    by_entries: dict[str, list[dict[str, np.ndarray]]]

    @staticmethod
    def of(
        device: Device, adjoints: Mapping[str, list[Adjoint]], interface: Collection[str] = ()
    ) -> Sensitivities:
        """From the results' adjoints, at the parts' present tangents. Collective."""
        names = device.entries(interface)
        return Sensitivities(
            {name: [a.weights for a in own] for name, own in adjoints.items()},
            {name: [by_entries(device, a, names) for a in own] for name, own in adjoints.items()},
        )

    def jacobian(
        self, catalogue: Catalogue, settled: Sequence[Settled]
    ) -> dict[str, dict[str, Value]]:
        """``[result][input]`` at that steady solution. Collective."""
        groups = catalogue.device.groups
        comm = catalogue.device.comm
        with collective(comm):
            tables = [
                self._by_parameters(number, group.component, settled[number])
                for number, group in enumerate(groups)
            ]
        found: dict[str, dict[str, Value]] = {name: {} for name in self.weights}
        for result, own in found.items():
            count = len(self.weights[result])
            for group, columns, table in zip(groups, catalogue.parameters, tables):
                for name, column in columns.items():
                    shape = count, catalogue.count, *np.shape(column)
                    slopes = own.setdefault(name, np.zeros(shape))
                    slopes[:, group.places.indices] = table[result][..., column]
            for name in own:
                own[name] = total(comm, own[name] if count > 1 else own[name][0])
            for name in self.by_entries[result][0]:
                slopes = np.array([each[name] for each in self.by_entries[result]])
                own[name] = squeezed(slopes if count > 1 else slopes[0])
        return found

    def _by_parameters(
        self, number: int, component: Component, settled: Settled
    ) -> dict[str, np.ndarray]:
        """For each result, ``(components, parts, parameters)`` of one group."""
        shape = len(settled.x), len(component.engine.inputs.parameters)
        found = {name: np.zeros((len(own), *shape)) for name, own in self.weights.items()}
        for piece in chunks(shape[0]) if shape[1] else ():
            given = {"x": settled.x[piece], "state": settled.states[piece]}
            slopes = component.engine.solver.evaluate(component.by_parameters, given)["slopes"]
            for name, own in self.weights.items():
                found[name][:, piece] = [np.matvec(slopes, w[number][piece]) for w in own]
        return found
