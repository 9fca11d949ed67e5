"""The gallery's flows against published values: ``python -m benchmarks.published``.

No training solve has the inputs that are asked.
"""

from __future__ import annotations

from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from dolfinx import geometry

import dolfinx_whitneygp as wgp
from benchmarks.measure import record
from benchmarks.scripts import script

#: De Vahl Davis (1983), by Rayleigh number.
NUSSELT = {1e3: 1.118, 1e4: 2.243, 1e5: 4.519}
#: Botella and Peyret (1998), at Re 100.
LEAST_U = -0.21404
#: Nabh (1998), for Schaefer and Turek's DFG 2D-1.
DRAG = 5.5795


def driven_cavity() -> list[dict[str, Any]]:
    """The least horizontal velocity on the vertical centre line. Collective."""
    module = script("driven_cavity")
    velocity = wgp.fit(module.data, progress=False).predict(parameters={"Re": 100}).solution[0]
    msh = module.msh
    points = np.column_stack([np.full(2001, 0.5), np.linspace(0, 1, 2001), np.zeros(2001)])
    near = geometry.compute_collisions_points(geometry.bb_tree(msh, 2), points)
    cells = geometry.compute_colliding_cells(msh, near, points)
    own = np.diff(cells.offsets) > 0
    values = velocity.eval(points[own], cells.array[cells.offsets[:-1][own]])
    least = msh.comm.allreduce(np.reshape(values, (-1, 2))[:, 0].min(initial=0), MPI.MIN)
    return [{"name": "Driven cavity, least u at Re 100", "ours": least, "published": LEAST_U}]


def heated_cavity() -> list[dict[str, Any]]:
    """The Nusselt numbers, which are the heat through the cold wall. Collective."""
    model = wgp.fit(script("heated_cavity").data, progress=False)
    rows = []
    for rayleigh, published in NUSSELT.items():
        p = model.predict(parameters={"Ra": rayleigh}, boundary={"hot": 1, "cold": 0})
        name = f"Heated cavity, Nusselt number at Ra {rayleigh:,.0f}"
        rows.append({"name": name, "ours": p.flux["cold"][-1], "published": published})
    return rows


def cylinder() -> list[dict[str, Any]]:
    """The drag coefficient at Re 20, from the force on the cylinder's port. Collective."""
    module = script("cylinder")
    model = wgp.fit(module.data, progress=False)
    module.inflow.interpolate(lambda x: module.parabola(x, 0.3))
    boundary = {"inlet": module.inflow, "cylinder": module.surface}
    force = model.predict(parameters={"nu": 1e-3}, boundary=boundary).flux["cylinder"][0]
    mean_speed, diameter = 0.2, 0.1
    drag = 2 * force / (mean_speed**2 * diameter)
    return [{"name": "DFG 2D-1, drag coefficient", "ours": drag, "published": DRAG}]


if __name__ == "__main__":
    record("published", [*driven_cavity(), *heated_cavity(), *cylinder()])
