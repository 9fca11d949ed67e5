"""Devices of parts, and hosts with parts in them, against a DOLFINx solve of the whole."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy import ndimage
from scipy.spatial import KDTree

import dolfinx_whitneygp as wgp

from .grid import Region, box, grid_mesh
from .parts import Law, Placed, Shape, Solver, Whole, lattice, nodal, tile

#: The model of each shape, by the shape's ``id``.
Models = Mapping[int, wgp.Surrogate]


class Errors(NamedTuple):
    """Relative errors. All but the field's are over the largest flux, and so is ``std``."""

    field: float
    fluxes: np.ndarray
    std: np.ndarray
    imbalance: float

    @property
    def flux(self) -> float:
        """The largest."""
        return float(np.abs(self.fluxes).max())


class Layout(NamedTuple):
    """Placed parts, with the device's ports and their values."""

    parts: Sequence[Placed]
    ports: Mapping[str, Region]
    boundary: Mapping[str, Any]

    def assembly(self, models: Models, **options: Any) -> wgp.Assembly:
        """Collective."""
        parts = [each.part(models[id(each.shape)]) for each in self.parts]
        return wgp.Assembly(parts, self.ports, **options)

    def errors(self, comm: MPI.Intracomm, law: Law, models: Models, field: bool = True) -> Errors:
        """At rest."""
        whole = Whole(comm, self.parts, law, self.ports)
        whole.set(self.boundary)
        whole.solve()
        with self.assembly(models, comm=comm) as assembly:
            p = assembly.predict(boundary=self.boundary)
        true = np.array([whole.flux(name) for name in self.ports])
        found, std = (np.array([own[name] for name in self.ports]) for own in (p.flux, p.std))
        size = np.abs(true).max()
        return Errors(
            whole.error(lambda index: p.parts[index].solution) if field else np.nan,
            (found - true) / size,
            std / size,
            np.abs(found.sum(0) - p.source).max() / size,
        )

    def errors_in_time(
        self, comm: MPI.Intracomm, law: Law, models: Models, step: float, steps: int
    ) -> Errors:
        """From a uniform field, whose ports then go to their values over a third of the run. The
        field's error is that of the worst of four steps."""
        level = np.mean(law.values)
        ramp = np.minimum(3 * np.arange(1, steps + 1) / steps, 1)
        boundary = {name: level + ramp * (value - level) for name, value in self.boundary.items()}
        with self.assembly(models, comm=comm) as assembly:
            run = assembly.simulate(step * np.arange(steps + 1), initial=level, boundary=boundary)
        parts = list(run.parts)
        whole = Whole(comm, self.parts, law, self.ports, step)
        whole.u.x.array[:] = level
        fields = []
        true = []
        for index in range(steps):
            whole.old.x.array[:] = whole.u.x.array
            whole.set({name: values[index] for name, values in boundary.items()})
            whole.solve()
            true.append([whole.flux(name) for name in self.ports])
            if (index + 1) % (steps // 4) == 0:
                fields.append(whole.error(lambda part, i=index: parts[part].solution(i)))
        found, std = (np.array([own[k] for k in self.ports]).T for own in (run.flux, run.std))
        size = np.abs(true).max()
        left = np.diff(run.stored) / step + found.sum(1)[1:] - run.source[1:]
        return Errors(max(fields), (found - true) / size, std / size, np.abs(left).max() / size)


def across(shape: Shape, counts: Sequence[int], rng: np.random.Generator) -> Layout:
    """A full lattice, hot on its left and cold on its right."""
    ports = {"hot": box(-0.5), "cold": box(counts[0] - 0.5)}
    return Layout(lattice(shape, counts, rng), ports, {"hot": 1.0, "cold": 0.0})


def with_holes(shape: Shape, rng: np.random.Generator) -> Layout:
    """A lattice of random size with a fifth of its cells left out, and three ports on its rim.

    No two cells touch at a corner alone, where the whole's mesh would conduct through a point.
    """
    while True:
        width, height = rng.integers(3, 9, 2)
        labels, _ = ndimage.label(rng.random((width, height)) > 0.2)
        cells = labels == np.argmax(np.bincount(labels[labels > 0]))
        by_corner = np.abs(np.diff(np.diff(cells.astype(int), axis=0), axis=1)) == 2
        if not by_corner.any() and cells[0].any() and cells[-1].any() and cells[1:-1, -1].any():
            break
    parts = [each for each in lattice(shape, cells.shape, rng) if cells[tuple(each.offset)]]
    column = 1 + rng.choice(np.flatnonzero(cells[1:-1, -1]))
    tap = box((column - 0.5, column + 0.5), height - 0.5)
    ports = {"hot": box(-0.5), "cold": box(width - 0.5), "tap": tap}
    values = rng.uniform([0.6, 0.0, 0.0], [1.0, 0.4, 1.0])
    return Layout(parts, ports, dict(zip(ports, values)))


def frame(joint: Shape, beam: Shape, rng: np.random.Generator) -> Layout:
    """Two bays and two storeys on three clamped feet, with one corner pushed. Its joints are turned
    by right angles, and half of its beams are turned round."""
    parts = []
    for i, j in np.ndindex(3, 2):
        turns = np.pi * np.array([rng.integers(4) / 2, rng.integers(2) + 0.5, rng.integers(2)])
        parts.append(Placed(joint, (3 * i, 3 * j), rng.uniform(0.5, 2), turns[0]))
        parts.append(Placed(beam, (3 * i, 3 * j - 1.5), rng.uniform(0.5, 2), turns[1]))
        if i < 2:
            parts.append(Placed(beam, (3 * i + 1.5, 3 * j), rng.uniform(0.5, 2), turns[2]))
    ports = {f"foot{i}": box((3 * i - 1, 3 * i + 1), -2.5) for i in range(3)}
    boundary = dict.fromkeys(ports, (0.0, 0.0)) | {"push": (8e-4, -3e-4)}
    return Layout(parts, ports | {"push": box(-0.5, (2, 4))}, boundary)


def block(n: int) -> Shape:
    """A `tile` with a port on its left and on its right."""
    points, cells, ports = tile(n)
    return Shape(points, cells, {name: ports[name] for name in ("left", "right")})


def spot(law: Law, u: fem.Function) -> ufl.Form:
    """A load on the host, close to one end of the interface at x = -0.5."""
    x = ufl.SpatialCoordinate(u.function_space.mesh)
    bump = ufl.exp(-((x[0] + 0.7) ** 2 + (x[1] - 0.3) ** 2) / 0.12**2)
    density = ufl.conditional(x[0] < -0.5, bump, 0)
    size = ufl.as_vector([2e9, -2e9]) if law.is_vector else 25.0
    test = ufl.TestFunction(u.function_space)
    return ufl.inner(size * density, test) * ufl.dx(degree=6)


class Hosted(Solver):
    """A host of 15 x 15 squares, held at x = -1.5, with a `spot`. A `block` stands beside it."""

    def __init__(self, comm: MPI.Intracomm, law: Law) -> None:
        domain = grid_mesh(comm, [np.linspace(-1.5, -0.5, 16), np.linspace(-0.5, 0.5, 16)])
        super().__init__(domain, law, 1.0, {"held": box(-1.5)})
        self.F -= spot(law, self.u)
        self.interface = wgp.FineSpace(domain, ports={"side": box(-0.5)}).ds("side")

    def error(self, k: float) -> float:
        """Of its field, against the whole on a far finer mesh. The block is held at its right."""
        shape = tile(60)
        layout = [Placed(shape, (-1, 0), 1.0), Placed(shape, (0, 0), k)]
        comm = self.u.function_space.mesh.comm
        whole = Whole(comm, layout, self.law, {"held": box(-1.5), "right": box(0.5)})
        whole.F -= spot(self.law, whole.u)
        whole.solve()
        points, values = nodal(whole.u)
        own_points, own = nodal(self.u)
        true = values[KDTree(points).query(own_points)[1]]
        return float(np.linalg.norm(own - true) / np.linalg.norm(true))
