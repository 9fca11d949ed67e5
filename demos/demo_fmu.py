# # A chip's thermal model in a system simulation
#
# A die with two cores and a cache lies on a copper spreader. The surrogate becomes an FMU, and FMPy
# steps it in a loop with a governor that throttles each core as it gets hot. Then the solver
# repeats the powers that the governor chose.
#
# This needs FMPy and a C compiler.

# +
import shutil
from pathlib import Path

from mpi4py import MPI

import fmpy
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from matplotlib.figure import Figure

import dolfinx_whitneygp as wgp

comm, output = MPI.COMM_WORLD, Path("output")
output.mkdir(exist_ok=True)

SIDE, DIE, HEIGHT, AMBIENT, STEP = 12e-3, 0.5e-3, 2e-3, 318.15, 0.02  # in SI units
# -

# ## The form: backward Euler, with a heat sink of 1 K/W on top

# +
chip = mesh.create_box(comm, [(0, 0, 0), (SIDE, SIDE, HEIGHT)], (8, 8, 4), mesh.CellType.hexahedron)
space = wgp.FineSpace(chip, ports={"sink": lambda x: np.isclose(x[2], HEIGHT)})

x, y, z = space.centroids.T
plan = {"core0": (x < 3e-3) & (y > 6e-3), "core1": (x > 9e-3) & (y > 6e-3), "cache": y < 6e-3}
tags = np.select([inside & (z < DIE) for inside in plan.values()], range(3), 3).astype(np.int32)
cells = mesh.meshtags(chip, 3, np.arange(len(tags), dtype=np.int32), tags)
dx = ufl.dx(chip, subdomain_data=cells, degree=2)
volumes = [comm.allreduce(space.volumes[tags == i].sum()) for i in range(3)]

V = fem.functionspace(chip, ("Lagrange", 1))
T, T_old, trial, v = fem.Function(V), fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
dt, power = fem.Constant(chip, STEP), {name: fem.Constant(chip, 0.0) for name in plan}
in_die = ufl.SpatialCoordinate(chip)[2] < DIE
k, capacity = ufl.conditional(in_die, 130.0, 400.0), ufl.conditional(in_die, 1.63e6, 3.55e6)
a = (capacity * trial / dt * v + k * ufl.dot(ufl.grad(trial), ufl.grad(v))) * dx
a += trial / SIDE**2 * v * space.ds("sink")
L = capacity * T_old / dt * v * dx + AMBIENT / SIDE**2 * v * space.ds("sink")
L += sum(power[name] / volumes[i] * v * dx(i) for i, name in enumerate(plan))
means = {f"T_{name}": T / volumes[i] * dx(i) for i, name in enumerate(plan)}

options = {"ksp_type": "preonly", "pc_type": "lu"}
solver = LinearProblem(a, L, u=T, petsc_options_prefix="chip_", petsc_options=options)


def march(watts):
    """Step from T through rows of the blocks' powers. Yields the times."""
    for step, row in enumerate(watts, 1):
        for constant, value in zip(power.values(), row):
            constant.value = value
        T_old.x.array[:] = T.x.array
        solver.solve()
        yield step * STEP


# -

# ## Train on powers that jump at random, and export

# +
physics = wgp.Physics(
    a == L, T, parameters=power, boundary={"sink": AMBIENT}, outputs=means, previous=T_old, step=dt
)
data, rng = wgp.Dataset(space, physics=physics), np.random.default_rng(0)
for _ in range(3):
    T.x.array[:] = AMBIENT
    run = data.trajectory(0.0)
    for t in march(rng.uniform(0, 30, (12, 3)).repeat(5, axis=0)):
        run.record(t)

circuit = wgp.fit(data).compile()
if comm.rank == 0:
    circuit.export(output / "chip.fmu")
# -

# ## The FMU in a loop with a governor. From here on, nothing of the package is used

# +
times = STEP * np.arange(1, 201)
demand = np.column_stack([25 + 0 * times, 3 + 22 * (np.sin(4 * times) < 0), 8 + 0 * times])
watts, predicted = demand.copy(), np.zeros((len(times), 3))

if comm.rank == 0:
    description = fmpy.read_model_description(output / "chip.fmu")
    reference = {variable.name: variable.valueReference for variable in description.modelVariables}
    inputs, sensors = [reference[k] for k in plan], [reference[f"output_{k}"] for k in means]
    folder = fmpy.extract(output / "chip.fmu")
    unit = fmpy.instantiate_fmu(folder, description)
    unit.setBoolean([reference["steady_start"]], [False])
    unit.setReal([reference["initial_level"]], [AMBIENT])
    unit.setupExperiment(startTime=0.0)
    unit.enterInitializationMode()
    unit.exitInitializationMode()
    for step, t in enumerate(times):
        cores = np.array(unit.getReal(sensors[:2]))
        watts[step, :2] *= np.clip((365 - cores) / 10, 0.2, 1)
        unit.setReal(inputs, watts[step])
        unit.doStep(t - STEP, STEP)
        predicted[step] = unit.getReal(sensors)
    (outside,) = unit.getBoolean([reference["outside"]])
    unit.terminate()
    unit.freeInstance()
    shutil.rmtree(folder)
watts = comm.bcast(watts)
# -

# ## Beside the solver

# +
T.x.array[:] = AMBIENT
functionals = fem.form(list(means.values()))
true = comm.allreduce(
    np.array([[fem.assemble_scalar(f) for f in functionals] for _ in march(watts)])
)

if comm.rank == 0:
    error = np.abs(predicted - true).max() / (true.max() - AMBIENT)
    print(f"Worst block's error, over the peak rise of {true.max() - AMBIENT:.1f} K: {error:.1e}")
    print(f"Outside training: {bool(outside)}")
    figure = Figure(figsize=(7, 5), layout="constrained")
    upper, lower = figure.subplots(2, sharex=True)
    upper.plot(times, predicted, label=list(plan))
    upper.plot(times, true, "k:")
    upper.set(ylabel="temperature (K)", title="The FMU in FMPy; the solver is dotted")
    upper.legend()
    lower.plot(times, watts)
    lower.set(xlabel="time (s)", ylabel="governed power (W)")
    figure.savefig(output / "fmu.png")
# -
