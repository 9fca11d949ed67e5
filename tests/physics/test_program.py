"""The stored program against DOLFINx's own assembly, and against damage to its file."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from physics.random_forms import RandomForm
from physics.random_scripts import RandomScript

import dolfinx_whitneygp as wgp
from dolfinx_whitneygp.fine.dataset import as_built
from dolfinx_whitneygp.program.graph import DATA, INPUT, Graph
from dolfinx_whitneygp.program.operations import ENTRYWISE
from dolfinx_whitneygp.program.routine import pointwise
from dolfinx_whitneygp.training.form.galerkin.splitting import split
from dolfinx_whitneygp.training.solves.field_inputs import numbered
from helpers import COMM

pytestmark = pytest.mark.filterwarnings(
    "ignore::dolfinx_whitneygp.ImbalanceWarning", "ignore:The divergence"
)

TOLERANCE = 1e-11
UNOPTIMISED = {"cffi_extra_compile_args": ["-O0"]}
# Cell, the geometry's degree, the element and its degree, and which integrals it has.
QUICK = [("triangle", 2, "Lagrange", 2, False), ("quadrilateral", 1, "Lagrange", 1, "linear")]
SLOW = [
    ("interval", 2, "Lagrange", 3, True),
    ("triangle", 1, "Lagrange", 3, True),
    ("quadrilateral", 2, "Lagrange", 1, True),
    ("tetrahedron", 1, "Lagrange", 3, False),
    ("hexahedron", 2, "Lagrange", 1, False),
    ("triangle", 2, "mixed", 2, True),
    ("quadrilateral", 1, "blocks", 1, False),
    ("tetrahedron", 1, "blocks", 2, False),
    ("hexahedron", 1, "mixed", 1, False),
    ("interval", 2, "Lagrange", 2, "linear"),
    ("triangle", 2, "Lagrange", 2, "linear"),
    ("hexahedron", 1, "Lagrange", 1, "linear"),
    ("quadrilateral", 1, "mixed", 1, "linear"),
    ("triangle", 2, "blocks", 1, "linear"),
]
CASES = [
    pytest.param(seed, case, id="-".join(map(str, case)), marks=marks)
    for seed, case in enumerate([QUICK[0], *SLOW, *QUICK[1:]])
    for marks in [pytest.mark.ranks if case in QUICK else pytest.mark.slow]
]


def assert_same(comm, found, expected):
    error = comm.allreduce(np.abs(found - expected).max(initial=0), MPI.MAX)
    assert np.isfinite(found).all() and np.isfinite(expected).all()
    assert error < TOLERANCE * comm.allreduce(np.abs(expected).max(initial=0), MPI.MAX)


def assembled(problem):
    """This rank's share of the residual and of the Jacobian, by DOLFINx."""

    def compiled(form):
        return fem.form(form, jit_options=UNOPTIMISED, entity_maps=problem.maps)

    def dense(bilinear, u):
        matrix = fem.assemble_matrix(compiled(bilinear)).to_scipy(ghosted=True)
        return matrix.toarray()[:, : len(u.x.array)]

    def matrix(block, u):
        return dense(ufl.derivative(block, u, ufl.TrialFunction(u.function_space)), u)

    if problem.linear:
        a, L = problem.linear
        sizes = [len(u.x.array) for u in problem.functions]
        A = np.block(
            [
                [
                    np.zeros((size, len(u.x.array))) if block is None else dense(block, u)
                    for block, u in zip(row, problem.functions)
                ]
                for row, size in zip(a, sizes)
            ]
        )
        b = np.concatenate([fem.assemble_vector(compiled(block)).array for block in L])
        return A @ np.concatenate([u.x.array for u in problem.functions]) - b, A

    residual = np.concatenate([fem.assemble_vector(compiled(b)).array for b in problem.blocks])
    return residual, np.block([[matrix(b, u) for u in problem.functions] for b in problem.blocks])


