# # A p-n diode, from drift-diffusion solves by DEVSIM
#
# The data may come from any solver. The current spans seven decades between -1 and 1 V, so `fit`
# learns it on a logarithmic scale. This needs the `tcad` extra, and `drift_diffusion.py` beside it.
#
# The silicon is 1 x 0.5 µm, with its junction at x = 0.5. DEVSIM conserves current on the boxes
# around its nodes. Those boxes are our cells, so its node values are cell values.

# +
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from matplotlib.figure import Figure

import dolfinx_whitneygp as wgp
from drift_diffusion import MICROMETRE, Device

comm, output = MPI.COMM_WORLD, Path("output")
output.mkdir(exist_ok=True)

# Bias in V, and the current in A/cm that Sandia's Charon 2.2 finds for this device.
CHARON = {0.6: 6.150805e-3, 0.7: 3.444324e-2, 0.8: 9.177453e-2, 0.9: 1.741365e-1, 1.0: 2.799899e-1}
PORTS = {"anode": lambda x: np.isclose(x[0], 0), "cathode": lambda x: np.isclose(x[0], 1)}


def diode(axes, width):
    """A function from biases to a dataset, on these nodes. ``width`` turns currents into A/cm."""
    shape = [len(nodes) for nodes in axes]
    i = np.indices(shape)[0]
    device = Device(axes, 1e16 * np.sign(i - 50), i == 0, i == 100)  # serial: each rank runs one

    if len(axes) == 1:
        boxes = mesh.create_interval(comm, shape[0], [0, shape[0]])
    else:
        boxes = mesh.create_rectangle(comm, [(0, 0), shape], shape, mesh.CellType.quadrilateral)
    faces = [np.concatenate([x[:1], (x[:-1] + x[1:]) / 2, x[-1:]]) for x in axes]
    for x, places in zip(boxes.geometry.x.T, faces):
        x[:] = places[np.rint(x).astype(int)]
    space = wgp.FineSpace(boxes, ports=PORTS)
    nodes = tuple(np.searchsorted(places, x) - 1 for x, places in zip(space.centroids.T, faces))

    def dataset(biases):
        data = wgp.Dataset(space)
        for bias in biases:
            potential, currents = device.solve(bias)
            flux = {port: -width * current for port, current in currents.items()}
            data.add(potential[nodes], flux, boundary={"anode": bias, "cathode": 0})
        return data

    return dataset


# -

# ## On the device's 2D mesh, and reduced to 1D as in the paper

# +
x, y = np.linspace(0, 1, 101), np.linspace(0, 0.5, 11)
plane, line = diode([x, y], 1.0), diode([x], 0.5 * MICROMETRE)
training = np.linspace(-1, 1, 41)
fresh = np.sort(np.random.default_rng(1).uniform(0.05, 1, 40) * np.tile([-1, 1], 20))

reports, errors, from_charon = {}, {}, {}
for name, dataset in {"2D": plane, "1D": line}.items():
    model = wgp.fit(dataset(training))
    report = reports[name] = model.validate(dataset(fresh))
    errors[name] = abs(report.predicted / report.true - 1).max()
    p = model.compile().predict(boundary={"anode": list(CHARON), "cathode": 0})
    from_charon[name] = abs(p.flux["cathode"] / list(CHARON.values()) - 1).max()
    if comm.rank == 0:
        print(f"{name}\n{report}\nWorst error of the current: {errors[name]:.1e}")
        print(f"Worst difference from Charon: {from_charon[name]:.1e}\n")
# -

# ## Trained only up to 0.6 V

# +
short = wgp.fit(line(training[training < 0.61]))
biases = np.linspace(-1, 1, 100)
true = model.validate(line(biases)).true[:, 1]
with warnings.catch_warnings(action="ignore", category=wgp.ExtrapolationWarning):
    sweeps = [m.compile().predict(boundary={"anode": biases, "cathode": 0}) for m in (model, short)]
# -

# ## Pictures

# +
potentials = {
    f"Potential at {bias} V": model.predict(boundary={"anode": bias, "cathode": 0}).u
    for bias in (-0.83, 0.12, 0.87)
}
wgp.plot(potentials, output / "diode_potential.png")

if comm.rank == 0:
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    for axes, p, top in zip(figure.subplots(1, 2), sweeps, (1.0, 0.6)):
        band = np.sort(np.sign(biases) * p.interval("cathode"), axis=0)
        axes.fill_between(biases, *np.maximum(band, 1e-12), alpha=0.3, label="95% band")
        axes.semilogy(biases, abs(p.flux["cathode"]), label="predicted")
        axes.plot(biases[::3], abs(true[::3]), "k.", ms=4, label="DEVSIM")
        axes.plot(list(CHARON), list(CHARON.values()), "rx", label="Charon")
        axes.set(title=f"Trained up to {top} V", xlabel="bias (V)", ylabel="|I| (A/cm)")
        axes.set_ylim(1e-9, 1e2)
        axes.legend()
    figure.savefig(output / "diode.png")
# -
