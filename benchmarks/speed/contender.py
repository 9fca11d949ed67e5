"""One problem's jobs, timed on request: ``contender NAME all|own``.

It trains, and prints the names of its jobs. For each name on its input it then prints the seconds
of a call. With ``own`` it has only the package's own queries, through calls that each release has.
"""

from __future__ import annotations

import itertools
import json
import sys
import time
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from mpi4py import MPI

import dolfinx_whitneygp as wgp
from benchmarks import accuracy, physics, timed
from benchmarks.measure import scratch
from benchmarks.names import FRONTIER, HEADLINE
from benchmarks.peers import ExpertGP
from benchmarks.peers.timed import OperatorInference, PodGalerkin
from benchmarks.problems.forms import PLaplacian
from benchmarks.problems.systems import NeoHookean
from benchmarks.speed import programs

COMM = MPI.COMM_SELF
INPUTS = 32
BATCH = 512
BURST = 0.05  # seconds for which a job is repeated, after one call that warms the caches
#: Gives the seconds of one call.
Job = Callable[[], float]
Jobs = dict[str, Job]


def over(call: Callable[[Any], Any], arguments: Iterable[Any], parts: int = 1) -> Job:
    """The mean time of a call on some arguments in turn, over its parts."""
    endless = itertools.cycle(arguments)

    def job() -> float:
        start = time.perf_counter()
        call(next(endless))
        if (first := time.perf_counter() - start) > 10 * BURST:
            return first / parts
        start = time.perf_counter()
        for count in itertools.count(1):
            call(next(endless))
            if (elapsed := time.perf_counter() - start) > BURST:
                return elapsed / count / parts

    return job


def query(circuit: wgp.Circuit, inputs: list[dict[str, Any]], parts: int = 1) -> Job:
    """Of a query with its band."""
    port = next(iter(circuit.ports))
    return over(lambda point: circuit.predict(**point).interval(port), inputs, parts)


def batched(inputs: list[dict[str, Any]]) -> dict[str, Any]:
    """Some queries as one of arrays."""
    first = inputs[0]
    return {
        key: batched([each[key] for each in inputs])
        if isinstance(first[key], dict)
        else [each[key] for each in inputs]
        for key in first
    }


def steady(name: str, everything: bool) -> tuple[Jobs, dict[str, Any]]:
    """A problem of `accuracy`, from data; or one of `physics`, with the model that it measures."""
    if name in accuracy.PROBLEMS:
        problem, reduced = accuracy.PROBLEMS[name](COMM), None
        solves = accuracy.Solves(problem, problem.design(32, 106))
        fluxes = solves.fluxes
    else:
        make, sizes, reduced = physics.PROBLEMS[name]
        problem = make(COMM)
        solves = physics.Solves(problem, problem.design(sizes[-1], physics.SEEDS[0]))
        fluxes = solves.readings[:, : solves.ports]
    fit = partial(
        wgp.fit, seed=0 if name in accuracy.PROBLEMS else physics.SEEDS[0], progress=False
    )
    model = fit(solves.data)
    circuit = model.compile()
    inputs = problem.random(INPUTS, 151)
    jobs = {"query": query(circuit, inputs)}
    if name == "p_laplacian":
        jobs = {"fit": over(fit, [solves.data])} | jobs
    if not everything:
        return jobs, {}

    jobs["batch"] = query(circuit, [batched(problem.random(BATCH, 152))], BATCH)
    jobs["jacobian"] = over(lambda point: circuit.predict(**point).jacobian, inputs)
    periods = [problem.periodic.get(key) for key in problem.parameters]
    peers = {"expert": ExpertGP(periods, problem.space.volumes, physics.SEEDS[0])}
    if reduced is not None:
        peers["pyMOR"] = reduced(problem, solves.data)
    rows = [(solves.z[[i]], solves.b[[i]]) for i in range(len(solves.z))]
    for label, peer in peers.items():
        peer.fit(solves.z, solves.b, solves.fields, fluxes)
        jobs[label] = over(lambda row, peer=peer: peer.predict_flux(*row), rows)
    jobs["export"], compiling = programs.exported(circuit, inputs, scratch(f"export_{name}"))
    solve = getattr(problem, "run", problem.solve)
    jobs["solver"] = over(lambda point: solve(**point), inputs)
    waits = programs.first_queries(circuit, inputs[0])
    facts = {"size": model.info["size"], "compiling": compiling, "waits": waits, "smaller": {}}
    if name in HEADLINE:
        with physics.without_form(solves.data):
            jobs["data"] = query(fit(solves.data).compile(), inputs)
    if name in FRONTIER:
        test = physics.Solves(problem, problem.random(physics.TESTS, physics.TEST_SEED))
        for count in FRONTIER[name]:
            small = fit(solves.data, basis="form", partitions=count)
            jobs[f"query {count}"] = query(small.compile(), inputs)
            facts["smaller"][f"query {count}"] = physics.scored(small, test)["flux"]
            peer = reduced(problem, solves.data, modes=count)
            facts["smaller"][f"pyMOR {count}"] = physics.theirs(peer, solves, test)["flux"]
            jobs[f"pyMOR {count}"] = over(lambda row, peer=peer: peer.predict_flux(*row), rows)
    return jobs, facts


