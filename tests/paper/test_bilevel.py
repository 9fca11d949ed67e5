"""The parts of a bilevel step, against plain ways to the same numbers."""

import dataclasses

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import torch
from on_ranks import losses

from cases import drift
from dolfinx_whitneygp.circuit.terms.laws import EdgeInputs
from dolfinx_whitneygp.coarse import whitney
from dolfinx_whitneygp.gp.kernels import Kernel
from dolfinx_whitneygp.gp.points import Points
from dolfinx_whitneygp.gp.schur import SchurSolver
from dolfinx_whitneygp.training.partitions.coarsen import best_anchored, embed
from dolfinx_whitneygp.training.partitions.law.inner import Inner
from dolfinx_whitneygp.training.partitions.network import bilevel


@pytest.mark.parametrize("structure", ["boundary", "independent", "shared"])
def test_a_left_out_misfit_and_its_slope_are_those_of_a_refit(structure):
    rng, count = np.random.default_rng(0), 7
    points = Points(rng.normal(size=(count, 1)), rng.normal(size=(count, 2)))
    embedding, potentials = rng.normal(size=(count, 5, 2)), rng.normal(size=(count, 4))
    targets, direction = rng.normal(size=(2, count, 4)) @ (np.eye(4) - 1 / 4)
    edges = EdgeInputs("endpoint", 2, 4, 1.0, [0], structure == "shared")

    def problem(rows, targets):
        by_edge = None if structure == "boundary" else edges
        return Inner(
            by_edge, points.take(rows), potentials[rows], targets[rows], 1.0, embedding[rows]
        )

    def refitted(targets):
        misses = []
        for row in range(count):
            law = problem(np.arange(count) != row, targets).solve(solver, kernel)
            if structure == "boundary":
                mean = law.regressions[0].mean(points)[row]
            else:
                mean = law.mean(edges(points, potentials, embedding)[0][row])
            misses.append(targets[row] - mean)
        return np.array(misses)

    whole = problem(np.arange(count), targets)
    if structure == "boundary":
        kernel = Kernel("linear", "matern52", [0], 0, 1, 2, np.zeros(0))
    else:
        kernel = whole.blank(structure)
    kernel = dataclasses.replace(kernel, theta=np.append(kernel.theta[:-1] - 2, -25))
    with SchurSolver() as solver:
        law, given = whole.solve(solver, kernel), torch.from_numpy(targets)
        misses, slope = torch.autograd.functional.jvp(
            lambda y: whole.left_out(law, y), given, torch.from_numpy(direction)
        )
        assert misses.numpy() == pytest.approx(refitted(targets), abs=1e-7)
        assert slope.numpy() == pytest.approx(refitted(direction), abs=1e-7)


@pytest.mark.ranks
def test_a_batch_of_partitions_gives_each_ones_operators_and_the_best_anchors():
    space, rng = drift()[0].space, np.random.default_rng(0)
    W = torch.from_numpy(rng.normal(size=(5, 3, 2)) @ space.centroids.T[:2] * 3).softmax(1)

    def results(W):
        operators = whitney.assemble(space, W)
        return [*operators, whitney.diffusion(space, operators, 2.0)[0], embed(space, operators)]

    for together, alone in zip(results(W), zip(*map(results, W))):
        assert np.asarray(together) == pytest.approx(np.stack(alone), rel=1e-9, abs=1e-9)

    drive, anchors = (torch.from_numpy(rng.normal(size=shape)) for shape in ((5, 2), (2, 3)))
    fields, start = ((drive @ anchors)[..., None] * W).sum(1), torch.zeros(5, 3).double()
    states = best_anchored(drive, start, *whitney.normal_equations(space, W, fields, start))
    assert states.numpy() == pytest.approx((drive @ anchors).numpy(), abs=2e-4)


@pytest.mark.ranks
def test_a_mesh_taken_in_pieces_gives_the_same_gradient(monkeypatch):
    problem = drift()[0]
    optimiser, (_, loss) = losses(problem.dataset(problem.design(8, 0)))
    value, gradient = optimiser.gradient(loss())
    monkeypatch.setattr(bilevel, "_PAIRS", 8 * 25)
    other, pieces = optimiser.gradient(loss())
    assert other == pytest.approx(value) and pieces == pytest.approx(gradient, abs=1e-9 * value)
