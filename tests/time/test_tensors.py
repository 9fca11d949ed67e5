"""A quadratic form in time is projected exactly, with no quadrature points."""

import dataclasses

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

import dolfinx_whitneygp as wgp
from benchmarks.problems.forms import NEWTON
from benchmarks.problems.timed import NonlinearHeat, arrays, errors
from cases import ENDS, fit, integral, largest
from dolfinx_whitneygp.circuit.terms.tensors import Tensors
from helpers import COMM, ROOT, slow

STEP = 0.02


class Reactor:
    """Two species on a bar of few cells, which a basis spans whole. They react at the rate k.

    The first one's diffusivity grows with the second, taken at the share ``theta`` of the step.
    """

    def __init__(self, theta, order=1):
        line = mesh.create_unit_interval(COMM, 6)
        V = fem.functionspace(line, ("Lagrange", 1, (2,)))
        self.u, self.old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        self.k, self.left = fem.Constant(line, 1.0), fem.Constant(line, np.zeros(2))
        self.space, dt = wgp.FineSpace(line, ports=ENDS), fem.Constant(line, STEP)
        u, (x,) = self.u, ufl.SpatialCoordinate(line)
        mean = theta * u + (1 - theta) * self.old
        F = ufl.dot(u - self.old, v) / dt + (1 + x * mean[1]) * u[0].dx(0) * v[0].dx(0)
        F += u[1].dx(0) * v[1].dx(0) + self.k * mean[0] ** order * mean[1] * (v[0] + 2 * v[1])
        self.F, self.product = F * ufl.dx, x * u[0] * u[1] * ufl.dx
        values = self.left, fem.Constant(line, np.array([0.2, 0.7]))
        dofs = [fem.locate_dofs_geometrical(V, at) for at in ENDS.values()]
        bcs = [fem.dirichletbc(value, own, V) for value, own in zip(values, dofs)]
        self.solver = NonlinearProblem(
            self.F, u, bcs=bcs, petsc_options_prefix="reactor_", petsc_options=dict(NEWTON)
        )
        inputs = {"parameters": {"k": self.k}, "boundary": dict(zip(ENDS, values))}
        self.physics = wgp.Physics(
            self.F, u, bcs, **inputs, outputs={"product": self.product}, previous=self.old, step=dt
        )

    def march(self, k, lefts):
        self.k.value, self.u.x.array[:] = k, 0.5
        yield
        for self.left.value in lefts:
            self.old.x.array[:] = self.u.x.array
            self.solver.solve()
            yield

    def model(self):
        data, rng = wgp.Dataset(self.space, physics=self.physics), np.random.default_rng(0)
        for k in (1.0, 4.0, 7.0, 10.0):
            steps = self.march(k, rng.random((25, 2)))
            next(steps)
            self.old.x.array[:] = self.u.x.array
            run = data.trajectory(0.0)
            for step, _ in enumerate(steps, 1):
                run.record(STEP * step)
        return fit(data)


@pytest.mark.ranks
@pytest.mark.parametrize("theta", [0.5, slow(1.0), slow(0.0)])
def test_a_whole_basis_gives_the_solvers_own_steps(theta):
    reactor = Reactor(theta)
    model = reactor.model()
    assert model.compile().engine.equations.term(Tensors)
    assert model.info["size"]["quadrature_points"] == 0
    lefts = 0.5 + 0.4 * np.sin(np.outer(np.arange(30), [0.3, 0.7]))
    inputs = {"parameters": {"k": 5.5}, "boundary": {"left": lefts, "right": (0.2, 0.7)}}
    run = model.simulate(STEP * np.arange(31), initial=0.5, **inputs)
    products = [integral(reactor.product) for _ in reactor.march(5.5, lefts)][1:]
    assert run.outputs["product"] == pytest.approx(products, rel=1e-8)
    assert largest(run.solution(-1).x.array - reactor.u.x.array) < 1e-9


@pytest.mark.slow
def test_a_cubic_form_keeps_its_points():
    model = Reactor(1.0, order=2).model()
    equations = model.compile().engine.equations
    (of_output,) = (term for term in equations.terms if isinstance(term, Tensors))
    assert of_output.tensors.shape[1] == len(equations.layout.sizes)
    assert model.info["size"]["quadrature_points"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("runs", [1, 3, 5])
def test_bands_cover_what_a_truncated_basis_lacks(runs):
    problem = NonlinearHeat(COMM, 14)
    cases = problem.jumps(runs, 120, seed=2)
    model = fit(problem.with_form(cases))
    covered = []
    for case in problem.waves(150, seed=3):
        record = problem.solved(case._replace(parameters=cases[0].parameters))
        run = record.case.simulate(model)
        assert max(errors(problem.space, record, *arrays(problem.space, run))) < 1e-4
        flux, std = (np.column_stack([*part.values()]) for part in (run.flux, run.std))
        covered.append(np.abs(flux - record.flux) <= 1.96 * std)
    assert model.info["size"]["quadrature_points"] == 0 and np.mean(covered) >= 0.9


@pytest.mark.slow
def test_bands_from_one_step_response_cover_other_waveforms():
    problem = NonlinearHeat(COMM, 14)
    held = {"parameters": {"m": 0.3}, "boundary": {"left": 1.0, "right": 0.0}}
    model = fit(problem.with_form([problem.jumps(1, 150)[0]._replace(**held)]))
    for case in problem.waves(150, seed=4):
        boundary = case.boundary | {"right": 0.0}
        record = problem.solved(case._replace(parameters=held["parameters"], boundary=boundary))
        run = record.case.simulate(model)
        flux, std = (np.column_stack([*part.values()]) for part in (run.flux, run.std))
        assert np.mean(np.abs(flux - record.flux) <= 1.96 * std) >= 0.9
        assert np.median(std) < 1e-3 * np.abs(record.flux).max()


@pytest.mark.parametrize("cut", [np.s_[:0], np.s_[:, 1:], np.s_[:, :, 1:], np.s_[:, :, 1:, 1:]])
def test_tensors_of_another_shape_are_refused(cut):
    equations = wgp.Circuit.load(ROOT / "tests" / "data" / "circuit-6.wgp").engine.equations
    term = equations.term(Tensors)
    term.check(equations.layout, equations.storage.size)
    with pytest.raises(ValueError, match="do not fit|results instead"):
        damaged = dataclasses.replace(term, tensors=term.tensors[cut])
        damaged.check(equations.layout, equations.storage.size)
