"""A script needs no `FineSpace` and no ports, and is told what it failed to declare."""

from mpi4py import MPI  # noqa: F401

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scripts.plates import solver

import dolfinx_whitneygp as wgp
from benchmarks.problems.grid import box
from cases import ENDS, fit, integral, largest
from export.simulators import Program, Subcircuit, Unit
from helpers import COMM, serial

pytestmark = [
    pytest.mark.ranks,
    pytest.mark.filterwarnings("error::dolfinx_whitneygp.ImbalanceWarning"),
]


class Wall:
    """Held on the left, with a film on the right: its flux is (hot - air) / (1 / k + 1 / h)."""

    def __init__(self):
        self.mesh = domain = mesh.create_unit_square(COMM, 4, 4)
        self.V = V = fem.functionspace(domain, ("Lagrange", 1))
        self.u, self.v = u, v = fem.Function(V), ufl.TestFunction(V)
        self.k, self.h, self.hot, self.air = (fem.Constant(domain, c) for c in (1.0, 3.0, 2.0, 0.5))
        facets = mesh.locate_entities_boundary(domain, 1, box(1))
        self.ds = ds = ufl.ds(domain, subdomain_data=mesh.meshtags(domain, 1, facets, 7))
        self.F = self.k * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx + self.h * (
            u - self.air
        ) * v * ds(7)
        self.left = fem.locate_dofs_geometrical(V, box(0))
        self.bcs = [fem.dirichletbc(self.hot, self.left, V)]

    def dataset(self, space=None, **declared):
        return wgp.Dataset(space, physics=wgp.Physics(self.F, self.u, self.bcs, **declared))

    def fitted(self, data):
        problem = solver(self.F, self.u, self.bcs)
        for self.k.value, self.hot.value in np.random.default_rng(0).uniform(1, 3, (12, 2)):
            problem.solve()
            data.record()
        return fit(data)


FLUX = 1.5 / (1 / 2 + 1 / 3)


def test_entries_find_their_facets():
    wall = Wall()
    data = wall.dataset(parameters={"k": wall.k}, boundary={"air": wall.air, "hot": wall.hot})
    x = ufl.SpatialCoordinate(wall.mesh)
    assert [integral((1 + x[0]) * data.space.ds(name)) for name in ("air", "hot")] == pytest.approx(
        [2, 1]
    )
    p = wall.fitted(data).predict(parameters={"k": 2}, boundary={"hot": 2, "air": 0.5})
    assert p.flux == pytest.approx({"air": FLUX, "hot": -FLUX}, rel=1e-10)


def test_without_ports_there_are_the_solution_outputs_bands_and_files(folder):
    wall = Wall()
    data = wall.dataset(parameters={"k": wall.k, "hot": wall.hot}, outputs={"face": (1, 0.5)})
    model = wall.fitted(data)
    model.save(folder / "model")
    data.save(folder / "data")
    for each in (wgp.load(folder / "model", wall.mesh), fit(wgp.Dataset.load(folder / "data"))):
        p = each.predict(parameters={"k": 2, "hot": 2})
        assert p.flux == {} and p.outputs["face"] == pytest.approx(0.5 + FLUX / 3, rel=1e-10)
        assert 0 < p.std["face"] < 1e-8 and p.jacobian["face"]["hot"] == pytest.approx(0.4)
        x = p.solution.function_space.tabulate_dof_coordinates()[:, 0]
        assert largest(p.solution.x.array - (2 - FLUX / 2 * x)) < 1e-10
    p.write(folder / "fields.xdmf")
    report = model.validate(data)
    report.plot(folder / "report.png")
    assert report.field_error < 1e-10 and "face" in str(report)
    with pytest.warns(wgp.ExtrapolationWarning, match="'k' is outside"):
        model.predict(parameters={"k": 20, "hot": 2})
    with pytest.raises(ValueError, match="flux_field needs ports"):
        _ = p.flux_field


def test_with_nothing_but_the_solution(folder):
    wall = Wall()
    data = wall.dataset(parameters={"k": wall.k, "hot": wall.hot})
    model = wall.fitted(data)
    p = model.predict(parameters={"k": 2, "hot": 2})
    assert p.flux == p.outputs == {} and integral(p.solution * ufl.dx) == pytest.approx(
        2 - FLUX / 4
    )
    assert largest(p.u_std.x.array) < 1e-8
    model.validate(data).plot(folder / "report.png")


