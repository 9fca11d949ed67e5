"""The fit with a form, beside its peers: ``python -m benchmarks.physics NAME [SEED...]``.

Times are CPU times.
"""

from __future__ import annotations

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy.stats import qmc

import dolfinx_whitneygp as wgp
from benchmarks.measure import flux_error, record
from benchmarks.peers import ExpertGP, Peer, ReducedBasis
from benchmarks.peers.projected import AffineBasis, InterpolatedBasis
from benchmarks.problems import forms

#: How to make each problem, its numbers of solves, and pyMOR's method for it, if any suits.
PROBLEMS: dict[str, tuple[Callable[[MPI.Comm], forms.FormProblem], tuple[int, ...], Any]] = {
    "block": (forms.ThermalBlock, (32,), AffineBasis),
    "p_laplacian": (lambda comm: forms.PLaplacian(comm, 44), (32,), InterpolatedBasis),
    "mixed_bell": (forms.MixedBell, (16, 32), lambda problem, _: ReducedBasis(problem)),
    "reaction": (forms.Reaction, (32,), InterpolatedBasis),
    "cookies": (forms.Cookies, (64,), AffineBasis),
    "extra": (lambda comm: forms.ThermalBlock(comm, extra=0.03), (32,), AffineBasis),
    "leak": (lambda comm: forms.ThermalBlock(comm, leak=0.5), (32,), AffineBasis),
    "wall": (forms.Wall, (32,), None),
}
SEEDS = (21,)
TESTS, TEST_SEED = 128, 51
Z95 = 1.959964
ROUND_OFF = 1e-12

#: The cells' means, the fluxes followed by the outputs, and the ends of their bands or None.
Answer = tuple[np.ndarray, np.ndarray, Any]


class Solves:
    """Inputs and their solves, as a dataset with physics and as the peers' arrays."""

    def __init__(self, problem: forms.FormProblem, inputs: list[dict[str, Any]]) -> None:
        self.inputs, self.data, self.ports = inputs, problem.recorded(inputs), len(problem.boundary)
        samples, count = self.data.samples, len(problem.parameters)
        numbers = np.array([sample.conditions.numbers for sample in samples])
        self.z, self.b = numbers[:, :count], numbers[:, count:-1]
        self.fields = np.array([sample.u for sample in samples])
        self.readings = np.array([[*s.totals, *s.outputs.values()] for s in samples])


def score(answer: Answer, true: Solves) -> dict[str, float]:
    """Mean relative L2 error, the ports' summed error over their summed size, and the bands'.

    Collective. An output's error is its worst over its largest value. A reading that is exact to
    round-off has no say in the width.
    """
    (fields, readings, bands), space, n = answer, true.data.space, true.ports
    squares = np.array([(fields - true.fields) ** 2, true.fields**2]) @ space.volumes
    squares = space.comm.allreduce(squares)
    errors, sizes = np.abs(readings - true.readings), np.abs(true.readings)
    result = {
        "field": np.sqrt(squares[0] / squares[1]).mean(),
        "flux": flux_error(readings[:, :n], true.readings[:, :n]),
    }
    if errors.shape[1] > n:
        result["output"] = (errors.max(0) / sizes.max(0))[n:].max()
    if bands is not None:
        low, high = bands
        result["coverage"] = np.mean((low <= true.readings) & (true.readings <= high), 0).min()
        rough = errors.mean(0) > ROUND_OFF * sizes.mean(0)
        widths = np.median(high - low, 0)[rough] / 2 / errors.mean(0)[rough]
        result["width"] = widths.max(initial=0)
    return result


