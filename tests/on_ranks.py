"""Run by test_ranks.py on several rank counts: ``on_ranks.py FOLDER``. Prints its numbers."""

import json
import sys
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
import torch
import ufl

import dolfinx_whitneygp as wgp
from benchmarks.problems import assembly
from cases import Drift, fit, integral
from dolfinx_whitneygp.training.checkpoint import Checkpoint
from dolfinx_whitneygp.training.options import Options, running
from dolfinx_whitneygp.training.partitions.coarsen import coarsen
from dolfinx_whitneygp.training.partitions.network import bilevel, descent, warm_up
from dolfinx_whitneygp.training.partitions.responses import fit_responses
from dolfinx_whitneygp.training.solves.samples import prepare
from helpers import COMM


def losses(data):
    """The warm-up's and the bilevel stage's losses, as functions, and the network's optimiser."""
    options = Options(0, None, "network", "linear", "boundary", "auto", "soap", 10, 1, 0.0)
    with running(COMM, options, "cpu", None, Checkpoint(COMM, None), False) as run:
        samples = prepare(data, 0)
        network = warm_up.NetworkFit(run, samples, fit_responses(run, samples), corrects=False)
        network.transformer.weights["head"].data *= 100  # away from the uniform partition
        by_cell = np.zeros(len(data.space.volumes))
        stage = bilevel.Bilevel(network, coarsen(run, samples, network.basis(by_cell)))
    stage.inner = lambda points, potentials, embedding, targets: (
        0 * targets + 0.01
    )  # a fixed learnt current
    return network.optimiser, [lambda: network.loss(1, network.kept), lambda: stage.loss(0)]


def main(folder):
    warm_up._CELLS, descent._PRECISION = 50, torch.float64
    problem, result = Drift(), {}
    data = problem.dataset(problem.design(8, 0))
    optimiser, functions = losses(data)
    for name, loss in zip(("warm-up", "bilevel"), functions):
        value, gradient = optimiser.gradient(loss())
        result[name] = [value, *gradient[::37]]

    if not (folder / "model.wgp").exists():
        fit(data, basis="hybrid", steps=20).save(folder / "model.wgp")
        component = assembly.Component(COMM)
        data = component.dataset(component.design(16, 0))
        data.save(folder / "component.data")
        fit(data).save(folder / "component.wgp")
    p = wgp.load(folder / "model.wgp", problem.space).predict(**problem.at([0.3, 0.6]))
    x = ufl.SpatialCoordinate(problem.space.mesh)
    fields = [p.u, p.u_std, *p.flux_field]
    result["model"] = [*p.flux.values(), *(integral(f * x[0] * x[1] * ufl.dx) for f in fields)]
    assert len(set(COMM.allgather(str([p.flux, p.std])))) == 1

    data = wgp.Dataset.load(folder / "component.data")
    report = wgp.load(folder / "component.wgp", data.space).validate(data)
    result["dataset"] = [
        data.space.complex.volume,
        *data.space.complex.areas,
        1 + report.field_error,
    ]

    F, u, bcs, interface = assembly.host(COMM)
    circuit = wgp.Circuit.load(folder / "component.wgp")
    with wgp.CoupledProblem(F, u, circuit, interface, bcs=bcs) as coupled:
        solution = coupled.solve()
    result["coupled"] = [*solution.boundary.values(), *solution.prediction.flux.values()]
    if COMM.rank == 0:
        print(json.dumps(result))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
