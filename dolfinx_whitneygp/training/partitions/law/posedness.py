"""Whether a law of the states leaves a circuit that has one stable solution.

The states of all solves lie on a surface with one dimension for each input. The data do not give
the law's slope across it, and the slope that the kernel makes up can outweigh the diffusion. The
circuit then has several solutions, or none.
"""

from __future__ import annotations

import numpy as np

from dolfinx_whitneygp.circuit.equations import Balance
from dolfinx_whitneygp.circuit.inputs.queries import Query
from dolfinx_whitneygp.circuit.solve.solver import Solver
from dolfinx_whitneygp.program.derivative import jacobian
from dolfinx_whitneygp.program.operations import solve
from dolfinx_whitneygp.program.routine import Found
from dolfinx_whitneygp.program.tracing import Array
from dolfinx_whitneygp.training.validation import subsample

_HEALTHY = 0.05  # least eigenvalue of the Newton matrix relative to diffusion
_PROBES = 8  # solves on which a law is tried
_STEPS = 8  # undamped ones, in which a law that is safe for any query converges
_NEAR = 1e-3  # of the states' size: they have then found the solves' own states


def matrices(balance: Balance) -> dict[str, Array]:
    """The `Formula` of Newton's ``"matrix"``, and of its part that is ``"diffusion"``."""
    diffusion = jacobian(balance.linear_residual, balance.at.state)
    return {"matrix": balance.matrix, "diffusion": diffusion}


def is_healthy(found: Found) -> np.ndarray:
    """For each row of `matrices`, whether ``diffusion^-1 matrix`` has no small eigenvalue."""
    ratio = np.linalg.solve(found["diffusion"], found["matrix"])
    return np.linalg.eigvals(ratio).real.min(-1) >= _HEALTHY


def is_well_posed(solver: Solver, query: Query, states: np.ndarray) -> bool:
    """Whether a few Newton steps lead from pure diffusion to the solves' own, stable states."""
    rows = subsample(len(states), _PROBES)
    query = query.take(rows)

    def at(change: np.ndarray | float) -> Found:
        given = query.given | {"state": states[rows] + change}
        return solver.evaluate(_probe, given, tuple(query.profiles))

    own = at(0.0)
    if not is_healthy(own).all():
        return False
    change = solve(own["diffusion"], own["law"])
    for _ in range(_STEPS):
        found = at(change)
        change = change - solve(found["matrix"], found["residual"] - own["residual"])
        if np.abs(change).max() < _NEAR * solver.equations.unit:
            return True
    return False


def _probe(balance: Balance) -> dict[str, Array]:
    law = balance.residual - balance.linear_residual
    return matrices(balance) | {"residual": balance.residual, "law": law}
