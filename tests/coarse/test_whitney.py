"""The coarse operators against direct UFL assembly, on every cell type."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem
from scripts.plates import solver

import dolfinx_whitneygp as wgp
from cases import ENDS, drift_model, fit, integral, largest, unit_mesh
from dolfinx_whitneygp.circuit.terms.laws import incidence
from dolfinx_whitneygp.coarse import whitney
from dolfinx_whitneygp.coarse.partitions import Partitioning
from dolfinx_whitneygp.coarse.sparse import CoarseOperators
from dolfinx_whitneygp.fine.complex import as_function
from dolfinx_whitneygp.fine.conditions import read_conditions
from dolfinx_whitneygp.fine.matrices import component, divergence
from dolfinx_whitneygp.parallel import total
from helpers import COMM, slow

pytestmark = pytest.mark.ranks

CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def partition(x, count, seed):
    """A smooth random partition of unity at points ``(n, gdim)``."""
    waves = np.random.default_rng(seed).normal(0, 3, (count, x.shape[1] + 1))
    raw = np.exp(np.sin(waves[:, 1:] @ x.T + waves[:, :1]))
    return raw / raw.sum(0)


def skewed_space(cell):
    domain = unit_mesh(cell, 3)
    x = domain.geometry.x
    x[:, 0] += 0.3 * x[:, 0] * (1 - x[:, 0]) * (1 + x[:, 1])
    return wgp.FineSpace(domain, None, ENDS)


def dense(matrix):
    return matrix[:, :]


@pytest.mark.parametrize(
    "cell", [slow(c) if c in ("quadrilateral", "hexahedron") else c for c in CELLS]
)
def test_operators_match_ufl(cell):
    space = skewed_space(cell)
    W = partition(space.centroids, 3, 0)
    operators = whitney.assemble(space, torch.from_numpy(W))
    fluxes = whitney.one_forms(space, torch.from_numpy(W))[0].numpy()
    zero = [as_function(space.Q, w, "") for w in W]
    one = [as_function(space.V, f / space.complex.matrices.scale, "") for f in fluxes]
    n = ufl.FacetNormal(space.mesh)

    def table(form, rows, columns):
        a, b = fem.Function(rows[0].function_space), fem.Function(columns[0].function_space)
        compiled, values = fem.form(form(a, b)), np.empty((len(rows), len(columns)))
        for i, j in np.ndindex(values.shape):
            a.x.array[:], b.x.array[:] = rows[i].x.array, columns[j].x.array
            values[i, j] = COMM.allreduce(fem.assemble_scalar(compiled))
        return values

    close = dict(atol=1e-12, rtol=1e-10)
    assert np.allclose(operators.M0, table(lambda a, b: a * b * ufl.dx, zero, zero), **close)
    M1 = table(lambda a, b: ufl.inner(a, b) * ufl.dx, one, one)
    assert np.allclose(operators.M1, M1, **close)
    D = table(lambda a, b: a * divergence(b) * ufl.dx, zero, one)
    assert np.allclose(operators.D, D, **close)
    for row, port in zip(operators.R, space.ports):
        R = table(lambda a, b, port=port: component(b, n) * space.ds(port), zero[:1], one)
        assert np.allclose(row, R[0], **close)
    along_x = np.eye(space.mesh.geometry.dim)[0]
    moments = table(lambda a, b: component(b, ufl.as_vector(along_x)) * ufl.dx, zero[:1], one)
    assert np.allclose(operators.moments[:, 0], moments[0], **close)
    assert np.allclose(operators.measures, [integral(w * ufl.dx) for w in zero], **close)


def test_interior_form_is_the_papers():
    """Its flux through each facet is W_i(+) W_j(-) - W_j(+) W_i(-)."""
    space = skewed_space("triangle")
    W = partition(space.centroids, 2, 1)
    a, b = (as_function(space.Q, w, "") for w in W)
    flux = whitney.one_forms(space, torch.from_numpy(W))[0].numpy()[0]
    form = as_function(space.V, flux / space.complex.matrices.scale, "")
    through = ufl.dot(form, ufl.FacetNormal(space.mesh))("+") * ufl.FacetArea(space.mesh)("+")
    expected = a("+") * b("-") - b("+") * a("-")
    assert integral((through - expected) ** 2 * ufl.dS) < 1e-26 < integral(expected**2 * ufl.dS)


@pytest.mark.parametrize("seed", range(5))
def test_invariants(seed):
    space, count = skewed_space(CELLS[seed]), 2 + seed
    W = torch.from_numpy(partition(space.centroids, count, seed))
    operators = whitney.assemble(space, W)
    assert np.allclose(operators.D.sum(0), operators.R.sum(0), atol=1e-13)
    assert whitney.rank(operators.D) == count
    # [D; -R] is the graph's incidence matrix on the currents, which are the tested fluxes.
    forms = whitney.one_forms(space, W)[0].numpy()
    graph = incidence(count, count + 2) @ total(COMM, forms @ forms.T)
    assert np.allclose(torch.cat([operators.D, -operators.R]), graph, atol=1e-13)
    laplacian = whitney.diffusion(space, operators, 1.0)[0].numpy()
    values = np.linalg.eigvalsh(laplacian)
    assert abs(laplacian.sum(0)).max() < 1e-10 * values[-1] < values[1]


def test_rank_check_finds_coinciding_partitions():
    space = skewed_space("triangle")
    first, second = partition(space.centroids, 2, 0)
    W = torch.from_numpy(np.array([first, second / 2, second / 2]))
    assert whitney.rank(whitney.assemble(space, W).D) == 2


def test_gradient_through_petsc_matches_finite_differences():
    domain = unit_mesh("triangle", 3)
    space = wgp.FineSpace(domain, None, ENDS | {"left": wgp.Port(ENDS["left"], resistance=0.3)})
    weights = torch.from_numpy(np.random.default_rng(0).normal(size=(5, 5)))

    def loss(W):
        operators = whitney.assemble(space, W)
        return (whitney.diffusion(space, operators, 2.0)[0] * weights).sum() + operators.M0[0, 1]

    W = torch.tensor(partition(space.centroids, 3, 0), requires_grad=True)
    direction = torch.from_numpy(partition(space.centroids, 3, 1)) - W.detach()
    (loss(W) / COMM.size).backward()
    difference = (loss(W + 1e-5 * direction) - loss(W - 1e-5 * direction)).item() / 2e-5
    assert COMM.allreduce((W.grad * direction).sum().item()) == pytest.approx(difference, rel=1e-7)


def test_handed_out_operators_drop_empty_edges_and_keep_the_data_terms():
    space = wgp.FineSpace(unit_mesh("triangle", 6), None, ENDS)
    W = np.eye(3)[(3 * space.centroids[:, 0]).astype(int)].T.copy()
    boundary = {"left": lambda x: x[1], "right": 2.0}
    given = read_conditions(space, [], None, boundary, lambda x: x[0])
    with CoarseOperators(space, W, given, 1e-6, list(ENDS)) as operators:
        assert operators.edges == [(0, 1), (1, 2), (0, "left"), (2, "right")]
        assert operators.D.getType() == "seqaij" and operators.D.getInfo()["nz_used"] == 6
        assert np.allclose(dense(operators.D), [[6, 0, 6, 0], [-6, 6, 0, 0], [0, -6, 0, 6]])
        assert np.allclose(operators.dirichlet, [0, 0, 3, 12])
        assert np.allclose(operators.source, np.array([1, 3, 5]) / 18)
        assert operators.rank == 3


@pytest.mark.parametrize("speed", [0.3, 9.0])
@pytest.mark.filterwarnings("ignore::dolfinx_whitneygp.ExtrapolationWarning")
def test_a_models_partitions_are_a_partition_of_unity_that_holds_its_field(speed):
    model = drift_model()
    inputs = {"parameters": {"speed": speed}, "boundary": {"left": 1, "top": 0.4, "right": 0}}
    W = model.partitions(**inputs)
    assert largest(sum(w.x.array for w in W) - 1) < 1e-13
    assert largest(np.minimum([w.x.array for w in W], 0)) == 0
    u = model.predict(**inputs).u
    with model.operators(**inputs) as operators:
        state = np.linalg.solve(dense(operators.M0), [integral(w * u * ufl.dx) for w in W])
    assert largest(sum(c * w.x.array for c, w in zip(state, W)) - u.x.array) < 1e-9


@pytest.mark.parametrize("fields, count", [(1, 2), (1, 7), (2, 3), (3, 9)])
def test_partitions_give_their_fields_back(fields, count):
    rng = np.random.default_rng(count)
    values = rng.random((2, fields, 20))
    partitioning = Partitioning(count, np.full(fields, -0.1), np.full(fields, 1.2 * fields))
    W = partitioning(values, rng.random(20))
    assert W.min() >= 0 and np.allclose(W.sum(1), 1)
    assert np.allclose(partitioning.states @ W, values)


@pytest.mark.parametrize("kind", ["parameter", "function", "weak"])
def test_the_dirichlet_values_of_a_model_with_physics_are_those_of_its_conditions(kind):
    """The left end is at 3, which the model knows as a parameter or as a Function."""
    space = wgp.FineSpace(unit_mesh("interval"), None, ENDS)
    V = fem.functionspace(space.mesh, ("Lagrange", 1))
    u, v, profile = fem.Function(V), ufl.TestFunction(V), fem.Function(V)
    left, k = fem.Constant(space.mesh, 1.0), fem.Constant(space.mesh, 1.0)
    F = k * u.dx(0) * v.dx(0) * ufl.dx
    first, last = (fem.locate_dofs_geometrical(V, at) for at in ENDS.values())
    bcs = [fem.dirichletbc(0.5, last, V)]
    inputs = {"parameters": {"left value": left, "k": k}}
    if kind == "function":
        inputs = {"parameters": {"k": k}, "boundary": {"left": profile, "right": 0.5}}
        bcs.append(fem.dirichletbc(profile, first))
    elif kind == "parameter":
        bcs.append(fem.dirichletbc(left, first, V))
    else:
        F += (u - left) * v * space.ds("left")
    data, problem = wgp.Dataset(space, physics=wgp.Physics(F, u, bcs, **inputs)), solver(F, u, bcs)
    for left.value, k.value in [(1, 1), (2, 1.7), (4, 1.2), (5, 2), (1.5, 1.9), (3, 1.5)]:
        profile.x.array[:] = left.value
        problem.solve()
        data.record()

    with fit(data, basis="form").operators(**inputs) as operators:
        if kind == "weak":
            with pytest.raises(ValueError, match=r"\['left'\] have no Dirichlet value"):
                _ = operators.dirichlet
        else:
            assert operators.dirichlet == pytest.approx([3, 0.5] @ dense(operators.R))
