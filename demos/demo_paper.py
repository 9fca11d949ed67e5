# # The paper's four examples, by the paper's method
#
# `fit(data, method="paper")` trains the transformer's partitions and a Gaussian process on the
# edges of their graph. For each example this draws the fields, the learnt partitions, the flux with
# the theorem's bound, and the coarse graph. The other demos fit the same problems with the
# defaults, which is faster and more accurate.
#
# The diode needs the `tcad` extra, and `drift_diffusion.py` beside this script.

# +
import argparse
import warnings
from pathlib import Path

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from matplotlib.figure import Figure
from scipy.stats import qmc

import dolfinx_whitneygp as wgp
from drift_diffusion import MICROMETRE, Device

parser = argparse.ArgumentParser(argument_default=argparse.SUPPRESS)
parser.add_argument("--kernel", choices=["independent", "shared"])
parser.add_argument("--steps", type=int)
parser.add_argument("--bilevel-steps", type=int)
options = vars(parser.parse_args())

comm, output = MPI.COMM_WORLD, Path("output")
output.mkdir(exist_ok=True)
rng = np.random.default_rng(1)
models, reports, sweeps, bounded = {}, {}, {}, {}


def dataset(space, solve, rows, **settings):
    """``solve`` turns a row into a field, a flux and the inputs."""
    data = wgp.Dataset(space, **settings)
    for row in rows:
        u, flux, inputs = solve(row)
        data.add(u, flux, **inputs)
    return data


def study(name, space, solve, training, fresh, **settings):
    """Fit, measure on fresh inputs, and draw the errors and the coarse graph."""
    data = dataset(space, solve, training, **settings)
    model = models[name] = wgp.fit(data, method="paper", **options)
    report = reports[name] = model.validate(dataset(space, solve, fresh, **settings))
    report.plot(output / f"paper_{name}_graph.png")
    if comm.rank == 0:
        print(f"\n{name}: {model.info}\n{report}")
    return model


def sweep(name, solve, port, rows):
    """The true flux of a port along these rows, the predicted one, and the theorem's two bounds."""
    table = []
    for row in rows:
        _, flux, inputs = solve(row)
        with warnings.catch_warnings(action="ignore", category=wgp.ExtrapolationWarning):
            p = models[name].predict(**inputs)
        table.append([flux[port], p.flux[port], p.bound[port], p.bound_diagonal[port]])
    true, predicted, bound, _ = sweeps[name] = np.transpose(table)
    bounded[name] = np.mean(abs(predicted - true) <= bound)
    if comm.rank == 0:
        print(f"Share of the sweep's errors within the bound: {bounded[name]:.0%}")


def draw_curves(name, solve, symbol, values):
    """In 1D: the solves beside the predictions, and the partitions at each value."""
    fields, partitions = [], {}
    for value in values:
        u, _, inputs = solve(value)
        fields += [u, models[name].predict(**inputs).u]
        partitions[f"Partitions at {symbol} = {value}"] = models[name].partitions(**inputs)
    panels = {"Solves, and predictions (dashed)": fields} | partitions
    wgp.plot(panels, output / f"paper_{name}.png")


# -

# ## Two problems on an interval
#
# Their exact solutions stand in for a solver. The left value α is trained in [1, 3]. Poisson's
# equation has a unit source. The other has the conductivity `1 + max(u - 1.5, 0)²`, and the source
# that makes α (1 - x) its solution.

# +
ends = [lambda x: np.isclose(x[0], 0), lambda x: np.isclose(x[0], 1)]
line = wgp.FineSpace(mesh.create_unit_interval(comm, 100), ports=dict(zip(["left", "right"], ends)))
centres = line.Q.tabulate_dof_coordinates()[:, 0]


def mean_slope(primitive):
    """The exact cell averages of a function's derivative."""
    mean = fem.Function(line.Q)
    mean.x.array[:] = (primitive(centres + 0.005) - primitive(centres - 0.005)) / 0.01
    return mean


def poisson(alpha):
    """The field, the outward fluxes and the inputs."""
    slope = 0.5 - alpha
    u = mean_slope(lambda x: alpha * x + slope * x**2 / 2 - x**3 / 6)
    inputs = {"boundary": {"left": alpha, "right": 0}, "source": 1.0}
    return u, {"left": slope, "right": 1 - slope}, inputs


