"""Random NumPy formulas of a vector, from all that a term may use."""

import numpy as np

from dolfinx_whitneygp.gp.posterior import extended, rounded
from dolfinx_whitneygp.program.tracing import replaced

SIZE = 4


def _steps(rng):
    """Each takes two vectors to a third of the same size, and of about the same magnitude."""
    matrix, cube = rng.normal(size=(SIZE, SIZE)) / 2, rng.normal(size=(2, SIZE, SIZE)) / 2
    order, mask = rng.permutation(SIZE), rng.random(SIZE) < 0.5
    return [
        lambda a, b: np.tanh(a) * b - 0.5,
        lambda a, b: a / (1 + b**2) + mask * b,
        lambda a, b: matrix @ a + b @ matrix,
        lambda a, b: np.sin((a[:, None] * b + matrix) @ a),
        lambda a, b: np.tanh((matrix * a) @ (matrix * b[:, None])).diagonal(),
        lambda a, b: np.tanh((cube * a) @ (cube + b).swapaxes(1, 2)).sum(0)[1],
        lambda a, b: np.tanh((cube * b) @ a).T.mean(1),
        lambda a, b: np.vecdot(cube, a).max(0) - np.stack([a, b + 0.1]).min(0),
        lambda a, b: np.where(a > 0.2, np.hypot(a, b), np.exp(-(b**2))),
        lambda a, b: np.concatenate([a[::-1][:2], [0.3], b[-1:]]),
        lambda a, b: np.stack([a * np.cos(b), b - a], axis=1).ravel()[order + 2],
        lambda a, b: replaced(a, [3, 1], b[:2]) + np.linalg.norm(np.append(b, 1.0)),
        lambda a, b: np.clip(a, -0.7, 0.9) * np.abs(b + 0.1) ** 1.5 / (1 + b @ b),
        lambda a, b: rounded(np.tanh(extended(a)) @ matrix) + np.broadcast_to(b[0], SIZE),
    ]


def random_formula(seed, length=6):
    rng = np.random.default_rng(seed)
    steps = _steps(rng)
    plan = [(steps[rng.integers(len(steps))], rng.integers(k + 1)) for k in range(length)]

    def formula(x):
        values = [x]
        for step, other in plan:
            values.append(step(values[-1], values[other]))
        return values[-1] + 0.01 * x

    return formula
