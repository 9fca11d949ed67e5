"""An assembly's models, and the inputs of this rank's parts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_whitneygp.circuit.answers.simulation import read_level
from dolfinx_whitneygp.circuit.bands.model import Carried
from dolfinx_whitneygp.circuit.inputs.queries import Query, check_rows
from dolfinx_whitneygp.coupling.component import Component, fields_of, joined_scalars
from dolfinx_whitneygp.coupling.device import Device
from dolfinx_whitneygp.coupling.part import Part, inputs_of, named
from dolfinx_whitneygp.coupling.ports import meshed_port
from dolfinx_whitneygp.errors import check_names, grouped
from dolfinx_whitneygp.fine.physics.discrete.pieces import facet_pairs
from dolfinx_whitneygp.fine.physics.inputs.space import NODES
from dolfinx_whitneygp.model.maps.shapes import ShapePartitions
from dolfinx_whitneygp.model.surrogate import Surrogate
from dolfinx_whitneygp.parallel import collective, extent

#: Ends the name of the output that is the mean value of a port whose flux is given.
MEAN = ".mean"
_STAYS = 1e-8  # of a mode of the nodes: a motion that is round-off


def models_of(comm: MPI.Intracomm, parts: Sequence[Part]) -> list[Surrogate]:
    """The parts' distinct models, checked to be fit for one assembly. Collective."""
    firsts: dict[int, int] = {}
    with collective(comm):
        for index, part in enumerate(parts):
            if not isinstance(part, Part):
                raise TypeError(f"parts[{index}] must be a Part, not {type(part).__name__}.")
            firsts.setdefault(id(part.model), index)
        for index in firsts.values():
            _check(comm, parts[index].model, index)
            own, other = _signature(parts[index].model), _signature(parts[0].model)
            if own != other:
                raise ValueError(
                    f"The fields of parts 0 and {index} differ: the first has {other}, and the "
                    f"second {own}. Join parts that have the same unknown."
                )
    if len(set(comm.allgather((len(parts), *firsts.values())))) > 1:
        raise ValueError("The ranks were given different parts. Give each the whole list.")
    return [parts[index].model for index in firsts.values()]


def _signature(model: Surrogate) -> str:
    """A model's fields and dimension, in words. Models that can be joined have the same."""
    components = model.compile().engine.layout.components
    shapes = [shape for shape, _ in fields_of(model.trained.fields.form, components)]
    words = [f"a field of shape {shape}" if shape else "a scalar" for shape in shapes]
    return f"{' and '.join(words)} in {model.space.centroids.shape[1]}D"