@pytest.mark.parametrize("shape", [(), (2,)])
def test_an_enriched_field_has_its_flux(shape):
    domain = mesh.create_unit_square(COMM, 3, 3)
    parts = [basix.ufl.element(f, "triangle", k, shape=shape) for f, k in (("P", 1), ("Bubble", 3))]
    V = fem.functionspace(domain, basix.ufl.enriched_element(parts))
    u, hot, cold, v = *(fem.Function(V) for _ in range(3)), ufl.TestFunction(V)
    hot.x.array[:] = 1
    ends = [mesh.locate_entities_boundary(domain, 1, box(x)) for x in (0, 1)]
    dofs = [fem.locate_dofs_topological(V, 1, facets) for facets in ends]
    bcs = [fem.dirichletbc(hot, dofs[0]), fem.dirichletbc(cold, dofs[1])]
    k = fem.Constant(domain, 1.0)
    F = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    query = {"parameters": {"k": k}, "boundary": {"hot": hot, "cold": cold}}
    data, problem = wgp.Dataset(physics=wgp.Physics(F, u, bcs, **query)), solver(F, u, bcs)
    for k.value in np.linspace(1, 3, 8):
        problem.solve()
        data.record()
    k.value = 2.2
    assert fit(data).predict(**query).flux["cold"] == pytest.approx(np.full(shape, 2.2))


def test_ports_need_no_entries():
    wall = Wall()
    data = wall.dataset(
        wgp.FineSpace(wall.mesh, ports=ENDS), parameters={"k": wall.k, "hot": wall.hot}
    )
    p = wall.fitted(data).predict(parameters={"k": 2, "hot": 2})
    assert p.flux == pytest.approx({"right": FLUX, "left": -FLUX}, rel=1e-10)


@pytest.mark.slow
def test_adapt_needs_no_ports():
    wall = Wall()
    data = wall.dataset(parameters={"k": wall.k, "hot": wall.hot}, outputs={"face": (1, 0.5)})
    problem, ranges = solver(wall.F, wall.u, wall.bcs), {"k": (1, 3), "hot": (1, 3)}
    model = wgp.adapt(data, lambda **_: problem.solve(), parameters=ranges, progress=False)
    p = model.predict(parameters={"k": 2, "hot": 2})
    assert p.outputs["face"] == pytest.approx(0.5 + FLUX / 3) and len(data) < 16


def test_a_fixed_number_finds_its_condition_unless_two_fit():
    wall = Wall()
    right = fem.locate_dofs_geometrical(wall.V, box(1))
    wall.bcs = [fem.dirichletbc(2.0, wall.left, wall.V), fem.dirichletbc(0.0, right, wall.V)]
    space = wall.dataset(boundary={"cold": 0, "hot": 2.0}).space
    x = ufl.SpatialCoordinate(wall.mesh)
    assert [integral((1 + x[0]) * space.ds(name)) for name in space.ports] == pytest.approx([2, 1])
    for boundary, words in [
        ({"a": 0.0, "b": 0.0}, "cannot be told apart"),
        ({"a": 5.0}, "no boundary facets of its own"),
        ({"k": wall.k}, "Declare it in parameters"),
        ({"h": wall.h, "air": wall.air}, "read on the same facets"),
    ]:
        with pytest.raises(ValueError, match=words):
            wall.dataset(boundary=boundary)