def lowered(form, sample):
    """The same by the stored programs."""
    state, x = np.append(sample.values, 1.0)[:, None], sample.conditions.numbers
    terms = [term for term in form.terms if term.integral.role == "form"]
    with form.unmoved():
        residual = sum(form.residual(term, state, x) for term in terms)
        jacobian = sum(term.jacobian(state, x[None]) for term in terms)
    return residual[:-1], jacobian.toarray()[:-1, :-1]


def between_samples(data, residual, matrix):
    """Both between the samples, which no numbering of the degrees of freedom changes."""
    vectors, comm = np.array([sample.values for sample in data.samples]), data.space.comm
    return comm.allreduce(vectors @ residual), comm.allreduce(vectors @ matrix @ vectors.T)


def assert_split_is_whole(graph, roots, rng, guarded=True, degree=1):
    """Returns how many products there are. A singularity without a guard may spread its NaN."""
    inputs, data, state = rng.uniform(-1, 1, (3, 64, 5))

    def value(node):
        program = graph.program([node])
        return pointwise(program, input=inputs, data=data, state=state)[0] + np.zeros(5)

    parts = split(graph, roots, degree)
    for root, part in zip(roots, parts, strict=True):
        terms = [value(part.rest)]
        for (factor, leaves), coefficient in part.products.items():
            assert graph.depends[factor] in (0, INPUT) and graph.depends[coefficient] in (0, DATA)
            assert len(leaves) <= degree and all(graph.nodes[leaf][0] == "state" for leaf in leaves)
            terms.append(np.prod([*map(value, (factor, coefficient, *leaves))], axis=0))
        defined = np.isfinite(value(root)) & (guarded | np.isfinite(sum(terms)))
        error = np.abs(sum(terms) - value(root))[defined]
        assert np.all(error <= TOLERANCE * (1 + np.abs(terms).sum(0))[defined])
    return sum(len(part.products) for part in parts)


@pytest.mark.parametrize("seed, case", CASES)
def test_a_random_form_equals_its_assembly(seed, case, folder):
    problem = RandomForm(COMM, seed, *case)
    data = wgp.Dataset(problem.space, physics=problem.physics)
    for _ in range(3):
        inputs = problem.shuffle()
        data.add(problem.functions, dict.fromkeys(problem.space.ports, 0.0), **inputs)
    assert not data.form.facts.unsupported
    sample, expected = data.samples[-1], assembled(problem)
    for found, true in zip(lowered(data.form, sample), expected):
        assert_same(COMM, found, true)

    # Port totals, the source and the outputs, which DOLFINx assembles while the form is live.
    x = sample.conditions.numbers
    reading = data.binding.measure(problem.functions, None, x)
    rows = np.array([*reading.totals, reading.source, *reading.outputs.values()])
    assert_same(COMM, data.form.rows(sample.values, x), rows)
    meet = case[0] != "interval" and case[2] == "Lagrange" and not problem.linear
    assert any(term.integral.role == "corner" for term in data.form.terms) == meet

    graph, rng = Graph(), np.random.default_rng(seed)
    roots = [root for term in data.form.terms for root in graph.read(term.integral.program)]
    assert all(assert_split_is_whole(graph, roots, rng, degree=degree) > 0 for degree in (1, 2))

    # The file's mesh is numbered anew; each rank also reads it alone.
    data.save(folder / "random.data")
    for comm in [COMM, MPI.COMM_SELF][: COMM.size]:
        again = wgp.Dataset.load(folder / "random.data", comm)
        found = between_samples(again, *lowered(again.form, again.samples[-1]))
        for each, true in zip(found, between_samples(data, *expected)):
            assert_same(comm, each, true)
        assert_same(comm, again.form.rows(again.samples[-1].values, x), rows)


