"""Parts in a host, against the DOLFINx solve of the whole. The host is made of crosses too."""

from mpi4py import MPI  # noqa: F401

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from parts.kit import CROSS, LINEAR, STEP, conductor, elastic, in_time, nonlinear
from scipy.spatial import KDTree

import dolfinx_whitneygp as wgp
from benchmarks.problems.grid import box
from benchmarks.problems.parts import CONDUCTION, ELASTICITY, Placed, Whole, nodal
from cases import ENDS, Lagrange, fit, integral, unit_mesh
from helpers import COMM

pytestmark = [
    pytest.mark.ranks,
    pytest.mark.filterwarnings("error::dolfinx_whitneygp.ExtrapolationWarning"),
]
HOST = [Placed(CROSS, (-1, 0), 1.0), Placed(CROSS, (-1, 1), 0.7)]
HELD = box(-1.5, (-1, 1.5))


def solved(law, placed, ports, boundary, step=None):
    solver = Whole(COMM, placed, law, ports, step)
    solver.set(boundary)
    solver.u.x.array[:] = solver.old.x.array[:] = np.mean(law.values)
    return solver


def side(host, where):
    return wgp.FineSpace(host.u.function_space.mesh, ports={"side": where}).ds("side")


def error(u, whole):
    points, values = nodal(whole.u)
    own_points, own = nodal(u)
    true = values[KDTree(points).query(own_points)[1]]
    return np.abs(own - true).max() / np.abs(true).max()


def test_a_model_couples_through_its_shapes():
    ports = {"held": HELD, "right": box(0.5), "top": box((-0.4, 0.4), 0.5)}
    ports["bottom"] = box((-0.4, 0.4), -0.5)
    boundary = {"right": 0.1, "top": 0.2, "bottom": 0.7}
    whole = solved(CONDUCTION, [*HOST, Placed(CROSS, (0, 0), 1.3)], ports, boundary | {"held": 0.9})
    whole.solve()
    host = solved(CONDUCTION, HOST, {"held": HELD}, {"held": 0.9})
    given = {"bcs": host.bcs, "parameters": {"k": 1.3}, "boundary": boundary}
    interface = {"left": side(host, box(-0.5, (-1, 0.5)))}
    with wgp.CoupledProblem(host.F, host.u, nonlinear(), interface, **given) as problem:
        result = problem.solve()
    flux = result.prediction.flux
    assert error(host.u, whole) < 1e-9
    assert flux["top"] == pytest.approx(whole.flux("top"), rel=1e-9)
    assert flux["left"] == pytest.approx(host.flux("held"), rel=1e-11)
    assert result.means["left"] == pytest.approx(3 * integral(host.u * interface["left"]))
    again = nonlinear().predict(parameters={"k": 1.3}, boundary=result.boundary)
    assert again.flux == pytest.approx(flux, rel=1e-9)


@pytest.mark.parametrize("as_one", [False, True])
def test_turned_parts_and_an_assembly_on_an_elastic_host(as_one):
    placed = [Placed(CROSS, (0, 0), 1.3, np.pi / 2), Placed(CROSS, (-1, 2), 0.8)]
    ports = {"held": HELD, "right": box(0.5), "top": box((-2, 0), 2.5)}
    boundary = {"right": (5e-4, -2e-4), "top": (0.0, 3e-4)}
    whole = solved(ELASTICITY, HOST + placed, ports, boundary)
    whole.solve()
    host = solved(ELASTICITY, HOST, {"held": HELD}, {})
    parts = [each.part(elastic()[id(CROSS)]) for each in placed]
    sides = [side(host, box(-0.5, (-1, 0.5))), side(host, box((-2, 0), 1.5))]
    if as_one:
        own = {"a": (0, "top"), "b": (1, "bottom"), "right": ports["right"], "top": ports["top"]}
        given = wgp.Assembly(parts, own), dict(zip("ab", sides))
    else:
        given = parts, [{"top": sides[0]}, {"bottom": sides[1]}]
        boundary = [{"bottom": boundary["right"]}, {"top": boundary["top"]}]
    with wgp.CoupledProblem(host.F, host.u, *given, bcs=host.bcs, boundary=boundary) as problem:
        result = problem.solve()
    assert error(host.u, whole) < 1e-9
    flux = result.prediction.flux["right"] if as_one else result[0].prediction.flux["bottom"]
    assert flux == pytest.approx(whole.flux("right"), rel=1e-9)


def test_derivatives_of_an_assembly_through_its_host():
    host = solved(LINEAR, HOST, {"held": HELD}, {"held": 0.9})
    parts = [wgp.Part(conductor(), (0, j)) for j in range(2)]
    assembly = wgp.Assembly(parts, {"left": "left", "right": "right"})
    interface = {"left": side(host, box(-0.5))}
    given = {"bcs": host.bcs, "boundary": {"right": 0.1}}
    with wgp.CoupledProblem(host.F, host.u, assembly, interface, **given) as problem:
        answers = []
        for change in (0, 1e-4, -1e-4):
            problem.parameters["k"] = [1.0, 1.2 + change]
            answers.append(problem.solve().prediction)
    difference = (answers[1].flux["right"] - answers[2].flux["right"]) / 2e-4
    assert answers[0].jacobian["right"]["k"][1] == pytest.approx(difference, rel=1e-7)


