"""A flow has the weight of the form's own divergence, and no factor that only scales that."""

from mpi4py import MPI  # noqa: F401

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

import dolfinx_whitneygp as wgp
from benchmarks.problems.grid import box
from benchmarks.problems.mixed import DIRECT
from cases import ENDS, fit, integral, unit_mesh
from helpers import COMM, slow

PORTS = {"in": lambda x: x[1] < 1e-9, "out": lambda x: x[1] > 1 - 1e-9}
STEP = 0.05


class Pipe:
    """Stokes flow along the second axis of the unit square, with a wall at x = 1."""

    def __init__(self):
        domain = self.domain = unit_mesh("triangle", 3)
        self.space = wgp.FineSpace(domain, ports=PORTS)
        parts = [basix.ufl.element("P", "triangle", *given) for given in [(2,), (1,)]]
        parts[0] = basix.ufl.blocked_element(parts[0], (2,))
        W = fem.functionspace(domain, basix.ufl.mixed_element(parts))
        self.w, self.old, self.drop = fem.Function(W), fem.Function(W), fem.Constant(domain, 1.0)
        self.r = ufl.SpatialCoordinate(domain)[0]
        self.bcs = []
        for component, where in enumerate([lambda x: x[0] > -1, box(1)]):
            part = W.sub(0).sub(component)
            dofs = fem.locate_dofs_topological(
                part, 1, mesh.locate_entities_boundary(domain, 1, where)
            )
            self.bcs.append(fem.dirichletbc(0.0, dofs, part))

    def cylindrical(self, factor=1.0):
        """The forces, and the constraint times a factor. Poiseuille's flow is pi drop / 8."""
        (u, p), (v, q), r = ufl.split(self.w), ufl.TestFunctions(self.w.function_space), self.r
        viscous = ufl.inner(ufl.grad(u), ufl.grad(v)) + u[0] * v[0] / r**2
        forces = (viscous - p * (ufl.div(v) + v[0] / r)) * 2 * np.pi * r * ufl.dx
        forces -= self.drop * v[1] * 2 * np.pi * r * self.space.ds("in")
        return forces + factor * q * (ufl.div(u) + u[0] / r) * 2 * np.pi * r * ufl.dx

    def plane(self, width, factor=1.0):
        """Half a channel, mapped onto the square. Its flow is drop width^3 / 3."""
        (u, p), (v, q) = ufl.split(self.w), ufl.TestFunctions(self.w.function_space)
        du, dv = (ufl.grad(a) * ufl.as_matrix([[1 / width, 0], [0, 1]]) for a in (u, v))
        F = (ufl.inner(du, dv) - p * ufl.tr(dv) + factor * q * ufl.tr(du)) * width * ufl.dx
        return F - self.drop * v[1] * width * self.space.ds("in")

    def start(self, F, **more):
        physics = wgp.Physics(F, self.w, self.bcs, boundary={"in": self.drop, "out": 0}, **more)
        options = {"bcs": self.bcs, "petsc_options_prefix": "pipe_", "petsc_options": DIRECT}
        return wgp.Dataset(self.space, physics=physics), NonlinearProblem(F, self.w, **options)


FORMS = {
    "cylindrical": (lambda pipe: pipe.cylindrical(-1.0), np.pi / 8),
    "cylindrical, and scaled": (lambda pipe: pipe.cylindrical(5 + pipe.r), np.pi / 8),
    "plane, and scaled": (lambda pipe: pipe.plane(1.0, 7 + pipe.r), 1 / 3),
    "mapped": (lambda pipe: pipe.plane(fem.Constant(pipe.domain, 0.5)), 0.5**3 / 3),
}


@pytest.mark.parametrize(
    "name", [pytest.param("cylindrical", marks=pytest.mark.ranks), *map(slow, list(FORMS)[1:])]
)
def test_the_flow_is_poiseuilles(name, folder):
    pipe, (form, flow) = Pipe(), FORMS[name]
    data, solver = pipe.start(form(pipe))
    for pipe.drop.value in np.linspace(1, 3, 6):
        solver.solve()
        data.record()
    data.save(folder / "data")
    model = fit(wgp.Dataset.load(folder / "data", COMM), basis="form")
    p = model.predict(boundary={"in": 2.0, "out": 0})
    assert [p.flux[port][2] for port in PORTS] == pytest.approx([-2 * flow, 2 * flow], rel=1e-9)