def _check(comm: MPI.Intracomm, model: Surrogate, index: int) -> None:
    own = model.space.comm
    if own.size > 1 and own.Compare(comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise ValueError(
            f"The model of part {index} is on other ranks than the assembly. Load it on the "
            "assembly's communicator, or on MPI.COMM_SELF."
        )
    if isinstance(model.trained.fields, ShapePartitions) or not model.space.ports:
        raise ValueError(
            f"The model of part {index} has no ports, or a mesh for each solve. Train it on one "
            "mesh, with ports."
        )


def _integrals(models: Sequence[Surrogate]) -> list[str]:
    """The outputs that add up over parts: those that each model with them declares as integrals."""
    adds: dict[str, bool] = {}
    for model in models:
        form = model.trained.fields.form
        for name in model.compile().outputs:
            is_integral = form is not None and form.facts.outputs.get(name, []) is None
            adds[name] = is_integral and adds.get(name, True)
    return [name for name in adds if adds[name]]


def component_of(model: Surrogate, names: Sequence[str]) -> Component:
    """A model as a `Component` with the ports ``names``, and their facets. Collective."""
    engine = model.compile().engine
    fields = model.trained.fields
    scalars = joined_scalars(fields.form, engine.layout.components)
    ports = [meshed_port(model, name, scalars) for name in names]
    for port in ports:
        if port.refusal and port.name in fields.varying:
            raise ValueError(
                f"Port {port.name!r} cannot be joined: {port.refusal}. To keep that Function as an "
                "input, declare it in parameters."
            )
    for modes in fields.varying.values():
        if modes.space.facts.kind != NODES:
            continue
        facets = np.concatenate([model.space.facets[name] for name in names])
        dofs = modes.space.dofs.facet_dofs(0, (), facet_pairs(model.space.mesh, facets))
        moves = np.abs(modes.space.gathered(modes.vectors, dofs)).ravel()
        largest = extent(model.space.comm, np.abs(modes.vectors).ravel())[1]
        if extent(model.space.comm, moves)[1] > _STAYS * largest:
            raise ValueError(
                f"The input {modes.space.facts.name!r} moves the nodes of the ports {list(names)}, "
                "so they cannot be matched. Train the part with those nodes held."
            )
    return Component(
        engine, ports, fields_of(fields.form, engine.layout.components), fields.superposes
    )


class Begun(NamedTuple):
    """Where a run of a device starts.

    Attributes:
        carried: For each group, a row for each part.
        amounts: How much each of those holds, in its own axes.
        joints: This rank's joints.
        reasons: For each group, the parts that have left their training, by the reason.
    """

    carried: list[Carried]
    amounts: list[np.ndarray]
    joints: np.ndarray
    reasons: list[dict[str, np.ndarray]]


class Catalogue:
    """An assembly's device, with its models and its parts' inputs. All calls are collective.

    Attributes:
        device: The device.
        models: The models, in the order of the device's groups.
        count: The number of all parts.
        parameters: For each model, the column or the columns of each parameter.
        outputs: The names of the outputs that are integrals in all models that have them.
    """

    def __init__(self, device: Device, models: list[Surrogate], parts: Sequence[Part]) -> None:
        self.models = models
        self.count = len(parts)
        self.device = device
        with collective(device.comm):
            pairs = zip(device.groups, models)
            self._inputs = [inputs_of(parts, group.places.indices, model) for group, model in pairs]
        own = [group.places.indices.min(initial=self.count) for group in device.groups]
        self._first_parts = np.min(device.comm.allgather(own), axis=0).tolist()
        self.parameters = [grouped(model.compile().parameters) for model in models]
        self.outputs = _integrals(models)
        self._check_port_names()

    def queries(self, parameters: Mapping[str, ArrayLike] | None) -> list[Query]:
        """For each group its parts' inputs, with a query's ``parameters`` in place of their own."""
        parameters = {} if parameters is None else parameters
        with collective(self.device.comm):
            known = dict.fromkeys(name for own in self.parameters for name in own)
            check_names("parameters", parameters, known, complete=False)
            return [Query(self._rows(number, parameters)) for number in range(len(self.models))]

    def require_storage(self) -> None:
        """Raise ValueError unless all parts step in time."""
        for model, first in zip(self.models, self._first_parts):
            if model.compile().engine.equations.storage is None:
                raise ValueError(
                    f"A run needs models of runs in time, but that of part {first} is steady. Use "
                    "predict, or add runs to its dataset with data.trajectory and fit again."
                )

    def uniform_start(self, initial: object, queries: Sequence[Query]) -> Begun:
        """The start from the field that has one value in each component, in the world's axes."""
        device = self.device
        with collective(device.comm):
            level = read_level(initial, device.components)
            carried = []
            for group in device.groups:
                engine = group.component.engine
                if level.any():
                    engine.require_start_from_field()
                # The first row is spare, so that a group with no parts has one to solve.
                own = np.vstack([level, level @ group.component.turns(group.places.rotations)])
                distinct, kinds = np.unique(own, axis=0, return_inverse=True)
                starts = Carried(*map(np.array, zip(*map(engine.uniform_start, distinct))))
                carried.append(starts.row(kinds[1:]))
        joints = device.uniform(level)[: device.network.size]
        return self._begun(carried, [query.x for query in queries], joints, [{} for _ in carried])

    def steady_start(self, queries: Sequence[Query], joints: np.ndarray) -> Begun:
        """The start from the steady state that has just been solved for."""
        groups = self.device.groups
        x = [g.component.inputs_at(q.x, g.batch.coefficients) for g, q in zip(groups, queries)]
        carried = []
        reasons = []
        with collective(self.device.comm):
            for group, own in zip(groups, x):
                engine = group.component.engine
                # A group with no parts solves one spare row, for the shapes of its empty arrays.
                start, flags = engine.steady_starts(own if len(own) else engine.inputs.low[None])
                carried.append(start.row(slice(len(own))))
                reasons.append({reason: mask[: len(own)] for reason, mask in flags.items()})
        return self._begun(carried, x, joints.copy(), reasons)

    def _check_port_names(self) -> None:
        """Raise ValueError if a port's name would mean two things in ``std`` or ``jacobian``."""
        ports = self.device.ports
        means = {name + MEAN for name, port in ports.items() if port.has_value}
        taken = means.union(self.outputs, *self.parameters)
        if clashes := sorted(taken.intersection(ports) | means.intersection(self.outputs)):
            raise ValueError(
                f"{clashes} would name both a port of the assembly, or its mean, and a parameter "
                "or an output. Give that port another name."
            )

    def _begun(
        self,
        carried: list[Carried],
        x: list[np.ndarray],
        joints: np.ndarray,
        reasons: list[dict[str, np.ndarray]],
    ) -> Begun:
        amounts = [np.zeros((0, self.device.components))] * len(x)
        with collective(self.device.comm):
            for number, group in enumerate(self.device.groups):
                if len(group):
                    engine = group.component.engine
                    amounts[number] = engine.amount(carried[number].history, x[number])
        return Begun(carried, amounts, joints, reasons)

    def _rows(self, number: int, parameters: Mapping[str, ArrayLike]) -> np.ndarray:
        """The checked rows of inputs of one group's parts."""
        group = self.device.groups[number]
        indices = group.places.indices
        inputs = group.component.engine.inputs
        x = self._inputs[number].copy()
        for name, columns in self.parameters[number].items():
            if name in parameters:
                values = np.asarray(getattr(parameters[name], "value", parameters[name]))
                each = (self.count, *np.shape(columns))
                if values.dtype.kind not in "fiu" or values.shape not in ((), each[1:], each):
                    raise ValueError(
                        f"parameters[{name!r}] must be one value for all parts, or have the shape "
                        f"{each} with one for each; not {values.dtype} of shape {values.shape}."
                    )
                x[:, columns] = values[indices] if values.shape == each else values
            if len(bad := np.flatnonzero(~np.isfinite(x[:, np.ravel(columns)]).all(1))):
                raise ValueError(
                    f"{name!r} is missing or not finite in {named(indices[bad])}. Give it in "
                    "Part(parameters=...), or in the query's parameters."
                )
        if len(bad := np.flatnonzero((x[:, inputs.positive] <= 0).any(1))):
            try:
                check_rows(inputs, x)
            except ValueError as error:
                raise ValueError(f"In {named(indices[bad])}: {error}") from None
        return x
