"""Mesh a cracked bell, one unit tall, with gmsh.

    python meshes/bell.py --cells 250000 output/bell.msh

The boundary is in three groups: handle (1), crack (2) and body (3).
"""

from __future__ import annotations

import argparse
import os
from pathlib import Path

import gmsh

GROUPS = {"handle": 1, "crack": 2, "body": 3}

# The right half of the outline, from the lip upwards.
FLANK = [(0.5, 0.04), (0.42, 0.13), (0.33, 0.3), (0.285, 0.52), (0.26, 0.7), (0.19, 0.79)]
NECK = (0.07, 0.82)
HANDLE = [(0.07, 0.89), (0.17, 0.91), (0.17, 0.98), (0.07, 1.0)]
# The crack's centre line from the lip, as (x, y, half-width), and its tip.
CRACK = [(0.06, 0.0, 0.016), (0.09, 0.11, 0.014), (0.045, 0.22, 0.012), (0.08, 0.33, 0.009)]
TIP = (0.055, 0.44)

COARSE_CELLS = 4000
COARSE_SIZE = 0.0182


def _outline() -> None:
    """Add the surface and its groups to the current model."""
    geo = gmsh.model.geo

    def points(coordinates: list[tuple[float, float]], side: int = 1) -> list[int]:
        return [geo.addPoint(side * x, y, 0) for x, y in coordinates]

    def lines(tags: list[int]) -> list[int]:
        return [geo.addLine(a, b) for a, b in zip(tags, tags[1:])]

    half = [(FLANK[0][0], 0.0), *FLANK, NECK]
    right, left = points(half), points(half, -1)[::-1]
    slit = [(x - w, y) for x, y, w in CRACK] + [TIP] + [(x + w, y) for x, y, w in CRACK[::-1]]
    crack = points(slit)
    curves = {
        "crack": lines(crack),
        "handle": lines([right[-1], *points(HANDLE), *points(HANDLE, -1)[::-1], left[0]]),
        "body": [
            *lines([crack[-1], *right[:2]]),
            geo.addSpline(right[1:]),
            geo.addSpline(left[:-1]),
            *lines([*left[-2:], crack[0]]),
        ],
    }
    loop = geo.addCurveLoops([tag for tags in curves.values() for tag in tags])
    surface = geo.addPlaneSurface(loop)
    geo.synchronize()
    gmsh.model.addPhysicalGroup(2, [surface], 1, "bell")
    for name, marker in GROUPS.items():
        gmsh.model.addPhysicalGroup(1, curves[name], marker, name)


def build(path: str | Path, cells: int = COARSE_CELLS) -> int:
    """Write a bell of about ``cells`` triangles of one size. Serial.

    Returns:
        The number of triangles.
    """
    if cells < 1:
        raise ValueError(f"cells must be positive, not {cells}")
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{os.getpid()}.msh")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        _outline()
        for limit in ("Min", "Max"):
            size = COARSE_SIZE * (COARSE_CELLS / cells) ** 0.5
            gmsh.option.setNumber(f"Mesh.MeshSize{limit}", size)
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        gmsh.option.setNumber("Mesh.Binary", int(cells > 10 * COARSE_CELLS))
        gmsh.model.mesh.generate(2)
        count = len(gmsh.model.mesh.getElementsByType(2)[0])
        gmsh.write(str(partial))
    finally:
        gmsh.finalize()
    partial.replace(path)
    return count


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", nargs="?", default=Path(__file__).with_suffix(".msh"))
    parser.add_argument("--cells", type=int, default=COARSE_CELLS, help="target triangle count")
    arguments = parser.parse_args()
    print(f"{arguments.path}: {build(arguments.path, arguments.cells)} triangles")
