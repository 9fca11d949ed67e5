"""The partitions of a family of shapes, placed on the mesh of one query."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from dolfinx_whitneygp.circuit.engine import Engine
from dolfinx_whitneygp.circuit.inputs.queries import Query
from dolfinx_whitneygp.circuit.terms.diffusion import Loads
from dolfinx_whitneygp.coarse.shapes import ShapeBasis, cell_size, outline
from dolfinx_whitneygp.fine.conditions import Conditions
from dolfinx_whitneygp.fine.dataset import Dataset
from dolfinx_whitneygp.fine.shapes import Shape, check_uniform, conform, layout
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.model.maps.field_map import FieldMap, Stored
from dolfinx_whitneygp.model.maps.mismatch import misshapen, refined
from dolfinx_whitneygp.model.maps.partitions import PartitionMap


@dataclass
class ShapePartitions(PartitionMap):
    """Partitions that go on any mesh. ``space`` has the ports, and the query's mesh."""

    basis: ShapeBasis

    def on(self, space: FineSpace | None) -> FieldMap:
        """The map on a query's space. Without one it has no fields."""
        if space is None:
            return self
        space = conform(space, self.space, "model")
        return self._placed(space, Shape.of(space))

    def check_meshes(self, data: Dataset) -> None:
        """Raise ValueError unless the dataset has the model's ports and dimension."""
        conform(data.space, self.space, "model")

    def of_solve(self, data: Dataset, index: int) -> FieldMap:
        """The map on the cells of one solve. It gives fields as arrays only."""
        places = [list(self.space.ports).index(name) for name in data.space.ports]
        shape = data.samples[index].shape or Shape.of(data.space)
        return self._placed(self.space, shape.renumbered(places))

    @contextmanager
    def meshed(self) -> Iterator[FieldMap]:
        """The map of `of_solve` with a space on that mesh, for as long as the block lasts."""
        assert self.basis.shape is not None
        space = self.basis.shape.space(self.space.comm, self.space.ports)
        yield self.on(space)
        space.destroy()

    @property
    def volumes(self) -> np.ndarray:
        """The measures of the cells that the basis is on."""
        assert self.basis.shape is not None
        return self.basis.shape.volumes

    def query(self, engine: Engine, given: Conditions) -> Query:
        """One row for the circuit. With a mesh, the source's total is that on the mesh."""
        check_uniform(given)
        shape = self.basis.shape
        x = given.numbers[None]
        if shape is None:
            return Query(x)
        loads = engine.equations.term(Loads)
        assert loads is not None and loads.measure is not None
        comm = self.space.comm
        expected = self.basis.parts.outline
        mismatch = misshapen(engine, expected, x, outline(comm, shape, len(self.space.ports)))
        mismatch += refined(expected, cell_size(comm, shape))
        surplus = shape.volume - loads.measure.value(engine.inputs.points(x))
        load = given.numbers[-1] * surplus * loads.shares[-1]
        return Query(x, {"load": load, "mismatch": np.array([mismatch])})

    def stored(self) -> Stored:
        return Stored({"shapes": [layout(self.space), self.basis.parts]}, {})

    def _placed(self, space: FineSpace, shape: Shape) -> ShapePartitions:
        basis = ShapeBasis(space.comm, self.basis.parts, len(space.ports), shape)
        return dataclasses.replace(self, space=space, basis=basis)
