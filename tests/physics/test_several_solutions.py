"""Forms with several solutions: a query takes the one that the solves took, or is in doubt."""

import functools

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from native.backends import answer_on, assert_agree, attempt

import dolfinx_whitneygp as wgp
from cases import largest
from dolfinx_whitneygp.training.processes.classify import classify
from export.simulators import Program, python
from helpers import COMM, serial, slow

pytestmark = pytest.mark.filterwarnings("ignore::dolfinx_whitneygp.ExtrapolationWarning")
ENDS = {"left": lambda x: x[0] < 1e-9, "right": lambda x: x[0] > 1 - 1e-9}
HELD = dict.fromkeys(ENDS, 0)
#: The reaction, the ranges of a and b, and the height of the solver's first guess.
KINDS = {
    "strut": (
        lambda u, a, b: a * ufl.sin(u) + b,
        [(8, 12), (-0.2, 0.2)],
        lambda a, b: 2.5 * np.sign(b),
    ),
    "strut that leans one way": (
        lambda u, a, b: a * ufl.sin(u) + b,
        [(8, 12), (0.001, 0.05)],
        lambda a, b: 2.5,
    ),
    "wells with a curved border": (
        lambda u, a, b: a * (u - u**3) + b,
        [(20, 40), (-1, 1)],
        lambda a, b: np.sign(b - ((a - 30) / 10) ** 2 + 0.4),
    ),
    "wells at random": (
        lambda u, a, b: a * (u - u**3) + b,
        [(20, 40), (-1, 1)],
        lambda a, b: np.sign(np.sin(1e5 * a)),
    ),
    "upper branch of Bratu": (
        lambda u, a, b: a * ufl.exp(u) + b,
        [(1.5, 3), (0, 0.2)],
        lambda a, b: 4.8 - a,
    ),
}


class Beam:
    """``-u'' = reaction(u, a, b)`` between held ends, solved by DOLFINx."""

    def __init__(self, kind):
        reaction, self.ranges, self._height = KINDS[kind]
        line = mesh.create_unit_interval(COMM, 24)
        V = fem.functionspace(line, ("Lagrange", 1))
        self.u, v = fem.Function(V), ufl.TestFunction(V)
        self.a, self.b = fem.Constant(line, 0.0), fem.Constant(line, 0.0)
        F = (self.u.dx(0) * v.dx(0) - reaction(self.u, self.a, self.b) * v) * ufl.dx
        bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, at), V) for at in ENDS.values()]
        options = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "snes_rtol": 1e-12}
        options |= {"snes_atol": 1e-12, "snes_error_if_not_converged": True}
        self._solver = NonlinearProblem(
            F, self.u, bcs=bcs, petsc_options_prefix="beam_", petsc_options=options
        )
        self._mean = fem.form(self.u * ufl.dx)
        physics = wgp.Physics(
            F,
            self.u,
            bcs=bcs,
            parameters={"a": self.a, "b": self.b},
            boundary=HELD,
            outputs={"mean": self.u * ufl.dx},
        )
        self.data = wgp.Dataset(wgp.FineSpace(line, ports=ENDS), physics=physics)

    def draw(self, count, seed):
        return np.random.default_rng(seed).uniform(*np.transpose(self.ranges), (count, 2))

    def solve(self, row):
        self.a.value, self.b.value = row
        self.u.interpolate(lambda x: self._height(*row) * np.sin(np.pi * x[0]))
        self._solver.solve()
        return COMM.allreduce(fem.assemble_scalar(self._mean))


@functools.cache
def trained(kind, seed=0, count=40):
    beam = Beam(kind)
    for row in beam.draw(count, seed):
        beam.solve(row)
        beam.data.record()
    return beam, wgp.fit(beam.data, progress=False)


def ask(circuit, rows):
    return circuit.predict(parameters={"a": rows[:, 0], "b": rows[:, 1]}, boundary=HELD)


def failed(answer):
    return isinstance(answer, str)


