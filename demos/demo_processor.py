# # A processor's thermal model
#
# A die on its interface, spreader and sink, in SI units. The inputs are each block's power and the
# sink's resistance. The model is trained on powers that jump at random, and then follows a power
# trace that it never saw.
#
#     python demo_processor.py [FLOORPLAN TRACE [CELLS]]
#
# The files are in HotSpot's formats: a line of name, width, height, left and bottom for each
# block; and a line of names, then one of watts for each 0.01 s. CELLS is how many cells span the
# die, at least. Without arguments it runs a small chip of its own.

# +
import sys
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from matplotlib.figure import Figure

import dolfinx_whitneygp as wgp

comm, output = MPI.COMM_WORLD, Path("output")
output.mkdir(exist_ok=True)

if len(sys.argv) > 2:
    lines = [line.split() for line in Path(sys.argv[1]).read_text().splitlines()]
    blocks = {w[0]: np.array(w[1:5], float) for w in lines if w and not w[0].startswith("#")}
    names = Path(sys.argv[2]).read_text().split("\n", 1)[0].split()
    trace = dict(zip(names, np.loadtxt(sys.argv[2], skiprows=1).T))
else:
    plan = {"cache": (16, 8, 0, 0), "core0": (6, 8, 0, 8), "bus": (4, 8, 6, 8)}
    blocks = {name: np.array(mm) / 1e3 for name, mm in (plan | {"core1": (6, 8, 10, 8)}).items()}
    phase = np.arange(250) / 12
    trace = {"cache": 4 + np.sin(phase / 3), "core0": 9 + 7 * np.sin(phase), "bus": phase / 10}
    trace["core1"] = 14.0 * (np.sin(phase / 2) > 0)
across = int(sys.argv[3]) if len(sys.argv) > 3 else 4
# -

# ## The mesh: a grid whose lines follow the blocks and the layers