def scored(model: wgp.Surrogate, true: Solves) -> dict[str, Any]:
    """`score` of a model, with its imbalance and its choice of circuit. Collective."""
    answers, cells = [model.predict(**point) for point in true.inputs], true.fields.shape[1]
    fields = np.array([p.u.x.array[:cells] for p in answers])
    readings = np.array([[*p.flux.values(), *p.outputs.values()] for p in answers])
    bands = np.array([[p.interval(name) for name in p.flux | p.outputs] for p in answers])
    fluxes = readings[:, : true.ports]
    excess = np.abs(fluxes.sum(1) - [p.source for p in answers]) / np.abs(fluxes).sum(1)
    result = score((fields, readings, bands.transpose(2, 0, 1)), true)
    return result | {"imbalance": excess.max(), "circuit": model.info["circuit"]}


@contextmanager
def without_form(data: wgp.Dataset) -> Iterator[None]:
    """Make `fit` take the same solves and sources, and leave their form aside."""
    facts = data.form.facts
    facts.unsupported = "it is withheld"
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The model is from the data alone")
            yield
    finally:
        facts.unsupported = ""


def mean_output(problem: forms.FormProblem, model: wgp.Surrogate) -> float:
    """The mean of a problem's one output over its parameters' ranges, by 4,096 Sobol points."""
    low, high = np.transpose(list(problem.parameters.values()))
    z = qmc.scale(qmc.Sobol(len(low), rng=0).random_base2(12), low, high)
    parameters = dict(zip(problem.parameters, z.T))
    p = model.compile().predict(parameters=parameters, boundary=problem.boundary)
    return float(np.mean(*p.outputs.values()))


def ours(problem: forms.FormProblem, train: Solves, test: Solves, seed: int) -> dict[str, Any]:
    """The default fit."""
    start = time.process_time()
    model = wgp.fit(train.data, seed=seed, progress=False)
    row = {"training": time.process_time() - start}
    if isinstance(problem, forms.Cookies):
        row["mean"] = mean_output(problem, model)
    return row | scored(model, test)


def theirs(peer: Peer, train: Solves, test: Solves) -> dict[str, Any]:
    """A peer. One that learns from the data gets a second process for the outputs."""
    start, n = time.process_time(), train.ports
    peer.fit(train.z, train.b, train.fields, train.readings[:, :n])
    second = None
    if isinstance(peer, ExpertGP) and train.readings.shape[1] > n:
        second = ExpertGP().fit(train.z, train.b, train.readings[:, n:], train.readings[:, n:])
    row = {"training": time.process_time() - start}
    fields, readings, std = peer.predict(test.z, test.b)
    row["failures"] = getattr(peer, "failures", 0)
    if second is not None:
        readings, std = map(np.hstack, zip((readings, std), second.predict_flux(test.z, test.b)))
    bands = None if std is None else (readings - Z95 * std, readings + Z95 * std)
    return row | score((fields, readings, bands), test)


def main(name: str, *seeds: int) -> None:
    """Measure and record."""
    warnings.simplefilter("ignore")
    make, sizes, reduced = PROBLEMS[name]
    problem, rows = make(MPI.COMM_SELF), []
    test = Solves(problem, problem.random(TESTS, TEST_SEED))
    periods = [problem.periodic.get(name) for name in problem.parameters]
    for seed in seeds or SEEDS:
        for size in sizes:
            train = Solves(problem, problem.design(size, seed))
            found = {"whitneygp, with the form": ours(problem, train, test, seed)}
            with without_form(train.data):
                found["whitneygp, data alone"] = ours(problem, train, test, seed)
            expert = ExpertGP(periods, problem.space.volumes, seed)
            found["POD + GP, expert"] = theirs(expert, train, test)
            if reduced is not None:
                found["pyMOR"] = theirs(reduced(problem, train.data), train, test)
            if problem.incomplete:
                alone = Solves(forms.ThermalBlock(MPI.COMM_SELF), test.inputs)
                found["The form alone, on the mesh"] = score(
                    (alone.fields, alone.readings, None), test
                )
            rows += [{"method": k, "size": size, "seed": seed} | row for k, row in found.items()]
    record(f"physics_{name}", {"cells": len(problem.space.volumes), "rows": rows})


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
