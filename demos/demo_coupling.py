# # A surrogate in place of a component
#
# Two blocks are joined by a forked bar of conductivity `1 + u²`. We train on the bar alone, solve
# the blocks with the surrogate between them, and compare with a solve of the whole.

# +
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from scipy.stats import qmc

import dolfinx_whitneygp as wgp

comm, output = MPI.COMM_WORLD, Path("output")
output.mkdir(exist_ok=True)
# -

# ## The parts, cut from one grid

# +
BLOCKS = [(0, 1, 0, 1), (2, 3, 0, 1)]  # each is (x0, x1, y0, y1)
BAR = [(1, 1.7, 0.35, 0.65), (1.5, 1.7, 0.1, 0.9), (1.5, 2, 0.1, 0.3), (1.5, 2, 0.7, 0.9)]
JOINTS = {"in": (1, 1, 0.35, 0.65), "low": (2, 2, 0.1, 0.3), "high": (2, 2, 0.7, 0.9)}
NEWTON = {"pc_type": "lu", "snes_rtol": 1e-13, "snes_error_if_not_converged": True}
grid = mesh.create_rectangle(comm, [(0, 0), (3, 1)], (60, 20))


def within(*boxes):
    """A marker of the points in any of these closed boxes."""
    x0, x1, y0, y1 = (np.array(boxes) + [-1e-9, 1e-9, -1e-9, 1e-9]).T[..., None]
    return lambda x: ((x0 < x[0]) & (x[0] < x1) & (y0 < x[1]) & (x[1] < y1)).any(axis=0)


def unknown(boxes):
    """A P2 Function on the cells in these boxes."""
    cells = np.arange(grid.topology.index_map(2).size_local, dtype=np.int32)
    inside = within(*boxes)(mesh.compute_midpoints(grid, 2, cells).T)
    part = mesh.create_submesh(grid, 2, cells[inside])[0]
    return fem.Function(fem.functionspace(part, ("Lagrange", 2)))


def fixed(u, box, value):
    """The condition that ``u`` has this value in the box."""
    V = u.function_space
    return fem.dirichletbc(value, fem.locate_dofs_geometrical(V, within(box)), V)


def indicator(u, boxes):
    """1 in the cells of ``u``'s mesh that lie in the boxes, and 0 in the others."""
    function = fem.Function(fem.functionspace(u.function_space.mesh, ("DG", 0)))
    function.interpolate(within(*boxes))
    return function


def conduction(k, u, v):
    """The weak form of `-div(k grad u)`."""
    return k * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx


def plate(u):
    """Residual and conditions: hot on the left, cold at the lower right, heated above that."""
    v, in_bar = ufl.TestFunction(u.function_space), indicator(u, BAR)
    F = conduction(in_bar * (1 + u**2) + (1 - in_bar) * 10, u, v)
    F -= 20 * indicator(u, [(2.5, 3, 0.7, 1)]) * v * ufl.dx
    return F, [fixed(u, (0, 0, 0, 1), 2.0), fixed(u, (3, 3, 0, 0.5), 0.0)]


# -

# ## Training on the bar alone

# +
bar = unknown(BAR)
ports = {name: within(box) for name, box in JOINTS.items()}
space = wgp.FineSpace(bar.function_space.mesh, ports=ports)
values = {name: fem.Constant(space.mesh, 0.0) for name in JOINTS}
F = conduction(1 + bar**2, bar, ufl.TestFunction(bar.function_space))
bcs = [fixed(bar, JOINTS[name], value) for name, value in values.items()]
bar_problem = NonlinearProblem(F, bar, bcs=bcs, petsc_options_prefix="bar_", petsc_options=NEWTON)

data = wgp.Dataset(space)
for row in qmc.scale(qmc.Sobol(3, rng=0).random(64)[:48], [1, -0.1, -0.1], [2.2, 0.8, 0.8]):
    for constant, value in zip(values.values(), row):
        constant.value = value
    bar_problem.solve()
    data.add(bar, wgp.port_fluxes(space, F), boundary=values)
model = wgp.fit(data)
# -

# ## The blocks, with the surrogate between them
#
# The host is an ordinary residual form. `interface` maps the surrogate's ports to its measures.

# +
blocks = unknown(BLOCKS)
F, bcs = plate(blocks)
host = wgp.FineSpace(blocks.function_space.mesh, ports=ports)
interface = {name: host.ds(name) for name in JOINTS}
with wgp.CoupledProblem(F, blocks, model, interface, bcs=bcs) as problem:
    result = problem.solve()
# -

# ## The whole, for comparison
#
# The bar's flux through a joint is its own residual, tested with a function that is 1 there.

# +
whole = unknown(BLOCKS + BAR)
F, bcs = plate(whole)
NonlinearProblem(F, whole, bcs=bcs, petsc_options_prefix="whole_", petsc_options=NEWTON).solve()
test, fluxes = fem.Function(whole.function_space), {}
outflow = fem.form(-conduction(indicator(whole, BAR) * (1 + whole**2), whole, test))
for name, marker in ports.items():
    test.interpolate(marker)
    fluxes[name] = comm.allreduce(fem.assemble_scalar(outflow))

inner = model.predict(boundary=result.boundary).u
wgp.plot({"Whole": whole, "Host and surrogate": [blocks, inner]}, output / "coupling.png")
if comm.rank == 0:
    print(f"{result.iterations} Newton steps")
    for port, flux in result.prediction.flux.items():
        value = f"{result.boundary[port]:.6f} ± {result.std[port]:.0e}"
        print(f"{port:>4}: value {value}, flux {flux:+.5f}, in the whole {fluxes[port]:+.5f}")
# -
