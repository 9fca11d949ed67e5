"""What the ranks exchange in one training step of the network.

Calls and payloads are counted at the communicator, and PETSc's own messages in its log.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import torch

import dolfinx_whitneygp as wgp
from benchmarks.measure import record
from benchmarks.problems.bell import Bell
from dolfinx_whitneygp.gp.schur import SchurSolver
from dolfinx_whitneygp.training.checkpoint import Checkpoint
from dolfinx_whitneygp.training.options import Options, Run
from dolfinx_whitneygp.training.partitions.network.warm_up import NetworkFit
from dolfinx_whitneygp.training.partitions.responses import fit_responses
from dolfinx_whitneygp.training.solves.samples import prepare

STEPS = 5


class Counting:
    """A communicator that logs the name and the array payload of each call."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm, self.log = comm, []

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._comm, name)

        def logged(*arguments: Any, **options: Any) -> Any:
            self.log.append((name, getattr(arguments[0], "nbytes", 0) if arguments else 0))
            return member(*arguments, **options)

        return logged if callable(member) else member


def network(data: wgp.Dataset) -> Callable[[], Any]:
    """A function that takes one warm-up step of the network-only basis."""
    from tqdm import tqdm

    comm = data.space.comm
    options = Options(0, None, "network", "linear", "boundary", "auto", "soap", 2000, 0, 0.0)
    with SchurSolver() as solver:
        run = Run(
            comm, options, torch.device("cpu"), solver, tqdm(disable=True), Checkpoint(comm, None)
        )
        samples = prepare(data, 0)
        network = NetworkFit(run, samples, fit_responses(run, samples), corrects=False)
    steps = itertools.count()

    def step() -> int:
        network.optimiser.step(network.loss(next(steps), network.kept), 0.1)
        return sum(parameter.numel() for parameter in network.optimiser.parameters)

    return step


if __name__ == "__main__":
    world = MPI.COMM_WORLD
    problem = Bell(world)
    data = problem.dataset(problem.design(16, 0))
    counting = data.space.comm = Counting(data.space.comm)
    step = network(data)
    weights = step()
    counting.log.clear()
    PETSc.Log.begin()
    event = PETSc.Log.Event("steps")
    with event:
        for _ in range(STEPS):
            step()
    counts = [len(counting.log), sum(size for _, size in counting.log)]
    counts.append(event.getPerfInfo()["numMessages"] + event.getPerfInfo()["numReductions"])
    calls, payload, petsc = world.allreduce(np.array(counts)) / STEPS
    if world.rank == 0:
        result = {"weights": weights, "calls": calls, "payload": payload, "petsc": petsc}
        record(f"messages_{world.size}", result)
