"""Problems whose domain follows the parameters, and is meshed anew for each solve."""

from __future__ import annotations

import runpy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx.io.gmsh
import gmsh
import numpy as np
from dolfinx import fem

import dolfinx_whitneygp as wgp

from .base import Problem
from .mixed import MixedSolver

ROOT = Path(__file__).resolve().parents[2]


class Remeshed(Problem):
    """``div(-k grad u + wind u) = f`` on triangles of one size, with a value on each port.

    Attributes:
        box: The least and the greatest corner of a box that holds every shape.
    """

    k = 1.0
    wind = (0.0, 0.0)
    box: tuple[tuple[float, float], tuple[float, float]]

    def __init__(self, comm: MPI.Comm, size: float) -> None:
        self.comm, self.size = comm, size

    def draw(self, **parameters: float) -> dict[str, list[int]]:
        """Add the surface to Gmsh's model, and give each port's curves."""
        raise NotImplementedError

    def mesh(self, parameters: Mapping[str, float]) -> wgp.FineSpace:
        """A space on a new mesh. Collective."""
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        try:
            gmsh.option.setNumber("General.Terminal", 0)
            curves = self.draw(**parameters)
            gmsh.model.addPhysicalGroup(2, [tag for _, tag in gmsh.model.getEntities(2)], 1)
            ports = {name: gmsh.model.addPhysicalGroup(1, tags) for name, tags in curves.items()}
            for limit in ("Min", "Max"):
                gmsh.option.setNumber(f"Mesh.MeshSize{limit}", self.size)
            gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
            gmsh.model.mesh.generate(2)
            data = dolfinx.io.gmsh.model_to_mesh(gmsh.model, self.comm, 0, gdim=2)
        finally:
            gmsh.finalize()
        return wgp.FineSpace(data.mesh, data.facet_tags, ports)

    def solve(
        self, parameters: Mapping[str, float], boundary: Mapping[str, float], source: float = 0.0
    ) -> tuple[Any, Any, wgp.FineSpace]:
        """The state, the total flux and their space. Collective."""
        space = self.mesh(parameters)
        constants = (fem.Constant(space.mesh, np.array(c)) for c in (1 / self.k, self.wind))
        return *MixedSolver(space, *constants).solve(boundary, source), space

    def dataset(self, inputs: list[dict[str, Any]]) -> wgp.Dataset:
        """Mesh and solve at each of the inputs. Collective."""
        data = None
        for point in inputs:
            u, flux, space = self.solve(**point)
            data = wgp.Dataset(space) if data is None else data
            data.add(u, flux, **point, space=space)
        return data


class HoledPlate(Remeshed):
    """A heated plate in a wind, with a hot hole that moves and grows."""

    parameters = {"x": (0.35, 0.65), "y": (0.35, 0.65), "radius": (0.1, 0.2)}
    boundary = {"left": 0.0, "right": 0.0, "hole": 1.0}
    source = (0.0, 2.0)
    wind = (2.0, 0.0)
    box = (0.0, 0.0), (1.0, 1.0)

    def __init__(self, comm: MPI.Comm, size: float = 0.025) -> None:
        super().__init__(comm, size)

    def draw(self, x: float, y: float, radius: float) -> dict[str, list[int]]:
        """The unit square less a disc."""
        occ = gmsh.model.occ
        corners = [occ.addPoint(*corner, 0) for corner in ((0, 0), (1, 0), (1, 1), (0, 1))]
        sides = [occ.addLine(a, b) for a, b in zip(corners, np.roll(corners, -1))]
        hole = occ.addCircle(x, y, 0, radius)
        occ.addPlaneSurface([occ.addCurveLoop(sides), occ.addCurveLoop([hole])])
        occ.synchronize()
        return {"left": [sides[3]], "right": [sides[1]], "hole": [hole]}


class CrackedBell(Remeshed):
    """The bell in a wind, with the crack's place along the lip and its length as parameters."""

    parameters = {"place": (-0.15, 0.15), "length": (0.25, 0.5)}
    boundary = {"handle": 1.0, "crack": (0.0, 1.0), "body": 0.0}
    k, wind = 0.1, (0.6, -0.8)
    box = (-0.5, 0.0), (0.5, 1.0)

    def __init__(self, comm: MPI.Comm, size: float = 0.0182) -> None:
        super().__init__(comm, size)
        self._bell = runpy.run_path(str(ROOT / "meshes" / "bell.py"))

    def draw(self, place: float, length: float) -> dict[str, list[int]]:
        """The outline of ``meshes/bell.py``, with its crack moved and stretched."""
        bell, geo = self._bell, gmsh.model.geo
        (start, *_), tip = bell["CRACK"][0], bell["TIP"]

        def points(coordinates: Any, side: int = 1) -> list[int]:
            return [geo.addPoint(side * x, y, 0) for x, y in coordinates]

        def lines(tags: list[int]) -> list[int]:
            return [geo.addLine(a, b) for a, b in zip(tags, tags[1:])]

        half = [(bell["FLANK"][0][0], 0.0), *bell["FLANK"], bell["NECK"]]
        right, left, handle = points(half), points(half, -1)[::-1], bell["HANDLE"]
        slit = [(x - w, y) for x, y, w in bell["CRACK"]]
        slit += [tip, *((x + w, y) for x, y, w in bell["CRACK"][::-1])]
        crack = points((x - start + place, y * length / tip[1]) for x, y in slit)
        curves = {
            "handle": lines([right[-1], *points(handle), *points(handle, -1)[::-1], left[0]]),
            "crack": lines(crack),
            "body": [
                *lines([crack[-1], *right[:2]]),
                geo.addSpline(right[1:]),
                geo.addSpline(left[:-1]),
                *lines([*left[-2:], crack[0]]),
            ],
        }
        geo.addPlaneSurface(geo.addCurveLoops([tag for tags in curves.values() for tag in tags]))
        geo.synchronize()
        return curves
