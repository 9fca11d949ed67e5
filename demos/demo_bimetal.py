# # Two fields in time: a bimetal strip
#
# Brass on steel, in SI units. Heat enters at the clamped end and leaves to the air, and the strip
# bends as it warms. The unknown has metres beside kelvins. We train on temperatures that jump, and
# then follow a smooth cycle with other steps.

# +
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from matplotlib.figure import Figure

import dolfinx_whitneygp as wgp

comm, output = MPI.COMM_WORLD, Path("output")
output.mkdir(exist_ok=True)
# -

# ## The form: equilibrium, and backward Euler for the heat

# +
LENGTH, THICKNESS, ROOM = 0.04, 0.002, 293.0
strip = mesh.create_rectangle(comm, [(0, 0), (LENGTH, THICKNESS)], (20, 2))
ports = {"clamp": lambda x: np.isclose(x[0], 0), "air": lambda x: np.isclose(x[1], THICKNESS)}
space = wgp.FineSpace(strip, ports=ports)

parts = [basix.ufl.element("P", "triangle", 2, shape=(2,)), basix.ufl.element("P", "triangle", 1)]
W = fem.functionspace(strip, basix.ufl.mixed_element(parts))
w, w_old = fem.Function(W), fem.Function(W)
(u, T), (_, T_old), (v, q) = ufl.split(w), ufl.split(w_old), ufl.TestFunctions(W)
dt, h, hot = fem.Constant(strip, 1.0), fem.Constant(strip, 0.0), fem.Constant(strip, ROOM)

brass = ufl.SpatialCoordinate(strip)[1] > THICKNESS / 2
pairs = [(100e9, 200e9), (19e-6, 12e-6), (110, 45), (3.2e6, 3.8e6)]
E, expansion, k, capacity = (ufl.conditional(brass, *pair) for pair in pairs)
strain = ufl.sym(ufl.grad(u)) - expansion * (T - ROOM) * ufl.Identity(2)
stress = E / 0.91 * (0.7 * strain + 0.3 * ufl.tr(strain) * ufl.Identity(2))
heat = capacity * (T - T_old) / dt * q + k * ufl.dot(ufl.grad(T), ufl.grad(q))
F = (ufl.inner(stress, ufl.grad(v)) + heat) * ufl.dx(degree=2)
F += h * (T - ROOM) * q * space.ds("air")


def clamped(part, value):
    """The condition that one component has this value at the clamp."""
    return fem.dirichletbc(value, fem.locate_dofs_topological(part, 1, space.facets["clamp"]), part)


bcs = [clamped(W.sub(0).sub(0), 0.0), clamped(W.sub(0).sub(1), 0.0), clamped(W.sub(1), hot)]
options = {"snes_type": "ksponly", "ksp_type": "preonly", "pc_type": "lu"}
problem = NonlinearProblem(F, w, bcs=bcs, petsc_options_prefix="strip_", petsc_options=options)
physics = wgp.Physics(
    F,
    w,
    bcs=bcs,
    parameters={"h": h},
    boundary={"clamp": (0.0, 0.0, hot), "air": (None, None, ROOM)},
    outputs={"tip": (LENGTH, THICKNESS / 2)},
    previous=w_old,
    step=dt,
)


def solve(data, times, temperatures):
    """Add a run from rest, with the clamp at these temperatures."""
    w.x.array[:] = 0
    w.sub(1).interpolate(lambda x: np.full(x.shape[1], ROOM))
    run = data.trajectory(times[0])
    for t, dt.value, hot.value in zip(times[1:], np.diff(times), temperatures):
        w_old.x.array[:] = w.x.array
        problem.solve()
        run.record(t)


# -

# ## Training, and a run of another kind

# +
data, rng = wgp.Dataset(space, physics=physics), np.random.default_rng(0)
for h.value in (10.0, 40.0, 100.0, 200.0):
    solve(data, np.arange(61.0), np.repeat(rng.uniform(270, 400, 12), 5))
model = wgp.fit(data)

times = np.append(0, np.cumsum(rng.uniform(0.5, 2, 150)))
temperatures = 335 - 42 * np.cos(times[1:] / 12)
test, h.value = wgp.Dataset(space, physics=physics), 70.0
solve(test, times, temperatures)
report = model.validate(test)

boundary = {"clamp": (0, 0, temperatures), "air": (0, 0, ROOM)}
result = model.simulate(times, initial=(0, 0, ROOM), parameters={"h": 70.0}, boundary=boundary)
if comm.rank == 0:
    print(report)
    figure = Figure(layout="constrained")
    bending, heating = figure.subplots(2, sharex=True)
    bending.plot(result.times, 1e3 * result.outputs["tip"][:, 1])
    bending.set(ylabel="the tip's deflection, mm")
    for port in ports:
        heating.plot(result.times, result.flux[port][:, 2], label=port)
    heating.set(xlabel="time, s", ylabel="heat that leaves, W/m")
    heating.legend()
    figure.savefig(output / "bimetal.png")
# -