def in_time(name: str, everything: bool) -> tuple[Jobs, dict[str, Any]]:
    """A problem of `timed` by one route, as ``nonlinear_form``. Times are those of a step."""
    key, route = name.split("_")
    kind, runs, steps = timed.PROBLEMS[key]
    problem = kind(COMM)
    cases = problem.jumps(runs, steps, seed=timed.SEED)
    records = [problem.solved(case) for case in cases] if route == "data" else []
    data = problem.from_arrays(records) if records else problem.with_form(cases)
    model = wgp.fit(data, progress=False)
    circuit = model.compile()
    waves = problem.waves(int(2.5 * steps), seed=111)

    def per_step(run: Callable[[Any], Any]) -> Job:
        count = sum(len(case.times) - 1 for case in waves)
        return over(lambda _: [run(case) for case in waves], [None], count)

    jobs = {"query": per_step(lambda case: case.simulate(circuit))}
    if not everything:
        return jobs, {}
    jobs["solver"] = per_step(lambda case: [*problem.march(case)])
    if records:
        jobs["opinf"] = per_step(OperatorInference(problem, records).march)
    elif problem.linear:
        jobs["pyMOR"] = per_step(PodGalerkin(problem, cases, model.info["partitions"]).march)
    return jobs, {"size": model.info["size"]}


def at_scale(name: str, everything: bool) -> tuple[Jobs, dict[str, Any]]:
    """A nonlinear form on 250,000 cells: by default, and with a tolerance."""
    problem = PLaplacian(COMM, 356) if name == "large_p_laplacian" else NeoHookean(COMM, 354)
    data = problem.recorded(problem.design(32, 121))
    test = problem.recorded(problem.random(6, 153))
    inputs = problem.random(INPUTS, 151)
    jobs = {"solver": over(lambda point: problem.run(**point), inputs)}
    facts: dict[str, Any] = {"cells": len(problem.space.volumes)}
    for label, tolerance in {"query": None, "tolerant": 1e-3}.items():
        model = wgp.fit(data, tolerance=tolerance, progress=False)
        report = model.validate(test)
        jobs[label] = query(model.compile(), inputs)
        errors = {"field": report.field_error, "flux": max(report.flux_error.values())}
        facts[label] = model.info["size"] | errors
    return jobs, facts


def main(name: str, which: str) -> None:
    """Train, and then answer."""
    warnings.simplefilter("ignore")
    make = at_scale if name.startswith("large") else in_time
    make = steady if name in accuracy.PROBLEMS | physics.PROBLEMS else make
    jobs, facts = make(name, which == "all")
    print("\nresult", json.dumps(facts | {"jobs": list(jobs)}), flush=True)
    for line in sys.stdin:
        print("\nresult", json.dumps(jobs[line.strip()]()), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