def kink(alpha):
    """The field, the outward fluxes and the inputs."""

    def flux(x):
        return alpha * (1 + np.maximum(alpha * (1 - x) - 1.5, 0) ** 2)

    u = mean_slope(lambda x: alpha * (x - x**2 / 2))
    inputs = {"boundary": {"left": alpha, "right": 0}, "source": mean_slope(flux)}
    return u, {"left": -flux(0.0), "right": flux(1.0)}, inputs


alphas, fresh = np.linspace(0.5, 3.5, 61), rng.uniform(1, 3, 64)
for solve, count in ((poisson, 16), (kink, 32)):
    study(solve.__name__, line, solve, np.linspace(1, 3, count), fresh)
    sweep(solve.__name__, solve, "left", alphas)
    draw_curves(solve.__name__, solve, "α", (1, 2.1, 3))

poisson_mse = 0.0
for u, _, inputs in map(poisson, fresh):
    error = (models["poisson"].predict(**inputs).u.x.array - u.x.array)[: len(line.volumes)]
    poisson_mse += comm.allreduce(error**2 @ line.volumes) / len(fresh)
if comm.rank == 0:
    print(f"\nPoisson's mean squared error: {poisson_mse:.1e}")
# -

# ## The bell
#
# The flux is `F = -k grad u + β u`, with `div F = 0`. The wind's angle θ and the crack's value
# vary. A bilevel step visits every cell, so the mesh is coarser than in `demo_bell.py`.

# +
FLANK = [(0.5, 0), (0.5, 0.04), (0.42, 0.13), (0.33, 0.3), (0.285, 0.52), (0.26, 0.7)]
FLANK += [(0.19, 0.79), (0.07, 0.82)]
HANDLE = [(0.07, 0.89), (0.17, 0.91), (0.17, 0.98), (0.07, 1.0)]
CRACK = [(0.044, 0), (0.076, 0.11), (0.033, 0.22), (0.071, 0.33), (0.055, 0.44)]
CRACK += [(0.089, 0.33), (0.057, 0.22), (0.104, 0.11), (0.076, 0)]


def points(coordinates, side=1):
    """Gmsh's points, mirrored if ``side`` is -1."""
    return [gmsh.model.geo.addPoint(side * x, y, 0, meshSize=0.045) for x, y in coordinates]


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
    gmsh.write(str(output / "paper_bell.msh"))
    gmsh.finalize()

read = wgp.read_mesh(output / "paper_bell.msh", comm)
plane = wgp.FineSpace(read.mesh, read.facet_tags, ports=["handle", "crack", "body"])

k, wind = fem.Constant(read.mesh, 0.1), fem.Constant(read.mesh, np.zeros(2))
values = {port: fem.Constant(read.mesh, 0.0) for port in plane.ports}
W = ufl.MixedFunctionSpace(plane.V, plane.Q)
(F, w), (tau, v), n = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.FacetNormal(read.mesh)
a = (ufl.dot(F - wind * w, tau) / k - w * ufl.div(tau) - ufl.div(F) * v) * ufl.dx
L = -fem.Constant(read.mesh, 0.0) * v * ufl.dx
for port, value in values.items():
    L -= value * ufl.dot(tau, n) * plane.ds(port)

flux_field, field = fem.Function(plane.V), fem.Function(plane.Q)
totals = {port: fem.form(ufl.dot(flux_field, n) * plane.ds(port)) for port in plane.ports}
problem = LinearProblem(
    ufl.extract_blocks(a),
    ufl.extract_blocks(L),
    u=[flux_field, field],
    kind="mpi",
    petsc_options_prefix="paper_",
    petsc_options={
        "ksp_type": "preonly",
        "ksp_error_if_not_converged": True,
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_14": 100,  # room for the pivots of a saddle point
        "mat_mumps_icntl_10": -1,  # one step of iterative refinement
    },
)


def bell(row):
    """The field, the outward fluxes and the inputs, at an angle and a value of the crack."""
    boundary = {"handle": 1, "crack": row[1], "body": 0}
    wind.value = np.cos(row[0]), np.sin(row[0])
    for port, value in values.items():
        value.value = boundary[port]
    problem.solve()
    flux = {port: comm.allreduce(fem.assemble_scalar(form)) for port, form in totals.items()}
    return field, flux, {"parameters": {"theta": row[0]}, "boundary": boundary}