# Cell, the geometry's degree, the unknown's elements, and whether the nodes move.
SCRIPTS = [
    ("triangle", 1, "DG", True),
    ("interval", 1, "P2", True),
    ("quadrilateral", 2, "P2", True),
    ("tetrahedron", 1, "H(curl)", True),
    ("triangle", 2, "symmetric", False),
    ("triangle", 1, "Regge", True),
    ("triangle", 1, "MINI", True),
    ("tetrahedron", 1, "CR", False),
    ("triangle", 2, "H(div)", True),
    ("hexahedron", 1, "Real", False),
]


@pytest.mark.parametrize(
    "seed, case",
    [
        pytest.param(
            seed, case, id="-".join(map(str, case)), marks=[pytest.mark.slow] * bool(seed) + ranks
        )
        for seed, case in enumerate(SCRIPTS)
        for ranks in [[pytest.mark.ranks] * (case[2] in ("DG", "Real"))]
    ],
)
def test_a_random_script_equals_its_assembly(seed, case, folder):
    problem = RandomScript(COMM, seed, *case)
    data = wgp.Dataset(problem.space, physics=problem.physics)
    for _ in range(3):
        inputs = problem.shuffle()
        data.add(problem.functions, dict.fromkeys(problem.space.ports, 0.0), **inputs)
    assert not data.form.facts.unsupported
    expected = assembled(problem)
    reading = data.binding.measure(
        problem.functions, None, data.samples[-1].conditions.numbers, None, problem.varying
    )
    rows = np.hstack([reading.totals, reading.source, *reading.outputs.values()])

    # As training sees it, with each Function and the nodes in their modes.
    with as_built(data):
        view = numbered(data)
    assert [modes.scale.logarithmic for modes in view.form.varying].count(True) == 1
    sample = view.samples[-1]
    for found, true in zip(lowered(view.form, sample), expected):
        assert_same(COMM, found, true)
    assert_same(COMM, view.form.rows(sample.values, sample.conditions.numbers), rows)
    if problem.bcs:
        values = view.form.amounts(sample.conditions.numbers[None])[0] @ view.form.lifts
        assert_same(COMM, values, problem.fields["u_D"].x.array * view.form.fixed)

    data.save(folder / "random.data")
    for comm in [COMM, MPI.COMM_SELF][: COMM.size]:
        again = numbered(wgp.Dataset.load(folder / "random.data", comm))
        sample = again.samples[-1]
        found = between_samples(again, *lowered(again.form, sample))
        for each, true in zip(found, between_samples(data, *expected)):
            assert_same(comm, each, true)
        assert_same(comm, again.form.rows(sample.values, sample.conditions.numbers), rows)


@pytest.mark.parametrize("seed", range(4))
def test_the_linear_part_and_the_rest_sum_to_the_whole(seed):
    rng, products = np.random.default_rng(seed), 0
    names = [*ENTRYWISE, *["add", "mul", "mul", "div", "select"] * 12]
    for _ in range(40):
        graph = Graph()
        nodes = [graph.leaf(name, i) for name in ("input", "data", "state") for i in range(2)]
        nodes += [graph.zero, graph.one, graph.number(-0.7)]
        nodes += [graph("less", nodes[i], nodes[i + 1]) for i in (0, 2)]
        for name in rng.choice(names, 25).tolist():
            arguments = rng.choice(nodes, ENTRYWISE[name][0]).tolist()
            nodes.append(graph(name, *arguments))
        with np.errstate(all="ignore"):
            for degree in (1, 2):
                products += assert_split_is_whole(graph, nodes[-12:], rng, False, degree)
    assert products > 200


def test_a_guarded_singularity_stays_guarded_when_split():
    graph = Graph()
    a, x, u = (graph.leaf(name, 0) for name in ("input", "data", "state"))
    root = graph("mul", u, graph("mul", graph("log", a), graph("sqrt", x)))
    for guard in (a, x):
        root = graph("select", graph("less", graph.zero, guard), root, u)
    rng = np.random.default_rng(0)
    assert all(assert_split_is_whole(graph, [root], rng) == 3 for _ in range(4))
