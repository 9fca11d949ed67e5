"""Silicon p-n diodes, from drift-diffusion solves by DEVSIM (the ``tcad`` extra).

DEVSIM conserves current on the boxes around its nodes. Those boxes are the cells here, half as
wide at the rim, so node values are DG0 values. Lengths are in micrometres.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import dolfinx_whitneygp as wgp
from benchmarks.problems.base import Problem
from demos.drift_diffusion import MICROMETRE, Device
from dolfinx_whitneygp.parallel import collective

DOPING = 1e16  # cm^-3, on each side of the junction
PORTS = {"anode": 1, "cathode": 2}

# Bias in V: current into the anode in A/cm, by Sandia's Charon 2.2 on the device of Diode2D. From
# tcadsoftware/charon, test/nightlyTests/loca/gummel/natural/pndiode.dd-result.loca.gold.exo.
# Charon's discretisation differs from DEVSIM's: the two agree within 2% only from 0.5 V up.
CHARON = {
    0.1: 1.024716e-7,
    0.2: 8.474749e-7,
    0.3: 6.776173e-6,
    0.4: 5.791825e-5,
    0.5: 5.744883e-4,
    0.6: 6.150805e-3,
    0.7: 3.444324e-2,
    0.8: 9.177453e-2,
    0.9: 1.741365e-1,
    1.0: 2.799899e-1,
}


def _box_mesh(comm: MPI.Comm, axes: Sequence[np.ndarray]) -> tuple[mesh.Mesh, np.ndarray]:
    """The mesh of the boxes around a grid's nodes. Collective.

    Returns:
        The mesh, and the flat index of the node in each cell, ghosts included.
    """
    shape = [len(x) for x in axes]
    if len(axes) == 1:
        domain = mesh.create_interval(comm, shape[0], [0, shape[0]])
    else:
        domain = mesh.create_rectangle(comm, [[0, 0], shape], shape, mesh.CellType.quadrilateral)
    cells = domain.topology.index_map(len(axes))
    local = np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32)
    index = mesh.compute_midpoints(domain, len(axes), local).astype(int).T[: len(axes)]
    points = domain.geometry.x
    for i, x in enumerate(axes):
        faces = np.concatenate([x[:1], (x[:-1] + x[1:]) / 2, x[-1:]])
        points[:, i] = faces[np.rint(points[:, i]).astype(int)]
    return domain, np.ravel_multi_index(tuple(index), shape)


class Diode(Problem):
    """A diode on the boxes of a rectangular grid. Collective; DEVSIM runs on rank 0.

    Args:
        comm: Communicator of the mesh.
        axes: Node coordinates along one or two axes.
        doping: Donors less acceptors in cm^-3, with the shape of the grid.
        contacts: For each port, the mask of its nodes and the axis normal to it.
        width: Factor from the device's currents to A/cm.
    """

    boundary = {"anode": (-1.0, 1.0), "cathode": 0.0}

    def __init__(
        self,
        comm: MPI.Comm,
        axes: Sequence[np.ndarray],
        doping: np.ndarray,
        contacts: Mapping[str, tuple[np.ndarray, int]],
        width: float = 1.0,
    ) -> None:
        with collective(comm):
            if comm.rank == 0:
                self._device = Device(axes, doping, contacts["anode"][0], contacts["cathode"][0])
        domain, nodes = _box_mesh(comm, axes)

        dim = len(axes) - 1
        domain.topology.create_connectivity(dim, dim + 1)
        facets = mesh.exterior_facet_indices(domain.topology)
        cells = domain.topology.connectivity(dim, dim + 1)
        inside = nodes[cells.array[cells.offsets[facets]]]
        middle = mesh.compute_midpoints(domain, dim, facets)
        tags = np.zeros(len(facets), dtype=np.int32)
        for port, (mask, normal) in contacts.items():
            on_side = np.isclose(middle[:, normal, None], axes[normal][[0, -1]]).any(axis=1)
            tags[mask.ravel()[inside] & on_side] = PORTS[port]
        facet_tags = mesh.meshtags(domain, dim, facets[tags > 0], tags[tags > 0])

        self.space = wgp.FineSpace(domain, facet_tags, ports=PORTS)
        self._comm = comm
        self._width = width
        self._nodes = comm.gather(nodes)

    def solve(  # type: ignore[override]
        self, *, boundary: Mapping[str, float], parameters: Mapping[str, float] | None = None
    ) -> tuple[fem.Function, dict[str, float]]:
        """The potential in volts, and each port's outward current in A/cm. Collective.

        Args:
            boundary: Voltage of the anode, and of the cathode if it is not grounded.
            parameters: Unused: the diode has none.
        """
        parts = None
        with collective(self._comm):
            if self._comm.rank == 0:
                ground = boundary.get("cathode", 0.0)
                potential, currents = self._device.solve(boundary["anode"] - ground)
                flux = {port: -self._width * current for port, current in currents.items()}
                parts = [(potential.ravel()[nodes] + ground, flux) for nodes in self._nodes]
        values, flux = self._comm.scatter(parts)
        u = fem.Function(self.space.Q, name="potential")
        u.x.array[self.space.Q.dofmap.list[:, 0]] = values
        return u, flux


class Diode1D(Diode):
    """The paper's reduction of `Diode2D`: the potential averaged over y, on 101 intervals.

    Nothing in that device depends on y, so a 1D solve gives the same numbers to round-off.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        i = np.arange(101)
        contacts = {"anode": (i == 0, 0), "cathode": (i == 100, 0)}
        super().__init__(comm, [i / 100], DOPING * np.sign(i - 50), contacts, 0.5 * MICROMETRE)


class Diode2D(Diode):
    """The paper's device, 1 x 0.5 um on 101 x 11 boxes, with its junction at x = 0.5.

    The anode is the side x = 0 and the cathode the side x = 1.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        i, _ = np.indices((101, 11))
        axes = [np.linspace(0, 1, 101), np.linspace(0, 0.5, 11)]
        contacts = {"anode": (i == 0, 0), "cathode": (i == 100, 0)}
        super().__init__(comm, axes, DOPING * np.sign(i - 50), contacts)


class TopContactDiode(Diode):
    """A planar diode, 2 x 1 um, with a p-well in x < 1, y > 0.5.

    The anode is the top of the boxes whose nodes have x <= 0.5. The cathode is the whole bottom.

    Args:
        comm: Communicator of the mesh.
        refinement: There are ``(20 r + 1) x (10 r + 1)`` boxes: 20,301 by default, 861 at 2.
    """

    def __init__(self, comm: MPI.Comm, refinement: int = 10) -> None:
        r = refinement
        if not isinstance(r, int | np.integer) or r < 1:
            raise ValueError(f"refinement must be a positive integer, not {r!r}.")
        i, j = np.indices((20 * r + 1, 10 * r + 1))
        axes = [np.linspace(0, 2, 20 * r + 1), np.linspace(0, 1, 10 * r + 1)]
        well = np.heaviside(10 * r - i, 0.5) * np.heaviside(j - 5 * r, 0.5)  # share of each box
        contacts = {"anode": ((j == 10 * r) & (i <= 5 * r), 1), "cathode": (j == 0, 1)}
        super().__init__(comm, axes, DOPING * (1 - 2 * well), contacts)
