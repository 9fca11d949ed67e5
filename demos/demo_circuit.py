# # Many queries: an inverse problem, and Monte Carlo
#
# A wind carries a pollutant across a square room, from a vent and a leak to the walls. The
# compiled circuit needs no mesh. We recover the wind's angle from the port fluxes, then push
# 100,000 random inputs through it.

# +
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from matplotlib.figure import Figure
from scipy.optimize import least_squares
from scipy.stats import qmc

import dolfinx_whitneygp as wgp

comm, output = MPI.COMM_WORLD, Path("output")
output.mkdir(exist_ok=True)
# -

# ## The solver
#
# The flux is `-0.1 grad u + β u`, with `β = (cos θ, sin θ)`. Nothing passes outside the ports.

# +
room = mesh.create_unit_square(comm, 24, 24)
ports = {
    "vent": lambda x: np.isclose(x[1], 1) & (abs(x[0] - 0.5) < 0.26),
    "leak": lambda x: np.isclose(x[1], 0) & (abs(x[0] - 0.375) < 0.13),
    "walls": lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1),
}
space = wgp.FineSpace(room, ports=ports)

V = fem.functionspace(room, ("Lagrange", 2))
u, v, wind = fem.Function(V), ufl.TestFunction(V), fem.Constant(room, np.zeros(2))
F = ufl.dot(0.1 * ufl.grad(u) - wind * u, ufl.grad(v)) * ufl.dx
values = {port: fem.Constant(room, 0.0) for port in ports}
bcs = [fem.dirichletbc(values[k], fem.locate_dofs_geometrical(V, ports[k]), V) for k in ports]
options = {"snes_type": "ksponly", "pc_type": "lu", "ksp_error_if_not_converged": True}
problem = NonlinearProblem(F, u, bcs=bcs, petsc_options_prefix="room_", petsc_options=options)


def inputs(theta, leak):
    """The arguments of `add` and `predict`, for numbers or arrays."""
    return {"parameters": {"theta": theta}, "boundary": {"vent": 1, "leak": leak, "walls": 0}}


def solve(parameters, boundary):
    """Solve for `u`, and return each port's outward flux."""
    wind.value = np.cos(parameters["theta"]), np.sin(parameters["theta"])
    for port, value in values.items():
        value.value = boundary[port]
    problem.solve()
    return wgp.port_fluxes(space, F)


data = wgp.Dataset(space, periodic={"theta": 2 * np.pi})
for row in qmc.Sobol(2, rng=0).random(64) * [2 * np.pi, 1]:
    flux = solve(**inputs(*row))
    data.add(u, flux, **inputs(*row))
circuit = wgp.fit(data).compile()
# -

# ## The inverse problem
#
# The three fluxes sum to zero, so one measurement holds two numbers, and two winds may give the
# same. We measure at two known values of the leak. A scan finds the basin, and SciPy the minimum.

# +
angle, leaks = 2.345, np.array([0.2, 0.9])
measured = np.transpose([list(solve(**inputs(angle, leak)).values()) for leak in leaks]).ravel()


def misfit(theta):
    """Predicted less measured fluxes."""
    return np.concatenate(list(circuit.predict(**inputs(theta, leaks)).flux.values())) - measured


def slopes(theta):
    """The misfit's derivative by the angle."""
    jacobian = circuit.predict(**inputs(theta, leaks)).jacobian
    return np.concatenate([row["theta"] for row in jacobian.values()])[:, None]


scan = np.linspace(0, 2 * np.pi, 73)
misfits = [np.linalg.norm(misfit(theta)) for theta in scan]
found = least_squares(misfit, scan[np.argmin(misfits)], slopes, gtol=1e-14).x[0]
# -

# ## Monte Carlo

# +
rng = np.random.default_rng(0)
start = time.perf_counter()
draws = circuit.predict(**inputs(rng.vonmises(1.0, 4.0, 100_000), rng.beta(4, 4, 100_000)))
seconds, leak = time.perf_counter() - start, draws.flux["leak"]

if comm.rank == 0:
    print(f"True angle {angle}, recovered with an error of {abs(found - angle):.1e}")
    print(f"100,000 queries in {seconds:.1f} s: the leak is {leak.mean():.4f} ± {leak.std():.4f}")
    print(f"The surrogate's own standard deviation is at most {draws.std['leak'].max():.0e}")
    figure = Figure(figsize=(8, 3.3), layout="constrained")
    axes = figure.subplots(1, 2)
    axes[0].plot(scan, misfits)
    axes[0].axvline(found, color="k", ls="--")
    axes[0].set(title="Misfit, and the angle found", xlabel="θ")
    axes[1].hist(leak, 100, density=True)
    axes[1].set(title="Flux through the leak", xlabel="outward flux")
    figure.savefig(output / "circuit.png")
# -