@pytest.mark.parametrize(
    "what, line",
    [
        ("Constant", '{..., "film": film}'),
        ("Function", '{..., "kappa": kappa}'),
        ("condition", '{..., "u_D": u_D}'),
        ("mesh", '{..., "shape": msh.geometry}'),
        ("both", '{..., "film": film, "kappa": kappa}'),
    ],
)
def test_an_undeclared_change_is_named_with_the_line_to_add(what, line):
    msh = mesh.create_unit_square(COMM, 3, 3)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, kappa, u_D, v = *(fem.Function(V) for _ in range(3)), ufl.TestFunction(V)
    film, load = fem.Constant(msh, 1.0), fem.Constant(msh, 1.0)
    kappa.x.array[:] = 1
    F = (kappa * ufl.dot(ufl.grad(u), ufl.grad(v)) - load * v) * ufl.dx + film * u * v * ufl.ds
    bcs = [fem.dirichletbc(u_D, fem.locate_dofs_geometrical(V, box(0)))]
    problem = solver(F, u, bcs)

    def record_twice(parameters):
        data = wgp.Dataset(physics=wgp.Physics(F, u, bcs, parameters=parameters))
        for _ in range(2):
            film.value += what in ("Constant", "both")
            kappa.x.array[:] += what in ("Function", "both")
            u_D.x.array[:] += what == "condition"
            msh.geometry.x[:] *= 1 + (what == "mesh")
            problem.solve()
            data.record()
        return data

    with pytest.raises(ValueError, match="changed between solves") as caught:
        record_twice({"load": load})
    assert f"    parameters={line}" in str(caught.value)
    assert ("previous=" in str(caught.value)) == (what in ("Function", "both"))  # kappa is in V
    names = {"film": film, "kappa": kappa, "u_D": u_D, "msh": msh}
    assert len(record_twice({"load": load} | eval(line.replace("..., ", ""), names))) == 2


def test_a_form_that_ffcx_miscompiles_gets_a_warning(recwarn):
    """It uses a Function's value at a one-point rule in another rule too."""
    wall = Wall()
    u, v = wall.u, wall.v
    parts = [u**2 * v * ufl.dx(degree=1), u**3 * v * ufl.dx(degree=4)]
    u.interpolate(lambda x: 1 + x[0])
    vectors = [fem.assemble_vector(fem.form(form)).array for form in (sum(parts), *parts)]
    is_miscompiled = largest(vectors[0] - vectors[1] - vectors[2]) > 1e-9
    wall.F += sum(parts)
    solver(wall.F, u, wall.bcs).solve()
    wall.dataset(parameters={"k": wall.k}).add(u, {}, parameters={"k": 1.0})
    assert any("FFCx can miscompile" in str(w.message) for w in recwarn) == is_miscompiled


@serial
@pytest.mark.parametrize("tool, file", [(Program, "m.c"), (Unit, "m.fmu"), (Subcircuit, "m.cir")])
def test_a_model_without_ports_is_exported(tool, file, tmp_path):
    wall = Wall()
    data = wall.dataset(parameters={"k": wall.k, "hot": wall.hot}, outputs={"face": (1, 0.5)})
    exported, x = tool(wall.fitted(data).compile(), tmp_path / file), np.array([[2.0, 2.0]])
    found = exported.steady(x)[0] if tool is Subcircuit else exported(x)
    assert found[0, 0] == pytest.approx(0.5 + FLUX / 3, rel=1e-5)


def test_a_form_in_place_of_physics_is_named():
    wall = Wall()
    with pytest.raises(TypeError, match="must be a Physics, not Form"):
        wgp.Dataset(wgp.FineSpace(wall.mesh, ports=ENDS), physics=wall.F)


def test_a_function_that_is_nan_where_no_integral_reads_it_has_not_changed():
    wall = Wall()
    film = fem.Function(wall.V)
    film.interpolate(lambda x: np.where(x[0] > 0.5, 0.0, np.nan))
    wall.F += film * wall.u * wall.v * wall.ds(7)
    data = wall.dataset(parameters={"k": wall.k}, boundary={"hot": wall.hot})
    answer = wall.fitted(data).predict(parameters={"k": 2.0}, boundary={"hot": 2.0})
    assert answer.flux["hot"] == pytest.approx(-FLUX, rel=1e-9)


def test_a_form_that_no_file_would_open_with_is_not_saved(folder, monkeypatch):
    monkeypatch.setattr("dolfinx_whitneygp.fine.physics.files.storage._MOST_POINTS", 1)
    wall = Wall()
    data = wall.dataset(parameters={"k": wall.k}, boundary={"hot": wall.hot})
    solver(wall.F, wall.u, wall.bcs).solve()
    with pytest.warns(UserWarning, match="cannot be saved.*lower degree"):
        data.record()
    with pytest.raises(ValueError, match="cannot be saved"):
        data.save(folder / "wall.wgp")
    assert not (folder / "wall.wgp").exists()
