"""The same numbers on 1, 2 and 3 ranks, and no hang."""

import json
import platform

from mpi4py import MPI

import numpy as np
import pytest
import torch
import ufl
from on_ranks import losses

from benchmarks.problems.forms import ThermalBlock
from benchmarks.problems.timed import LinearHeat
from cases import drift, fit, integral
from dolfinx_whitneygp.training.partitions.network import descent
from helpers import COMM, ROOT, ROUGHNESS, run, serial


@serial
@pytest.mark.slow
def test_losses_gradients_files_and_coupling_agree(folder):
    script = [ROOT / "tests" / "on_ranks.py", folder]
    first, *others = (json.loads(run(script, ranks).stdout.splitlines()[-1]) for ranks in (2, 1, 3))
    for other in others:
        for name, values in first.items():
            limit = max(1e-9, ROUGHNESS) * np.abs(values).max()
            assert np.abs(np.subtract(values, other[name])).max() <= limit, name


UNLIKE = """
import os, sys
from mpi4py import MPI

if MPI.COMM_WORLD.rank:
    os.environ["OPENBLAS_CORETYPE"] = "Nehalem"

import pytest
sys.exit(pytest.main(["-q", "-p", "no:cacheprovider", *sys.argv[1:]]))
"""


@serial
@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="names a kernel of x86-64")
def test_ranks_that_round_differently_train_as_well():
    """One rank has the BLAS kernels of an old processor, as on a cluster of unlike nodes."""
    tests = [
        "history/test_schemes.py::test_a_circuit_takes_the_solvers_steps[yielding]",
        "time/test_with_form.py::test_uneven_steps_follow_the_solver_and_balance",
        "scripts/test_gallery.py::test_a_script_s_model_is_as_good_as_a_projection[submesh]",
    ]
    run(["-c", UNLIKE, *tests], ranks=2, cwd=ROOT / "tests")


@serial
@pytest.mark.slow
def test_no_call_keeps_its_callers_solvers_alive(folder):
    output = run([ROOT / "tests" / "held_frames.py", folder], ranks=2).stdout
    assert json.loads(output.splitlines()[-1]) == ["control"]


@pytest.mark.parametrize("stage", [0, 1], ids=["warm-up", "bilevel"])
def test_the_networks_gradient_matches_finite_differences(stage, monkeypatch):
    monkeypatch.setattr(descent, "_PRECISION", torch.float64)
    optimiser, functions = losses(drift()[1])
    gradient = optimiser.gradient(functions[stage]())[1]
    start = torch.nn.utils.parameters_to_vector(optimiser.parameters).detach()
    direction = np.random.default_rng(0).normal(size=len(start))

    def at(step):
        moved = start + step * torch.from_numpy(direction)
        torch.nn.utils.vector_to_parameters(moved, optimiser.parameters)
        return COMM.allreduce(functions[stage]().item())

    assert (at(1e-7) - at(-1e-7)) / 2e-7 == pytest.approx(gradient @ direction, rel=2e-7)


def steady_band(comm):
    problem = ThermalBlock(comm, 9)
    model = fit(problem.recorded(problem.design(16, 0)), basis="form", partitions=8)
    p = model.predict(**problem.at(np.full(problem.dimension, 0.4)))
    return [p.std["left"], *moments(p.u_std)]


def band_of_a_run(comm):
    problem = LinearHeat(comm, 6)
    cases = [case._replace(initial=0.5) for case in problem.jumps(2, 40)]
    model = fit(problem.with_form(cases), basis="form", partitions=5)
    run = cases[0].simulate(model)
    starts = model.compile().engine.errors.estimator.start_range
    return [run.std["left"][-1], *moments(run.field_std(-1)), *starts.ravel()]


def moments(function):
    x = ufl.SpatialCoordinate(function.function_space.mesh)
    return [integral(weight * function * ufl.dx) for weight in (1, *x)]


@pytest.mark.ranks
@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
@pytest.mark.parametrize("band", [steady_band, band_of_a_run])
def test_bands_are_those_of_one_rank(band):
    assert band(COMM) == pytest.approx(band(MPI.COMM_SELF), rel=1e-6)
