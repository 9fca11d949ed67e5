# # A material's properties from noisy sensors
#
# A foil heats one face of a sample, and air cools the others. Two thermocouples read it with 0.1 K
# of noise, and one drops out for a while. We want its conductivity, its heat capacity, and the
# air's film coefficient.

# +
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, geometry, mesh
from dolfinx.fem.petsc import LinearProblem
from scipy.stats import qmc

import dolfinx_whitneygp as wgp

comm, output = MPI.COMM_WORLD, Path("output")
output.mkdir(exist_ok=True)

WIDTH, DEPTH, AIR, STEP, NOISE = 0.04, 0.01, 20.0, 5.0, 0.1  # in SI units and °C
RANGES = {"conductivity": (0.2, 1.0), "capacity": (1e6, 2.5e6), "film": (5.0, 40.0)}
SENSORS = {"front": (0.005, 0.001), "back": (0.02, 0.009)}
times = STEP * np.arange(121)
# -

# ## The form

# +
sample = mesh.create_rectangle(comm, [(0, 0), (WIDTH, DEPTH)], (40, 10))
V = fem.functionspace(sample, ("Lagrange", 2))
T, T_old, trial, v = fem.Function(V), fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
inputs = {name: fem.Constant(sample, 1.0) for name in [*RANGES, "heating"]}
k, capacity, film, heating = inputs.values()
dt = fem.Constant(sample, STEP)

x = ufl.SpatialCoordinate(sample)
on_foil = ufl.conditional(ufl.And(x[0] < WIDTH / 4, x[1] < 1e-9), 1.0, 0.0)
a = (capacity * trial / dt * v + k * ufl.dot(ufl.grad(trial), ufl.grad(v))) * ufl.dx
a += film * trial * v * ufl.ds
L = capacity * T_old / dt * v * ufl.dx + (film * AIR + heating * on_foil) * v * ufl.ds
options = {"ksp_type": "preonly", "pc_type": "lu"}
solver = LinearProblem(a, L, u=T, petsc_options_prefix="sample_", petsc_options=options)


def march(properties, powers):
    """Step from T through the foil's powers. Yields the times."""
    for name, value in zip(RANGES, properties):
        inputs[name].value = value
    for t, heating.value in zip(times[1:], powers):
        T_old.x.array[:] = T.x.array
        solver.solve()
        yield t


# -

# ## Train on eight materials

# +
physics = wgp.Physics(a == L, T, parameters=inputs, outputs=SENSORS, previous=T_old, step=dt)
data, rng = wgp.Dataset(physics=physics), np.random.default_rng(0)
for properties in qmc.scale(qmc.Sobol(3, rng=rng).random(8), *zip(*RANGES.values())):
    T.x.array[:] = AIR
    run = data.trajectory(0.0)
    for t in march(properties, rng.uniform(0, 3000, 12).repeat(10)):
        run.record(t)
model = wgp.fit(data)
# -

# ## The experiment, which the solver stands in for

# +
points = np.pad(list(SENSORS.values()), ((0, 0), (0, 1)))
found = geometry.determine_point_ownership(sample, points, 1e-9)


def thermocouples():
    """What each reads now, on all ranks."""
    own = T.eval(found.dest_points, found.dest_cells).ravel()
    read = dict(
        pair for part in comm.allgather([*zip(found.dest_points[:, 0], own)]) for pair in part
    )
    return [read[place] for place in points[:, 0]]


truth = {"conductivity": 0.52, "capacity": 1.7e6, "film": 18.0}
pulse = 2500.0 * (times[1:] <= 240)
T.x.array[:] = AIR
readings = np.array([thermocouples() for _ in march(truth.values(), pulse)])
readings += rng.normal(0, NOISE, readings.shape)
readings[50:75, 1] = np.nan
# -

# ## The posterior

# +
post = wgp.infer(
    model,
    {name: (series, NOISE) for name, series in zip(SENSORS, readings.T)},
    parameters=RANGES | {"heating": pulse},
    times=times,
    initial=AIR,
)
post.plot(output / "sensors.png")
if comm.rank == 0:
    for name, value in truth.items():
        low, high = post.interval(name)
        print(f"{name}: {low:.4g} to {high:.4g}; it is {value:.4g}")
# -
