"""Null spaces are found from the form, and the model keeps the constant that the solves had."""

from mpi4py import MPI  # noqa: F401

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scripts.plates import solver

import dolfinx_whitneygp as wgp
from benchmarks.problems.grid import box
from cases import fit, integral, largest
from helpers import COMM, slow

pytestmark = pytest.mark.ranks


class Cavity:
    """Brinkman flow under a lid. Its own solver pins the pressure; ``constant`` then shifts it."""

    def __init__(self, constant):
        domain = mesh.create_unit_square(COMM, 6, 6)
        P2, P1 = (basix.ufl.element("P", "triangle", degree) for degree in (2, 1))
        W = fem.functionspace(
            domain, basix.ufl.mixed_element([basix.ufl.blocked_element(P2, (2,)), P1])
        )
        self.w, self.drag = fem.Function(W), fem.Constant(domain, 1.0)
        (u, self.p), (v, q) = ufl.split(self.w), ufl.TestFunctions(W)
        F = ufl.inner(ufl.grad(u), ufl.grad(v)) + self.drag * ufl.dot(u, v)
        F = (F - self.p * ufl.div(v) - q * ufl.div(u)) * ufl.dx
        V, _ = W.sub(0).collapse()
        lid = fem.Function(V)
        lid.interpolate(lambda x: np.array([x[0] * (1 - x[0]) * (x[1] > 0.999), 0 * x[0]]))
        walls = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] > -1)
        bcs = [fem.dirichletbc(lid, fem.locate_dofs_topological((W.sub(0), V), 1, walls), W.sub(0))]
        corner = fem.locate_dofs_topological(
            W.sub(1), 0, mesh.locate_entities(domain, 0, box(0, 0))
        )
        self._solver = solver(F, self.w, [*bcs, fem.dirichletbc(0.0, corner, W.sub(1))])
        self.pressure, self._constant = np.unique(W.sub(1).dofmap.list), constant
        outputs = {"mean": self.p * ufl.dx}
        self.physics = wgp.Physics(F, self.w, bcs, parameters={"drag": self.drag}, outputs=outputs)

    def solve(self, drag):
        self.drag.value = drag
        self._solver.solve()
        self.w.x.array[self.pressure] -= self._constant(self)

    def recorded(self):
        data = wgp.Dataset(physics=self.physics)
        for drag in np.geomspace(1, 100, 12):
            self.solve(drag)
            data.record()
        return data


CONSTANTS = {
    "a pinned node": lambda cavity: 0.0,
    "a mean of 5": lambda cavity: integral(cavity.p * ufl.dx) - 5,
    "no mean on the walls": lambda cavity: integral(cavity.p * ufl.ds) / 4,
}


@pytest.mark.parametrize("name", ["a pinned node", *map(slow, list(CONSTANTS)[1:])])
def test_a_cavity_keeps_its_constant(name, folder):
    cavity = Cavity(CONSTANTS[name])
    cavity.recorded().save(folder / "data")
    model = fit(wgp.Dataset.load(folder / "data", physics=cavity.physics))
    model.save(folder / "model")
    assert model.info["circuit"] == "form"
    cavity.solve(17.0)
    p = wgp.load(folder / "model", cavity.physics.mesh).predict(parameters={"drag": 17.0})
    assert largest(p.solution.x.array - cavity.w.x.array) < 1e-7
    assert p.outputs["mean"] == pytest.approx(integral(cavity.p * ufl.dx), abs=1e-7)


def test_a_constant_that_follows_no_rule_is_announced_and_harms_nothing_else():
    rng = np.random.default_rng(0)
    cavity = Cavity(lambda _: rng.normal(0, 100))
    data = cavity.recorded()
    with pytest.warns(UserWarning, match="follows no rule"):
        model = fit(data)
    cavity.solve(17.0)
    cavity.w.x.array[cavity.pressure] -= integral(cavity.p * ufl.dx)
    p = model.predict(parameters={"drag": 17.0})
    assert largest(p.solution.x.array - cavity.w.x.array) < 1e-7 and abs(p.outputs["mean"]) < 1e-9
    assert p.std["mean"] < 1e-5 and abs(data.samples[0].outputs["mean"]) > 1


@pytest.mark.parametrize(
    "held, film, count", [((), 0, 3), ((1,), 0, 1), ((0, 1), 0, 0), ((), 1e-7, 0), ("point", 0, 1)]
)
def test_rigid_motions_are_counted(held, film, count):
    domain = mesh.create_rectangle(COMM, [(1e3, 0), (1e3 + 2, 1)], (4, 3))
    V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    u, v, springs = fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, 0.0)
    F = 1e11 * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) * ufl.dx
    F += 1e11 * springs * ufl.dot(u, v) * ufl.ds if film else 0
    if held == "point":
        dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0] + x[1], 1e3, 0, 1e-6))
        bcs = [fem.dirichletbc(np.zeros(2), dofs, V)]
    else:
        floor = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1], 0))
        parts = [V.sub(i) for i in held]
        bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(W, 1, floor), W) for W in parts]
    springs.value = film
    data = wgp.Dataset(physics=wgp.Physics(F, u, bcs))
    data.record()
    assert len(data.form.null) == count


def test_an_input_that_is_zero_at_first_makes_no_null_space():
    domain = mesh.create_unit_interval(COMM, 8)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, sink, film, v = (
        fem.Function(V),
        fem.Function(V),
        fem.Constant(domain, 0.0),
        ufl.TestFunction(V),
    )
    for name, value, term in (
        ("film", film, film * u * v * ufl.ds),
        ("sink", sink, sink * u * v * ufl.dx),
    ):
        F = u.dx(0) * v.dx(0) * ufl.dx + term
        data = wgp.Dataset(physics=wgp.Physics(F, u, parameters={name: value}))
        data.record()
        assert not len(data.form.null)


@pytest.mark.slow
def test_a_multiplier_that_is_round_off_is_no_field():
    domain = mesh.create_unit_square(COMM, 6, 6)
    V = fem.functionspace(domain, ("Lagrange", 1))
    R = fem.functionspace(domain, basix.ufl.real_element("triangle", ()))
    u, multiplier, c = fem.Function(V), fem.Function(R), fem.Constant(domain, 1.0)
    v, mu, x = ufl.TestFunction(V), ufl.TestFunction(R), ufl.SpatialCoordinate(domain)
    flux = (1 + c * x[1]) * ufl.dot(ufl.grad(u), ufl.grad(v))
    F = [(flux + (multiplier - x[0] + 0.5) * v) * ufl.dx, u * mu * ufl.dx]
    problem = solver(F, [u, multiplier])
    data = wgp.Dataset(physics=wgp.Physics(F, [u, multiplier], parameters={"c": c}))
    for c.value in [*np.linspace(0, 3, 10), 1.1]:
        problem.solve()
        if c.value != 1.1:
            data.record()
    model = fit(data)
    assert model.info["circuit"] == "form" and model.info["held_out_field_error"] < 1e-9
    found = model.predict(parameters={"c": 1.1}).solution
    assert largest(found[0].x.array - u.x.array) < 1e-9 and largest(found[1].x.array) < 1e-10
