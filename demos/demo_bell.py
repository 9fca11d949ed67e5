# # Advection and diffusion in a cracked bell
#
# The flux is `F = -k grad u + β u`, with `div F = 0`. The angle of the wind β is a parameter, and
# the crack's value varies. We solve 64 times, fit a surrogate with the default options, and test
# it on fresh inputs, then on crack values it never saw.
#
# The boundary value jumps where the crack meets the body, so the crack's flux grows without limit
# as the mesh is refined. The surrogate learns the flux of this mesh.

# +
from pathlib import Path

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from matplotlib.figure import Figure
from scipy.stats import qmc

import dolfinx_whitneygp as wgp

comm, output = MPI.COMM_WORLD, Path("output")
output.mkdir(exist_ok=True)
# -

# ## The mesh
#
# Its boundary is in three named groups, which become the ports.

# +
FLANK = [(0.5, 0), (0.5, 0.04), (0.42, 0.13), (0.33, 0.3), (0.285, 0.52), (0.26, 0.7)]
FLANK += [(0.19, 0.79), (0.07, 0.82)]
HANDLE = [(0.07, 0.89), (0.17, 0.91), (0.17, 0.98), (0.07, 1.0)]
CRACK = [(0.044, 0), (0.076, 0.11), (0.033, 0.22), (0.071, 0.33), (0.055, 0.44)]
CRACK += [(0.089, 0.33), (0.057, 0.22), (0.104, 0.11), (0.076, 0)]


def points(coordinates, side=1):
    """Gmsh's points, mirrored if ``side`` is -1."""
    return [gmsh.model.geo.addPoint(side * x, y, 0, meshSize=0.0182) for x, y in coordinates]


def lines(tags):
    """Gmsh's lines through these points."""
    return [gmsh.model.geo.addLine(a, b) for a, b in zip(tags, tags[1:])]


if comm.rank == 0:
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    geo = gmsh.model.geo
    right, left, slit = points(FLANK), points(FLANK, -1)[::-1], points(CRACK)
    flanks = [geo.addSpline(right[1:]), geo.addSpline(left[:-1])]
    curves = {
        "handle": lines([right[-1], *points(HANDLE), *points(HANDLE, -1)[::-1], left[0]]),
        "crack": lines(slit),
        "body": [*lines([slit[-1], *right[:2]]), *flanks, *lines([*left[-2:], slit[0]])],
    }
    surface = geo.addPlaneSurface(geo.addCurveLoops(sum(curves.values(), [])))
    geo.synchronize()
    gmsh.model.addPhysicalGroup(2, [surface], name="bell")
    for name, tags in curves.items():
        gmsh.model.addPhysicalGroup(1, tags, name=name)
    gmsh.model.mesh.generate(2)
    gmsh.write(str(output / "bell.msh"))
    gmsh.finalize()

bell = wgp.read_mesh(output / "bell.msh", comm)
space = wgp.FineSpace(bell.mesh, bell.facet_tags, ports=["handle", "crack", "body"])
# -

# ## The solver
#
# A mixed method, on the RT0 and DG0 spaces that `space` holds.

# +
k, wind = fem.Constant(bell.mesh, 0.1), fem.Constant(bell.mesh, np.zeros(2))
values = {port: fem.Constant(bell.mesh, 0.0) for port in space.ports}

W = ufl.MixedFunctionSpace(space.V, space.Q)
(F, w), (tau, v), n = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.FacetNormal(bell.mesh)
a = (ufl.dot(F - wind * w, tau) / k - w * ufl.div(tau) - ufl.div(F) * v) * ufl.dx
L = -fem.Constant(bell.mesh, 0.0) * v * ufl.dx
for port, value in values.items():
    L -= value * ufl.dot(tau, n) * space.ds(port)

flux, u = fem.Function(space.V), fem.Function(space.Q)
options = {
    "ksp_type": "preonly",
    "ksp_error_if_not_converged": True,
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 100,  # room for the pivots of a saddle point
    "mat_mumps_icntl_10": -1,  # one step of iterative refinement
}
problem = LinearProblem(
    ufl.extract_blocks(a),
    ufl.extract_blocks(L),
    u=[flux, u],
    kind="mpi",
    petsc_options_prefix="bell_",
    petsc_options=options,
)


def inputs(theta, crack):
    """The arguments of `add` and `predict`."""
    return {"parameters": {"theta": theta}, "boundary": {"handle": 1, "crack": crack, "body": 0}}


def solve(parameters, boundary):
    """Solve for `u` and `flux`."""
    wind.value = np.cos(parameters["theta"]), np.sin(parameters["theta"])
    for port, value in values.items():
        value.value = boundary[port]
    problem.solve()


def dataset(rows):
    """The solves at rows of (angle, the crack's value)."""
    data = wgp.Dataset(space, periodic={"theta": 2 * np.pi})
    for row in rows:
        solve(**inputs(*row))
        data.add(u, flux, **inputs(*row))
    return data


# -

# ## Training, and errors on solves that it did not see

# +
wgp.fit(dataset(qmc.Sobol(2, rng=0).random(64) * [2 * np.pi, 1])).save(output / "bell.wgp")
model = wgp.load(output / "bell.wgp", space)

rng = np.random.default_rng(1)
report = model.validate(dataset(rng.uniform([0, 0], [2 * np.pi, 1], (64, 2))))
far_report = model.validate(dataset(rng.uniform([0, 2], [2 * np.pi, 5], (64, 2))))
report.plot(output / "bell_report.png")
if comm.rank == 0:
    print(f"Crack value in [0, 1], as in training\n{report}\n")
    print(f"Crack value in [2, 5]\n{far_report}")
# -

# ## Pictures

# +
solve(**inputs(1.0, 0.7))
p = model.predict(**inputs(1.0, 0.7))
p.write(output / "bell.xdmf")
fields = {"Solve": u, "Prediction": p.u, "Error": p.u - u, "Predicted deviation": p.u_std}
wgp.plot(fields, output / "bell.png")

partitions = {
    f"Partition {index} at θ = {turn}π": partition
    for turn in (0.45, 1.05)
    for index, partition in enumerate(model.partitions(**inputs(turn * np.pi, 0.7)))
}
wgp.plot(partitions, output / "bell_partitions.png")

angles = np.linspace(0, 2 * np.pi, 40)
sweep = model.validate(dataset([(angle, 0.7) for angle in angles]))
if comm.rank == 0:
    true, predicted, (low, high) = sweep.true[:, 1], sweep.predicted[:, 1], sweep.intervals[:, 1].T
    figure = Figure(figsize=(12, 3.3), layout="constrained")
    axes = figure.subplots(1, 3)
    axes[0].plot(angles, predicted, label="predicted")
    axes[0].plot(angles, true, "k.", label="solves")
    axes[0].set(title="Flux through the crack", xlabel="θ")
    axes[1].semilogy(angles, (high - low) / 2, label="half-width of the 95% band")
    axes[1].semilogy(angles, abs(predicted - true), "k.", label="error")
    axes[1].set(title="Its error and its band", xlabel="θ")
    for stage, losses in model.history.items():
        axes[2].plot(losses - losses.min(), ".-", label=stage)
    axes[2].set(title="Loss above its final value", xlabel="step", yscale="symlog", ylim=0)
    for place in axes:
        place.legend()
    figure.savefig(output / "bell_flux.png")
# -