@pytest.mark.slow
def test_a_step_that_multiplies_the_form_is_no_weight():
    pipe = Pipe()
    v, (u, _), (old, _) = (
        ufl.TestFunctions(pipe.w.function_space)[0],
        *map(ufl.split, (pipe.w, pipe.old)),
    )
    F = ufl.dot(u - old, v) * 2 * np.pi * pipe.r * ufl.dx + STEP * pipe.cylindrical(-1.0)
    data, solver = pipe.start(F, previous=pipe.old, step=STEP)
    run = data.trajectory(0.0)
    for step, pipe.drop.value in enumerate(np.random.default_rng(0).uniform(1, 3, 24), 1):
        pipe.old.x.array[:] = pipe.w.x.array
        solver.solve()
        run.record(STEP * step)
    r = fit(data).simulate(np.arange(9.0), initial=0.0, boundary={"in": 2.0, "out": 0})
    assert r.flux["out"][-1, 2] == pytest.approx(np.pi / 4, rel=2e-6)


@pytest.mark.slow
def test_a_mixed_form_in_a_hollow_cylinder():
    """Between the radii 1 and 2, a unit drop drives 2 pi / ln 2 through a unit of length."""
    domain = mesh.create_rectangle(COMM, [(1, 0), (2, 1)], (8, 2), mesh.CellType.quadrilateral)
    space = wgp.FineSpace(domain, ports=dict(zip(ENDS, (box(1), box(2)))))
    parts = [basix.ufl.element(name, "quadrilateral", n) for name, n in [("RT", 2), ("DG", 1)]]
    w = fem.Function(fem.functionspace(domain, basix.ufl.mixed_element(parts)))
    (sigma, u), (tau, v) = ufl.split(w), ufl.TestFunctions(w.function_space)
    weight, left = 2 * np.pi * ufl.SpatialCoordinate(domain)[0], fem.Constant(domain, 1.0)
    F = weight * ufl.dot(sigma, tau) - u * ufl.div(weight * tau) + v * ufl.div(weight * sigma)
    F = F * ufl.dx + left * weight * ufl.dot(tau, ufl.FacetNormal(domain)) * space.ds("left")
    walls = mesh.locate_entities_boundary(domain, 1, lambda x: abs(x[1] - 0.5) > 0.49)
    part = w.function_space.sub(0)
    zero = fem.Function(part.collapse()[0])
    bcs = [
        fem.dirichletbc(
            zero, fem.locate_dofs_topological((part, zero.function_space), 1, walls), part
        )
    ]
    data = wgp.Dataset(space, physics=wgp.Physics(F, w, bcs, boundary={"left": left, "right": 0}))
    solver = NonlinearProblem(F, w, bcs=bcs, petsc_options_prefix="tube_", petsc_options=DIRECT)
    for left.value in np.linspace(0.5, 2, 6):
        solver.solve()
        data.record()
    p = fit(data, basis="form").predict(boundary={"left": 1.0, "right": 0})
    assert p.flux["right"] == pytest.approx(
        2 * np.pi / np.log(2), rel=1e-5
    )  # the mesh errs by 1e-6
    assert integral((p.flux_field[0] - p.flux["right"]) ** 2 * ufl.dx) < 1e-9


@pytest.mark.slow
def test_a_weight_that_conserves_nothing_is_warned_of():
    pipe = Pipe()
    (u, p), (v, q) = ufl.split(pipe.w), ufl.TestFunctions(pipe.w.function_space)
    data, solver = pipe.start(pipe.plane(1.0) + (q * u[1] - p * v[1]) * pipe.r * ufl.dx)
    solver.solve()
    with pytest.warns(UserWarning, match="not that of a flux"):
        data.record()
