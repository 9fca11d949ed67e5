# # Unsteady flow: a cylinder's wake
#
# The channel of the benchmark DFG 2D-2, on a coarse mesh, by BDF2. We record the shedding at four
# Reynolds numbers, and then run for three times as long at another. It all takes two minutes.

# +
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import gmsh
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from dolfinx.io.gmsh import model_to_mesh
from matplotlib.figure import Figure

import dolfinx_whitneygp as wgp

comm, output = MPI.COMM_WORLD, Path("output")
output.mkdir(exist_ok=True)
STEP = 0.01
# -

# ## The form. The velocity that convects is extrapolated, so each step is linear.

# +
gmsh.initialize(interruptible=False)
gmsh.option.setNumber("General.Terminal", 0)
occ = gmsh.model.occ
box, disc = occ.addRectangle(0, 0, 0, 2.2, 0.41), occ.addDisk(0.2, 0.2, 0, 0.05, 0.05)
fluid = occ.cut([(2, box)], [(2, disc)])
occ.synchronize()
gmsh.model.addPhysicalGroup(2, [fluid[0][0][1]], 1)
gmsh.model.mesh.setSizeCallback(
    lambda dim, tag, x, y, z, size: 0.06 * min(1, 4 * np.hypot(x - 0.2, y - 0.2))
)
gmsh.option.setNumber("Mesh.ElementOrder", 2)
gmsh.model.mesh.generate(2)
channel = model_to_mesh(gmsh.model, comm, 0, gdim=2).mesh
gmsh.finalize()

parts = [basix.ufl.element("P", "triangle", 2, shape=(2,)), basix.ufl.element("P", "triangle", 1)]
W = fem.functionspace(channel, basix.ufl.mixed_element(parts))
V, _ = W.sub(0).collapse()
w, old, older = fem.Function(W), fem.Function(V), fem.Function(V)
nu, dt = fem.Constant(channel, 1e-3), fem.Constant(channel, STEP)
(u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
F = ufl.dot((3 * u - 4 * old + older) / (2 * dt) + ufl.grad(u) * (2 * old - older), v)
F += nu * ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)
F *= ufl.dx(degree=5)


def on_cylinder(x):
    """Mask of the points on it."""
    return np.hypot(x[0] - 0.2, x[1] - 0.2) < 0.06


def condition(value, where):
    """On the velocity."""
    facets = mesh.locate_entities_boundary(channel, 1, where)
    return fem.dirichletbc(value, fem.locate_dofs_topological((W.sub(0), V), 1, facets), W.sub(0))


inflow, no_slip = fem.Function(V), fem.Function(V)
inflow.interpolate(lambda x: np.array([6 * x[1] * (0.41 - x[1]) / 0.41**2, 0 * x[1]]))
bcs = [
    condition(inflow, lambda x: np.isclose(x[0], 0)),
    condition(no_slip, lambda x: np.isclose(x[1], 0) | np.isclose(x[1], 0.41) | on_cylinder(x)),
]
options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
problem = LinearProblem(
    *ufl.system(F), u=w, bcs=bcs, petsc_options_prefix="wake_", petsc_options=options
)
space = wgp.FineSpace(channel, ports={"cylinder": wgp.Port(on_cylinder, kind="outflow")})
previous = {old: w.sub(0), older: old}
physics = wgp.Physics(F, w, bcs, parameters={"nu": nu}, previous=previous, step=dt)


def solve(reynolds, times, data=None):
    """Go on from the present state, and add the run to any dataset."""
    nu.value = 0.1 / reynolds
    run = None if data is None else data.trajectory(times[0])
    for t in times[1:]:
        problem.solve()
        if run is not None:
            run.record(t)
        older.x.array[:] = old.x.array
        old.interpolate(w.sub(0))


# -

# ## Training, and a run at Re 100 from the solver's last state

# +
solve(80, STEP * np.arange(500))
data = wgp.Dataset(space, physics=physics)
for reynolds in (80, 92, 108, 120):
    solve(reynolds, STEP * np.arange(251), data)
model = wgp.fit(data)

times = STEP * np.arange(751)
result = model.simulate(times, history=[old, older], parameters={"nu": 0.1 / 100})
test = wgp.Dataset(space, physics=physics)
solve(100, times, test)
report = model.validate(test)

wgp.plot({"the model's cross-flow": result.solution(-1)[1]}, output / "wake.png")
if comm.rank == 0:
    print(report)
    figure = Figure(figsize=(9, 5), layout="constrained")
    for index, axes in enumerate(figure.subplots(2, sharex=True)):
        low, high = (20 * end[:, index] for end in result.interval("cylinder"))
        axes.fill_between(result.times, low, high, alpha=0.25, label="95% band")
        axes.plot(result.times, 20 * result.flux["cylinder"][:, index], label="model")
        axes.plot(result.times, 20 * report.true[:, 0, index], "k:", label="solver")
        axes.set(ylabel=f"{['drag', 'lift'][index]} coefficient")
    axes.set(xlabel="time, s")
    axes.legend(loc="lower left")
    figure.savefig(output / "wake_forces.png")
# -