@pytest.mark.filterwarnings("ignore::dolfinx_whitneygp.ExtrapolationWarning")
@pytest.mark.parametrize("kind", ["strut", "strut that leans one way", *map(slow, list(KINDS)[2:])])
def test_the_compiled_short_cut_finds_the_solution_of_newtons_method(kind):
    """Also past the folds and the bifurcations beyond the training ranges, or else neither does.

    Where Newton's steps wander, the last bits of a query decide whether NumPy finds a solution.
    There C must give what NumPy gives for some such bits, and neither may claim to be sure.
    """
    beam, model = trained(kind, 0)
    low, high = np.transpose(beam.ranges)
    rows = low + (high - low) * np.random.default_rng(5).uniform(-0.5, 1.5, (150, 2))

    def answers(backend, rows):
        return answer_on(
            backend, model.compile(), lambda c: [attempt(ask, c, r[None]) for r in rows]
        )

    wandering = 0
    for row, compiled, plain in zip(rows, answers("c", rows), answers("numpy", rows)):
        if failed(compiled) != failed(plain):
            wandering += 1
            assert (plain if failed(compiled) else compiled).outside.all()
            nearby = answers("numpy", row * (1 + 2e-16 * np.arange(-16, 17)[:, None]))
            plain = next(other for other in nearby if failed(other) == failed(compiled))
        assert_agree(compiled, plain)
    assert wandering <= 2


def shares(kind, seed=0):
    """Of fresh queries: the wrong, the wrong that neither band nor flag shows, and the flagged."""
    beam, model = trained(kind, seed)
    rows = beam.draw(200, 100 + seed)
    true = np.array([beam.solve(row) for row in rows])
    answer = ask(model.compile(), rows)
    low, high = answer.interval("mean")
    wrong = np.abs(answer.outputs["mean"] - true) > 1e-3
    silent = wrong & ((true < low) | (true > high)) & ~answer.outside
    return wrong.mean(), silent.mean(), answer.outside.mean()


@pytest.mark.parametrize(
    ("kind", "most_wrong", "most_flagged"),
    [
        pytest.param("strut", 0.05, 0.1, marks=pytest.mark.ranks),
        ("strut that leans one way", 0.0, 0.05),
        slow("wells with a curved border", 0.15, 0.2),
        slow("upper branch of Bratu", 0.0, 0.05),
    ],
)
def test_queries_take_the_branch_of_the_solves_or_say_that_they_may_not(
    kind, most_wrong, most_flagged
):
    wrong, silent, flagged = shares(kind)
    assert silent == 0
    assert wrong <= most_wrong
    assert flagged <= most_flagged


def test_solves_that_take_any_branch_leave_bands_that_hold_both():
    wrong, silent, flagged = shares("wells at random")
    assert wrong > 0.3 and silent == 0 and flagged > 0.5


def test_the_band_is_narrow_away_from_the_border_and_has_both_solutions_at_it():
    beam, model = trained("strut")
    far = ask(model.compile(), np.array([[11.5, 0.15], [11.5, -0.15], [8.2, 0.001]]))
    assert far.std["mean"].max() < 1e-4 and not far.outside.any()
    near = model.predict(parameters={"a": 11.5, "b": 0.0}, boundary=HELD)
    low, high = near.interval("mean")
    assert low < beam.solve([11.5, -1e-9]) < -0.5 < 0.5 < beam.solve([11.5, 1e-9]) < high
    assert largest(near.u_std.x.array) > 0.1


def test_a_query_beyond_a_fold_is_flagged_with_its_reason():
    """The solves lean one way. A load that pushes the other way makes the strut snap through."""
    model = trained("strut that leans one way")[1]
    answer = ask(model.compile(), np.array([[11.0, -1.0]]))
    assert answer.outputs["mean"][0] < 0
    assert any("could not be followed" in reason for reason in answer.warnings)


@serial
@pytest.mark.parametrize("kind", ["strut", "strut that leans one way"])
def test_a_file_and_c_choose_and_doubt_as_python_does(kind, tmp_path):
    beam, model = trained(kind)
    model.compile().save(tmp_path / "strut.wgp")
    circuit = wgp.Circuit.load(tmp_path / "strut.wgp")
    x = np.pad(beam.draw(200, 7), ((0, 0), (0, 2)))
    answers, statuses = Program(circuit, tmp_path / "m.c").calls([("p", 0, row) for row in x])
    expected = python(model.compile(), x)
    assert not any(statuses)
    assert answers == pytest.approx(expected, rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_a_border_is_as_sure_as_it_says(seed):
    rng = np.random.default_rng(seed)
    points, normal = rng.uniform(-1, 1, (2040, 3)), rng.normal(size=3)
    sides = np.sign(points @ normal + 0.2)
    lead = classify(points[:40], sides[:40])(points[40:]) * sides[40:]
    assert np.mean(lead < 0) < 0.1 and np.mean(lead < -2) < 0.005 and np.mean(lead > 2) > 0.6
