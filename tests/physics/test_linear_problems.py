"""However a linear problem is declared, it is read with the quadrature rules of its solver."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem

import dolfinx_whitneygp as wgp
from benchmarks.problems.grid import box
from benchmarks.problems.mixed import DIRECT
from cases import ENDS, fit, integral, largest
from helpers import COMM, slow

pytestmark = pytest.mark.filterwarnings("error::dolfinx_whitneygp.ImbalanceWarning")


class Plate:
    """Coarse, skewed quadrilaterals, on which every rule gives another solution."""

    def __init__(self):
        domain = self.domain = mesh.create_unit_square(COMM, 4, 4, mesh.CellType.quadrilateral)
        nodes = domain.geometry.x
        nodes[:, 1] += 0.1 * np.sin(5 * nodes[:, 0] * nodes[:, 1])
        self.space = wgp.FineSpace(domain, ports=ENDS)
        V = fem.functionspace(domain, ("Lagrange", 1))
        self.u, self.old = fem.Function(V), fem.Function(V)
        self.w, self.v = w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.left, self.power = fem.Constant(domain, 1.0), fem.Constant(domain, 1.0)
        x = self.x = ufl.SpatialCoordinate(domain)
        self.bcs = [fem.dirichletbc(self.left, fem.locate_dofs_geometrical(V, box(0)), V)]
        # The two sides have markers of their own, as a LinearProblem allows.
        right = wgp.FineSpace(domain, ports={"right": box(1)}).ds("right")
        self.a = (1.1 + ufl.sin(20 * x[0])) * ufl.dot(ufl.grad(w), ufl.grad(v)) * ufl.dx
        self.a += ufl.exp(3 * x[1]) * w * v * self.space.ds("right")
        self.source = self.power * ufl.exp(3 * x[0]) * ufl.sin(5 * x[1]) ** 2
        self.L = self.source * v * ufl.dx
        self.robin = ufl.cos(9 * x[1]) * v * right

    def solver(self, a, L, linear=True):
        options = {"bcs": self.bcs, "petsc_options_prefix": "plate_", "petsc_options": DIRECT}
        if linear:
            return LinearProblem(a, L, u=self.u, **options)
        return NonlinearProblem(ufl.action(a, self.u) - L, self.u, **options)

    def physics(self, F, **timing):
        inputs = {"parameters": {"power": self.power}, "boundary": {"left": self.left, "right": 0}}
        return wgp.Physics(F, self.u, self.bcs, **inputs, **timing)

    def query(self):
        boundary = {"left": float(self.left), "right": 0}
        return {"parameters": {"power": float(self.power)}, "boundary": boundary}


@pytest.mark.parametrize(
    "written, linear",
    [
        pytest.param("a == L", True, marks=pytest.mark.ranks),
        ("a - L", True),
        ("action", True),
        slow("a == L", False),
        slow("action", False),
    ],
)
def test_the_model_gives_the_solvers_own_field(written, linear, folder):
    plate = Plate()
    a, L = plate.a, plate.L + plate.robin if linear else plate.L
    F = {"a == L": a == L, "a - L": a - L, "action": ufl.action(a, plate.u) - L}[written]
    solver, physics = plate.solver(a, L, linear), plate.physics(F)
    data = wgp.Dataset(plate.space, physics=physics)
    for count, inputs in enumerate(np.random.default_rng(0).uniform(1, 2, (8, 2))):
        plate.power.value, plate.left.value = inputs
        solver.solve()
        data.record()
        if count == 3:
            data.save(folder / "data")
            data = wgp.Dataset.load(folder / "data", space=plate.space, physics=physics)
    plate.power.value, plate.left.value = 1.4, 1.6
    solver.solve()
    p = fit(data, basis="form").predict(**plate.query())
    assert largest(p.solution.x.array - plate.u.x.array) < 1e-11


@pytest.mark.parametrize("constant", [False, slow(True)])
def test_a_linear_scheme_with_a_step_that_is_a_number_takes_other_steps(constant):
    plate = Plate()

    def scheme(dt):
        capacity = 2 + plate.x[0]
        a = capacity * plate.w * plate.v / dt * ufl.dx + plate.a
        return a, plate.L + capacity * plate.old * plate.v / dt * ufl.dx

    def march(dt, levels):
        solver = plate.solver(*scheme(dt))
        plate.u.x.array[:] = 0
        for plate.left.value, plate.power.value in levels:
            plate.old.x.array[:] = plate.u.x.array
            solver.solve()
            yield

    dt = fem.Constant(plate.domain, 0.02) if constant else 0.02
    a, L = scheme(dt)
    data = wgp.Dataset(plate.space, physics=plate.physics(a == L, previous=plate.old, step=dt))
    run = data.trajectory(0.0)
    for step, _ in enumerate(march(dt, np.random.default_rng(0).uniform(1, 2, (60, 2))), 1):
        run.record(0.02 * step)
    list(march(0.05, [(1.5, 1.2)] * 10))
    r = fit(data).simulate(0.05 * np.arange(11), initial=0.0, **plate.query())
    assert largest(r.solution(-1).x.array - plate.u.x.array) < 2e-6


@pytest.mark.ranks
def test_port_fluxes_balance_the_load_of_a_linear_problem():
    plate = Plate()
    plate.solver(plate.a, plate.L + plate.robin).solve()
    flux = wgp.port_fluxes(plate.space, ufl.action(plate.a, plate.u) - plate.L - plate.robin)
    load = COMM.allreduce(fem.assemble_vector(fem.form(plate.L)).array.sum())
    assert sum(flux.values()) == pytest.approx(load, rel=1e-11)
    assert load == pytest.approx(integral(plate.source * ufl.dx), rel=1e-7)