span, angles = [2 * np.pi, 1], np.linspace(0, 2 * np.pi, 61)
training, fresh = qmc.Sobol(2, rng=0).random(64) * span, rng.random((64, 2)) * span
model = study("bell", plane, bell, training, fresh, periodic={"theta": 2 * np.pi})
sweep("bell", bell, "crack", [(angle, 0.7) for angle in angles])

p = model.predict(**bell((1.0, 0.7))[2])
wgp.plot({"Solve": field, "Prediction": p.u, "Error": p.u - field}, output / "paper_bell.png")
bases = {turn: model.partitions(**bell((turn * np.pi, 0.7))[2]) for turn in (0.45, 0.75, 1.05)}
panels = {
    f"Partition {index} at θ = {turn}π": partition
    for turn, partitions in bases.items()
    for index, partition in enumerate(partitions)
}
wgp.plot(panels, output / "paper_bell_partitions.png")
# -

# ## The diode
#
# Drift-diffusion solves by DEVSIM, in 1D. The cells are the boxes around its nodes. The current
# spans seven decades, so it is learnt on a logarithmic scale.

# +
x, node = np.linspace(0, 1, 101), np.arange(101)
device = Device([x], 1e16 * np.sign(node - 50), node == 0, node == 100)  # each rank runs one
boxes = mesh.create_interval(comm, 101, [0, 101])
faces = np.concatenate([x[:1], (x[:-1] + x[1:]) / 2, x[-1:]])
boxes.geometry.x[:, 0] = faces[np.rint(boxes.geometry.x[:, 0]).astype(int)]
silicon = wgp.FineSpace(boxes, ports=dict(zip(["anode", "cathode"], ends)))
nodes = np.searchsorted(faces, silicon.Q.tabulate_dof_coordinates()[:, 0]) - 1


def diode(bias):
    """The potential, the outward currents in A/cm and the inputs."""
    u, (potential, currents) = fem.Function(silicon.Q), device.solve(bias)
    u.x.array[:] = potential[nodes]
    flux = {port: -0.5 * MICROMETRE * current for port, current in currents.items()}
    return u, flux, {"boundary": {"anode": bias, "cathode": 0}}


biases, fresh = np.linspace(-1, 1, 100), np.sort(rng.uniform(-1, 1, 64))
study("diode", silicon, diode, np.linspace(-1, 1, 41), fresh)
sweep("diode", diode, "cathode", biases)
draw_curves("diode", diode, "V", (-0.83, 0.12, 0.87))
# -

# ## The fluxes with the theorem's bound, and the losses

# +
if comm.rank == 0:
    figure = Figure(figsize=(16, 9), layout="constrained")
    abscissae = [("α", alphas), ("α", alphas), ("θ", angles), ("bias (V)", biases)]
    for (top, middle, bottom), name, (label, t) in zip(figure.subplots(3, 4).T, sweeps, abscissae):
        true, predicted, bound, diagonal = sweeps[name]
        top.fill_between(t, predicted - bound, predicted + bound, alpha=0.3, label="bound")
        top.plot(t, predicted, label="predicted")
        top.plot(t[::2], true[::2], "k.", label="solves")
        top.set(title=f"{name.title()}: flux", xlabel=label)
        middle.semilogy(t, bound, label="bound")
        middle.semilogy(t, diagonal, "--", label="its diagonal form")
        middle.semilogy(t, abs(predicted - true), "k.", label="error")
        middle.set(title="Its error", xlabel=label)
        if label == "α":
            middle.axvspan(1, 3, color="0.92", zorder=0, label="training range")
        if name == "diode":
            middle.semilogy(t, abs(predicted), label="size of the current")
        done, history = 0, models[name].history
        for stage in filter(history.__contains__, ("warm-up", "refine", "bilevel")):
            bottom.semilogy(done + np.arange(len(history[stage])), history[stage], label=stage)
            done += len(history[stage])
        bottom.set(title="The transformer's loss", xlabel="step")
        for axes in (top, middle, bottom):
            axes.legend()
    figure.savefig(output / "paper_fluxes.png")
# -