@pytest.mark.parametrize("blocked", [False, True])
def test_one_field_of_a_mixed_host(blocked):
    """The host's other field is twice the coupled one."""
    whole = solved(
        LINEAR, [*HOST, Placed(CROSS, (0, 0), 1.3)], {"a": HELD, "b": box(0.5)}, {"a": 1}
    )
    whole.solve()
    plain = solved(LINEAR, HOST, {}, {})
    domain = plain.u.function_space.mesh
    facets = wgp.FineSpace(domain, ports={"held": HELD}).facets["held"]
    element = basix.ufl.element("P", "triangle", 1)
    if blocked:
        u = [fem.Function(fem.functionspace(domain, element)) for _ in range(2)]
        (double, value), tests = u, [ufl.TestFunction(own.function_space) for own in u]
        space = value.function_space
    else:
        u = fem.Function(fem.functionspace(domain, basix.ufl.mixed_element([element] * 2)))
        (double, value), tests = ufl.split(u), ufl.TestFunctions(u.function_space)
        space = u.function_space.sub(1)
    forms = [(double - 2 * value) * tests[0] * ufl.dx, -LINEAR.residual(value, tests[1], plain.k)]
    bcs = [fem.dirichletbc(1.0, fem.locate_dofs_topological(space, 1, facets), space)]
    part = wgp.Part(conductor(), parameters={"k": 1.3})
    given = forms if blocked else sum(forms), u, part, {"left": side(plain, box(-0.5, (-1, 0.5)))}
    with pytest.raises(ValueError, match="field="):
        wgp.CoupledProblem(*given)
    with wgp.CoupledProblem(*given, bcs=bcs, boundary={"right": 0.0}, field=1) as problem:
        assert problem.solve().prediction.flux["right"] == pytest.approx(whole.flux("b"), rel=1e-9)
    assert error(u[1] if blocked else u.sub(1).collapse(), whole) < 1e-9
    assert integral((double - 2 * value) ** 2 * ufl.dx) < 1e-16


def test_an_assembly_in_time():
    placed = [Placed(CROSS, (0, j), 1.3) for j in range(2)]
    whole = solved(
        CONDUCTION, HOST + placed, {"a": HELD, "b": box(0.5)}, {"a": 0.8, "b": 0.4}, STEP
    )
    host = solved(CONDUCTION, HOST, {"a": HELD}, {"a": 0.8}, STEP)
    assembly = wgp.Assembly([p.part(in_time()) for p in placed], {"left": "left", "b": "right"})
    given = {"bcs": host.bcs, "boundary": {"b": 0.4}, "initial": 0.5}
    interface = {"left": side(host, box(-0.5))}
    with wgp.CoupledProblem(host.F, host.u, assembly, interface, **given) as problem:
        gained = 0.0
        for _ in range(4):
            host.old.x.array[:] = host.u.x.array
            whole.old.x.array[:] = whole.u.x.array
            whole.solve()
            problem.step(STEP)
            problem.reject()
            p = problem.step(STEP).prediction
            gained -= STEP * (p.flux["b"] + host.flux("a"))
    assert error(host.u, whole) < 1e-5
    assert p.stored + integral(host.u * ufl.dx) == pytest.approx(10 / 9 + gained, rel=1e-9)


def test_a_port_that_is_not_where_the_host_is():
    host = solved(LINEAR, HOST, {"held": HELD}, {})
    with pytest.raises(ValueError, match="100% of port 'right' of part 0 is not on the measure"):
        wgp.CoupledProblem(host.F, host.u, conductor(), {"right": side(host, box(-0.5))})


def test_a_mean_beside_a_hot_spot_is_flagged():
    rod = Lagrange(wgp.FineSpace(unit_mesh("interval"), None, ENDS))
    rod.boundary = {"left": (0.0, 1.0), "right": (0.0, 1.0)}
    circuit = fit(rod.dataset(rod.design(8, 0))).compile()
    space = wgp.FineSpace(unit_mesh("triangle"), None, {"side": box(1)})
    u = fem.Function(fem.functionspace(space.mesh, ("Lagrange", 1)))
    v, x = ufl.TestFunction(u.function_space), ufl.SpatialCoordinate(space.mesh)
    F = (ufl.dot(ufl.grad(u), ufl.grad(v)) - (x[0] * x[1]) ** 4 * v) * ufl.dx
    with wgp.CoupledProblem(F, u, circuit, {"left": space.ds("side")}, boundary={"right": 0}) as p:
        with pytest.warns(wgp.ExtrapolationWarning, match="passes only its mean"):
            assert p.solve().boundary["left"] == pytest.approx(1 / 25)