# +
corners = np.array([[b[2:], b[2:] + b[:2]] for b in blocks.values()])
corners -= (corners.min((0, 1)) + corners.max((0, 1))) / 2
die = corners.max((0, 1))
# Half-sides, thickness, conductivity, heat capacity and the number of cells through each layer.
layers = [
    (die, 0.15e-3, 130, 1.6303e6, 1 + across // 16),
    (die, 0.02e-3, 4, 4.0e6, 1),
    ([15e-3] * 2, 1e-3, 400, 3.55e6, 1 + across // 12),
    ([30e-3] * 2, 6.9e-3, 400, 3.55e6, 2 + across // 12),
]
AMBIENT, AREA = 318.15, 60e-3**2


def ticks(ends, counts):
    """Points that cut the stretches between the ends into equal parts."""
    parts = [np.linspace(a, b, int(n) + 1)[1:] for a, b, n in zip(ends, ends[1:], counts)]
    return np.concatenate([ends[:1], *parts])


axes = []
for i in range(2):
    ends = np.unique(np.append(corners[..., i], [-30e-3, -15e-3, 15e-3, 30e-3]).round(6))
    size = 2 * die[i] / across * np.where(np.abs(ends[1:] + ends[:-1]) < 2 * die[i], 1, 4)
    axes.append(ticks(ends, np.ceil(np.diff(ends) / size - 1e-6)))
levels = np.cumsum([0, *(layer[1] for layer in layers)])
axes.append(ticks(levels, [layer[4] for layer in layers]))

counts = [len(axis) - 1 for axis in axes]
grid = mesh.create_box(comm, [(0, 0, 0), counts], counts, mesh.CellType.hexahedron)
for i, axis in enumerate(axes):
    grid.geometry.x[:, i] = axis[grid.geometry.x[:, i].round().astype(int)]
cells = np.arange(grid.topology.index_map(3).size_local, dtype=np.int32)
centres = mesh.compute_midpoints(grid, 3, cells)
sides = np.array([layer[0] for layer in layers])[np.digitize(centres[:, 2], levels) - 1]
chip = mesh.create_submesh(grid, 3, cells[(np.abs(centres[:, :2]) < sides).all(1)])[0]
space = wgp.FineSpace(chip, ports={"sink": lambda x: np.isclose(x[2], levels[-1])})
# -

# ## The form: backward Euler

# +
k, capacity, centres = fem.Function(space.Q), fem.Function(space.Q), space.centroids
for function, column in ((k, 2), (capacity, 3)):
    values = np.array([layer[column] for layer in layers], float)
    function.interpolate(lambda x, values=values: values[np.digitize(x[2], levels) - 1])
tags = np.full(len(centres), -1, dtype=np.int32)
for i, (low, high) in enumerate(corners):
    tags[
        ((low < centres[:, :2]) & (centres[:, :2] < high)).all(1) & (centres[:, 2] < levels[1])
    ] = i
heated = np.flatnonzero(tags >= 0).astype(np.int32)
dx = ufl.dx(chip, subdomain_data=mesh.meshtags(chip, 3, heated, tags[heated]), degree=2)
volumes = [comm.allreduce(space.volumes[tags == i].sum()) for i in range(len(blocks))]

V = fem.functionspace(chip, ("Lagrange", 1))
T, T_old, trial, v = fem.Function(V), fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
dt, resistance = fem.Constant(chip, 0.01), fem.Constant(chip, 0.1)
power = {name: fem.Constant(chip, 0.0) for name in blocks}
body, cooled = ufl.dx(chip, degree=2), space.ds("sink")
a = (capacity * trial / dt * v + k * ufl.dot(ufl.grad(trial), ufl.grad(v))) * body
a += trial / (resistance * AREA) * v * cooled
L = capacity * T_old / dt * v * body + AMBIENT / (resistance * AREA) * v * cooled
L += sum(power[name] / volumes[i] * v * dx(i) for i, name in enumerate(blocks))
means = {f"T_{name}": T / volumes[i] * dx(i) for i, name in enumerate(blocks)}

physics = wgp.Physics(
    a == L,
    T,
    parameters=power | {"resistance": resistance},
    boundary={"sink": AMBIENT},
    outputs=means,
    previous=T_old,
    step=dt,
)
bilinear, linear = fem.form(a), fem.form(L)


def march(watts):
    """Step from T through rows of the blocks' powers, with one factorisation. Yields the times."""
    A, b, solver = petsc.assemble_matrix(bilinear), T.x.petsc_vec.copy(), PETSc.KSP().create(comm)
    A.assemble()
    solver.setOperators(A)
    solver.setType("preonly")
    solver.getPC().setType("cholesky")
    solver.getPC().setFactorSolverType("mumps")
    for step, row in enumerate(watts, 1):
        for constant, value in zip(power.values(), row):
            constant.value = value
        T_old.x.array[:] = T.x.array
        with b.localForm() as local:
            local.set(0)
        petsc.assemble_vector(b, linear)
        b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        solver.solve(b, T.x.petsc_vec)
        T.x.scatter_forward()
        yield step * float(dt)
    for item in (solver, A, b):
        item.destroy()


# -

# ## Training: three runs at the trace's step, and a slow one that warms the sink

# +
data, rng = wgp.Dataset(space, physics=physics), np.random.default_rng(0)
for dt.value, resistance.value in [(0.01, 0.05), (0.01, 0.1), (0.01, 0.2), (0.5, 0.15)]:
    holds = rng.random((80, len(blocks))) < 0.3  # each block jumps at three steps in ten
    watts = np.take_along_axis(rng.uniform(0, 5, (81, len(blocks))), holds.cumsum(0), 0)
    T.x.array[:] = AMBIENT
    run = data.trajectory(0.0)
    for t in march(watts):
        run.record(t)
model = wgp.fit(data)
# -

# ## The trace, beside the solver

# +
dt.value, resistance.value = 0.01, 0.08
watts = np.column_stack([trace[name] for name in blocks])
times = 0.01 * np.arange(len(watts) + 1)
inputs = {"parameters": trace | {"resistance": 0.08}, "boundary": {"sink": AMBIENT}}
result = model.simulate(times, initial=AMBIENT, **inputs)

T.x.array[:] = AMBIENT
functionals = fem.form(list(means.values()))
true = np.array([[fem.assemble_scalar(f) for f in functionals] for _ in march(watts)])
true = comm.allreduce(true)
predicted = np.column_stack([result.outputs[name] for name in means])
error = np.abs(predicted - true).max() / (true.max() - AMBIENT)

if comm.rank == 0:
    size = chip.topology.index_map(3).size_global
    print(f"{size:,} cells, {model.info['partitions']} states")
    print(f"Worst block's error, over the peak rise of {true.max() - AMBIENT:.1f} K: {error:.1e}")
    model.compile().save(output / "processor.wgp")
    figure = Figure(layout="constrained")
    panel = figure.add_subplot(xlabel="time, s", ylabel="K", title="The solver's are dotted")
    for i in np.argsort(-true.max(0))[:4]:
        panel.plot(result.times, predicted[:, i], label=list(blocks)[i])
        panel.plot(result.times, true[:, i], "k:")
    panel.legend()
    figure.savefig(output / "processor.png")
# -
