"""Systems, with default options: ``python -m benchmarks.systems [PART...]``. It is serial."""

from __future__ import annotations

import sys
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import dolfinx_whitneygp as wgp
from benchmarks.measure import record
from benchmarks.peers.expert import ExpertGP
from benchmarks.problems.systems import Branching, ElasticBlock, FitzHughNagumo, NeoHookean

COMM, SEED = MPI.COMM_WORLD, 31


def judged(problem: Any, solves: int, tests: int) -> tuple[dict[str, Any], Any, Any, Any]:
    """Our figures on fresh inputs, the model, and the two datasets."""
    data = problem.recorded(problem.design(solves, SEED))
    test = problem.recorded(problem.random(tests, SEED + 1))
    model = wgp.fit(data, progress=False)
    report = model.validate(test)
    figures = {
        "solves": solves,
        "states": model.info["partitions"],
        "field": report.field_error,
        "worst_field": report.field_errors.max(),
        "flux": max(report.flux_error.values()),
        "imbalance": report.imbalance,
        "coverage": min(report.coverage.values()),
        "field_coverage": report.field_coverage,
    }
    return figures, model, data, test


def by_pymor(problem: ElasticBlock, data: Any, z: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The degrees of freedom from pyMOR's Galerkin projection on all modes of the same solves."""
    from pymor.algorithms.pod import pod
    from pymor.core.logger import set_log_levels
    from pymor.models.basic import StationaryModel
    from pymor.operators.constructions import LincombOperator, VectorOperator
    from pymor.operators.numpy import NumpyMatrixOperator
    from pymor.parameters.functionals import ProjectionParameterFunctional as Entry
    from pymor.reductors.basic import StationaryRBReductor

    set_log_levels({"pymor": "ERROR"})
    forms = fem.form([ufl.derivative(problem.F, problem.u), -problem.F])
    names = [name for _, name, span in problem.ranges() if isinstance(span, tuple)]
    problem.u.x.array[:], matrices, loads = 0, [], []
    for corner in np.eye(len(names) + 1, len(names), -1):
        for name, value in zip(names, corner):
            problem.constants[name].value = value
        matrices.append(fem.assemble_matrix(forms[0]).to_scipy().tocsr())
        loads.append(fem.assemble_vector(forms[1]).array.copy())
    parts = [
        NumpyMatrixOperator(m) for m in (matrices[0], *(m - matrices[0] for m in matrices[1:9]))
    ]
    vectors = [VectorOperator(parts[0].source.from_numpy(f[:, None])) for f in loads[9:]]
    operator = LincombOperator(parts, [1.0, *(Entry("z", 8, i) for i in range(8))])
    load = LincombOperator(vectors, [Entry("b", 3, i) for i in range(3)])
    snapshots = operator.source.from_numpy(np.transpose([s.values for s in data.samples]))
    basis = pod(snapshots, rtol=1e-11, method="qr_svd")[0]
    reductor = StationaryRBReductor(StationaryModel(operator, load), basis)
    reduced = reductor.reduce()
    states = (reduced.solve({"z": row, "b": pull}) for row, pull in zip(z, b))
    return np.array([reductor.reconstruct(state).to_numpy()[:, 0] for state in states])


def elastic() -> dict[str, Any]:
    """RBniCS 02 beside pyMOR and the expert GP, and in other units."""
    problem = ElasticBlock(COMM, 36)
    figures, _, data, test = judged(problem, 64, 100)
    x, t = (np.array([s.conditions.numbers for s in d.samples]) for d in (data, test))
    fields, true = (np.array([s.u for s in d.samples]) for d in (data, test))

    def error(predicted: np.ndarray) -> float:
        return float(
            np.mean(np.linalg.norm(predicted - true, axis=1) / np.linalg.norm(true, axis=1))
        )

    figures["pymor"] = error(by_pymor(problem, data, t[:, :8], t[:, 10:13]) @ data.form.averages.T)
    expert = ExpertGP().fit(np.log(x[:, :8]), x[:, 10:13], fields, x[:, 10:13])
    figures["expert"] = error(expert.predict_field(np.log(t[:, :8]), t[:, 10:13]))
    figures["other_units"] = judged(ElasticBlock(COMM, 36, 1e-3, 1e9), 64, 100)[0]
    return figures


PARTS = {
    "elastic": elastic,
    "neo": lambda: judged(NeoHookean(COMM), 32, 100)[0],
    "stokes": lambda: judged(Branching(COMM), 32, 100)[0],
    "fitzhugh": lambda: judged(FitzHughNagumo(COMM), 8, 3)[0],
}
for part in sys.argv[1:] or PARTS:
    record(f"systems_{part}", PARTS[part]())
