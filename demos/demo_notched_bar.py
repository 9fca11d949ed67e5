# # A material with a memory: a notched bar under cyclic load
#
# Von Mises plasticity with hardening, in MPa and mm. The plastic strain is kept at the quadrature
# points, and no rate enters. We train on eight short paths, and then follow three growing cycles.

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

# ## The form, with the radial return in it

# +
bar = mesh.create_rectangle(comm, [[-10, -2.5], [10, 2.5]], [40, 10])
bar.geometry.x[:, 1] *= 1 - 0.35 * np.exp(-((bar.geometry.x[:, 0] / 1.5) ** 2))
V = fem.functionspace(bar, ("Lagrange", 1, (2,)))
tensors, scalars = (
    fem.functionspace(bar, basix.ufl.quadrature_element("triangle", shape, degree=1))
    for shape in [(4,), ()]
)
u, plastic, p = fem.Function(V), fem.Function(tensors), fem.Function(scalars)
strength, pull = fem.Constant(bar, 250.0), fem.Constant(bar, 0.0)
SHEAR, BULK, ISOTROPIC, KINEMATIC = 27e3, 58e3, 500.0, 3000.0
one = ufl.as_vector([1, 1, 1, 0])


def strain(w):
    """Plane strain, in Mandel's notation."""
    e = ufl.sym(ufl.grad(w))
    return ufl.as_vector([e[0, 0], e[1, 1], 0, np.sqrt(2) * e[0, 1]])


elastic = strain(u) - ufl.div(u) / 3 * one - plastic
trial = 2 * SHEAR * elastic - 2 / 3 * KINEMATIC * plastic
mises = ufl.sqrt(1.5 * ufl.dot(trial, trial) + 1e-12)
dp = ufl.max_value(mises - strength - ISOTROPIC * p, 0) / (3 * SHEAR + ISOTROPIC + KINEMATIC)
flow = 1.5 * dp * trial / mises
stress = BULK * ufl.div(u) * one + 2 * SHEAR * (elastic - flow)
F = ufl.dot(stress, strain(ufl.TestFunction(V))) * ufl.dx(degree=1)


def held(part, value, end):
    """The condition on one end."""
    facets = mesh.locate_entities_boundary(bar, 1, lambda x: np.isclose(x[0], end))
    return fem.dirichletbc(value, fem.locate_dofs_topological(part, 1, facets), part)


bcs = [held(V, np.zeros(2), -10), held(V.sub(0), pull, 10)]
options = {"ksp_type": "preonly", "pc_type": "lu", "snes_rtol": 1e-10, "snes_atol": 1e-8}
problem = NonlinearProblem(F, u, bcs=bcs, petsc_options_prefix="bar_", petsc_options=options)
previous = {plastic: plastic + flow, p: p + dp}
physics = wgp.Physics(
    F,
    u,
    bcs,
    parameters={"strength": strength},
    boundary={"grip": (pull, None)},
    previous=previous,
    step=None,
)
points = scalars.element.interpolation_points
updates = [(function.copy(), fem.Expression(value, points)) for function, value in previous.items()]


def path(turns, steps):
    """Even steps from zero through some turning points."""
    way = np.append(0, np.cumsum(np.abs(np.diff([0, *turns]))))
    return np.interp(np.linspace(0, way[-1], steps + 1)[1:], way, [0, *turns])


def solve(data, pulls):
    """Add a run of the virgin bar."""
    u.x.array[:] = plastic.x.array[:] = p.x.array[:] = 0
    run = data.trajectory(0)
    for step, pull.value in enumerate(pulls, 1):
        problem.solve()
        run.record(step)
        for new, expression in updates:
            new.interpolate(expression)
        for function, (new, _) in zip(previous, updates):
            function.x.array[:] = new.x.array


# -

# ## Training, and a longer path

# +
data, rng = wgp.Dataset(physics=physics), np.random.default_rng(0)
for index, strength.value in enumerate(rng.permutation(np.linspace(200, 300, 8))):
    solve(data, path((-1) ** index * np.array([1, -1, 1]) * rng.uniform(0.06, 0.2, 3), 40))
model = wgp.fit(data)

pulls = path([0.06, -0.08, 0.1, -0.12, 0.14, -0.16, 0], 140)
test, strength.value = wgp.Dataset(physics=physics), 240.0
solve(test, pulls)
report = model.validate(test)

inputs = {"parameters": {"strength": 240.0}, "boundary": {"grip": (pulls, 0)}}
result = model.simulate(np.arange(len(pulls) + 1), initial=0.0, **inputs)
_, accumulated = result.history(-1)
wgp.plot({"accumulated plastic strain": p, "the model's": accumulated}, output / "notch.png")
if comm.rank == 0:
    print(report)
    figure = Figure(layout="constrained")
    axes = figure.subplots()
    axes.plot(pulls, -result.flux["grip"][:, 0], label="model")
    axes.plot(pulls, -report.true[:, 0, 0], ".", label="solver")
    axes.set(xlabel="the grip's displacement, mm", ylabel="its force, N/mm")
    axes.legend()
    figure.savefig(output / "hysteresis.png")
# -
