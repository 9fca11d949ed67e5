"""Solves on many meshes in a dataset's file."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_whitneygp.errors import MAX_SAMPLES
from dolfinx_whitneygp.files.container import Columns, Reader
from dolfinx_whitneygp.fine.ports import Port
from dolfinx_whitneygp.fine.sample import Sample
from dolfinx_whitneygp.fine.shapes import Shape, layout, with_layout
from dolfinx_whitneygp.fine.sharding import read_share
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.parallel import collective, total


def describe_shapes(
    space: FineSpace, samples: Sequence[Sample]
) -> tuple[dict[str, Any], dict[str, Columns]]:
    """The tree and the arrays of the samples' meshes and fields."""
    fields: dict[Shape, list[np.ndarray]] = {}
    shapes = [sample.shape for sample in samples if sample.shape is not None]
    for shape, sample in zip(shapes, samples, strict=True):
        fields.setdefault(shape, []).append(sample.u)
    arrays: dict[str, Columns] = {}
    for i, (shape, values) in enumerate(fields.items()):
        arrays[f"mesh.{i}.nodes"] = shape.nodes.T
        arrays[f"mesh.{i}.cells"] = shape.cells.T
        arrays[f"mesh.{i}.values"] = [shape.volumes, *shape.centroids.T, *values]
        arrays[f"mesh.{i}.facets"] = [
            shape.locations,
            shape.areas,
            *shape.middles.T,
            *shape.points.T,
        ]
    places = {shape: i for i, shape in enumerate(fields)}
    tree = {
        "elements": [shape.element for shape in fields],
        "mesh": np.array([places[shape] for shape in shapes]),
    }
    return layout(space) | tree, arrays


class ShapeShards:
    """Stands for `Shards` in a file of many meshes. Each rank reads a share of each. Collective.

    Attributes:
        space: The given space, or one on the first mesh, with its ports in the file's order.
        shapes: The shape of each solve.
    """

    def __init__(self, file: Reader, comm: MPI.Intracomm, space: FineSpace | None) -> None:
        self._file = file
        self._comm = comm
        with collective(comm), file.parsing():
            tree = file.tree("shapes")
            if len(tree["mesh"]) > MAX_SAMPLES:
                raise ValueError(f"it has more than {MAX_SAMPLES:,} samples, the limit")
            meshes = [self._mesh(i, e, tree["dimension"]) for i, e in enumerate(tree["elements"])]
            self.shapes = [meshes[i][0] for i in tree["mesh"]]
            self._fields = [meshes[i][1].pop(0) for i in tree["mesh"]]
            ports = {k: Port([], kind=a, resistance=b) for k, (a, b) in tree["ports"].items()}
            first = self.shapes[0]
        for (shape, _), volume in zip(meshes, total(comm, [m.volumes.sum() for m, _ in meshes])):
            shape.volume = float(volume)
        self.space = with_layout(space or first.space(comm, ports), tree, f"file {file.path}")

    def read(self, name: str, on: str) -> list[np.ndarray]:
        """The solves' fields if ``name`` is theirs. Nothing else lives on the meshes."""
        return self._fields if name == "u" else []

    def _mesh(self, i: int, element: list[str | int], gdim: int) -> tuple[Shape, list[np.ndarray]]:
        """This rank's rows of mesh i, and of the fields of the solves on it."""
        names = [f"mesh.{i}.{part}" for part in ("nodes", "cells", "values", "facets")]
        nodes, cells, values, facets = (read_share(self._file, name, self._comm) for name in names)
        count = self._file.shape(f"mesh.{i}.nodes")[0]
        if not np.all((cells >= 0) & (cells < count)) or nodes.shape[1] != gdim:
            raise ValueError("its cells name nodes that it lacks")
        shape = Shape(
            element,
            nodes,
            cells.astype(np.int64),
            volumes=values[:, 0],
            centroids=values[:, 1 : 1 + gdim],
            locations=facets[:, 0].astype(int),
            areas=facets[:, 1],
            middles=facets[:, 2 : 2 + gdim],
            points=facets[:, 2 + gdim :],
            volume=0.0,
        )
        return shape, list(values.T[1 + gdim :])
