# # A truly 2D diode
#
# The silicon is 2 x 1 µm. The anode covers a quarter of the top, over a p-well, and the cathode is
# the whole bottom. With 20,301 cells, DEVSIM takes some minutes; `python demo_top_contact.py 2`
# runs a coarser grid. This needs the `tcad` extra, and `drift_diffusion.py` beside it.

# +
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

import dolfinx_whitneygp as wgp
from drift_diffusion import Device

comm, output = MPI.COMM_WORLD, Path("output")
output.mkdir(exist_ok=True)
# -

# ## The device
#
# DEVSIM is serial, so each rank runs a copy.

# +
r = int(sys.argv[1]) if sys.argv[1:] else 10
shape = 20 * r + 1, 10 * r + 1
axes = np.linspace(0, 2, shape[0]), np.linspace(0, 1, shape[1])
i, j = np.indices(shape)
well = np.heaviside(10 * r - i, 0.5) * np.heaviside(j - 5 * r, 0.5)  # share of each box
device = Device(axes, 1e16 * (1 - 2 * well), anode=(j == 10 * r) & (i <= 5 * r), cathode=j == 0)
# -

# ## The mesh
#
# DEVSIM conserves current on the boxes around its nodes. Those boxes are our cells, so its node
# values are cell values.

# +
boxes = mesh.create_rectangle(comm, [(0, 0), shape], shape, mesh.CellType.quadrilateral)
faces = [np.concatenate([x[:1], (x[:-1] + x[1:]) / 2, x[-1:]]) for x in axes]
for x, places in zip(boxes.geometry.x.T, faces):
    x[:] = places[np.rint(x).astype(int)]
ports = {
    "anode": lambda x: np.isclose(x[1], 1) & (x[0] < axes[0][5 * r + 1]),
    "cathode": lambda x: np.isclose(x[1], 0),
}
space = wgp.FineSpace(boxes, ports=ports)
nodes = tuple(np.searchsorted(places, x) - 1 for x, places in zip(space.centroids.T, faces))


def dataset(biases):
    """The potentials in V, and the outward currents in A/cm, at these anode voltages."""
    data = wgp.Dataset(space)
    for bias in biases:
        potential, currents = device.solve(bias)
        flux = {port: -current for port, current in currents.items()}
        data.add(potential[nodes], flux, boundary={"anode": bias, "cathode": 0})
    return data


# -

# ## Training, and errors on solves that it did not see

# +
model = wgp.fit(dataset(np.linspace(-1, 1, 41)))
fresh = np.sort(np.random.default_rng(1).uniform(0.05, 1, 20) * np.tile([-1, 1], 10))
report = model.validate(dataset(fresh))
error = abs(report.predicted / report.true - 1).max()
report.plot(output / "top_contact.png")
if comm.rank == 0:
    print(f"{report}\nWorst error of the current: {error:.1e}")
# -
