"""Another code: finite volumes on a rod, in NumPy, with exact fluxes and an exact balance."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.linalg
from dolfinx import mesh

import dolfinx_whitneygp as wgp

CELLS, STEP = 32, 0.005
X = (np.arange(CELLS) + 0.5) / CELLS


class Solved(NamedTuple):
    """The arguments of `simulate`; the fields at every time; each step's fluxes."""

    case: dict
    fields: np.ndarray
    flux: np.ndarray


@dataclass
class Rod:
    """The unit square, with heat flowing along x and a heater in its left half.

    Attributes:
        ranges: Of the entries "left" and "right", and if they vary, of "source" and "m".
        right: The kind of that port.
        bend: The conductivity is ``(0.5 + m)(1 + bend (u - level))``.
        swell: The capacity is ``(1 + x)(1 + swell (u - level))``.
        theta: The scheme.
        level: Where runs start.
        loss: A reaction that the dataset is not told of.
    """

    ranges: dict = field(default_factory=lambda: {"left": (0, 1), "right": (0, 1)})
    right: str = "value"
    bend: float = 0.0
    swell: float = 0.0
    theta: float = 1.0
    level: float = 0.0
    loss: float = 0.0

    def __post_init__(self):
        domain = mesh.create_unit_square(MPI.COMM_WORLD, CELLS, 1, mesh.CellType.quadrilateral)
        right = wgp.Port(lambda x: x[0] > 1 - 1e-9, kind=self.right)
        self.space = wgp.FineSpace(domain, ports={"left": lambda x: x[0] < 1e-9, "right": right})
        self.cells = (self.space.centroids[:, 0] * CELLS).astype(int)

    def held(self, u):
        """The heat in each cell."""
        u = u - self.level
        return (1 + X) * (u + self.swell * u**2 / 2) / CELLS

    def faces(self, u, left, right, m):
        """The flow to the right through each face, for fields on the last axis."""
        ends = [np.full((*u.shape[:-1], 1), value) for value in (left, right)]
        u = np.concatenate([ends[0], u, ends[1]], axis=-1) - self.level
        flow = -(0.5 + m) * np.diff(u + self.bend * u**2 / 2) / np.diff([0, *X, 1])
        if self.right == "flux":
            flow[..., -1] = right
        return flow

    def step(self, old, dt, left, right, source=0.0, m=0.5):
        """The field after a step, and the ports' fluxes. An infinite step is a steady solve."""
        theta = self.theta if np.isfinite(dt) else 1.0
        before = (1 - theta) * self.faces(old, left, right, m)

        def residual(u):
            flow = theta * self.faces(u, left, right, m) + before
            heat = (2 * source * (X < 0.5) - self.loss * u**2) / CELLS
            return (self.held(u) - self.held(old)) / dt + np.diff(flow) - heat, flow

        u = old
        for _ in range(30):
            values = residual(u + 1e-30j * np.eye(CELLS))[0]
            u = u - (change := scipy.linalg.solve(values.imag.T / 1e-30, values[0].real))
            if np.abs(change).max() < 1e-7 or not (self.bend or self.swell or self.loss):
                flow = residual(u)[1]
                return u, np.array([-flow[0], flow[-1]])
        raise RuntimeError("Newton's method did not converge.")

    def solve(self, times, **inputs):
        """A run. Each input is a number, or an array with an entry for each step."""
        fields, flux = [np.full(CELLS, float(self.level))], []
        for k, dt in enumerate(np.diff(times)):
            u, flow = self.step(fields[-1], dt, **_at(inputs, k))
            fields.append(u)
            flux.append(flow)
        case = {"times": times, "initial": self.level} | query(**inputs)
        return Solved(case, np.array(fields), np.array(flux))

    def jumps(self, runs, steps, seed=0, uneven=1.0):
        """Runs whose drives jump to random levels, and hold for 1 to 55 steps."""
        rng, found = np.random.default_rng(seed), []
        for run in range(runs):
            shares: dict[str, Any] = {
                name: np.repeat(rng.random(steps), rng.integers(1, 56, steps))[:steps]
                for name in self.ranges
            }
            shares |= {"m": run / max(runs - 1, 1)} if "m" in shares else {}
            found.append(self._run(rng, steps, uneven, STEP, shares))
        return found

    def sines(self, steps, seed=1, uneven=1.0, step=STEP):
        """A run in which every input is a sine, the parameter too."""
        rng, angle = np.random.default_rng(seed), 2 * np.pi * np.arange(steps) / steps
        shares = {
            name: 0.5 + 0.35 * np.sin(rng.uniform(1.5, 4) * angle + rng.uniform(0, 6))
            for name in self.ranges
        }
        return self._run(rng, steps, uneven, step, shares)

    def dataset(self, runs, outputs=None, spoil=lambda values: values):
        """The runs as arrays. ``spoil`` acts on their fields and fluxes."""
        data = wgp.Dataset(self.space)
        for case, fields, flux in runs:
            fields, flux = spoil(fields), spoil(flux)
            run = data.trajectory(case["times"][0], fields[0, self.cells])
            for k, t in enumerate(case["times"][1:]):
                run.add(
                    t,
                    fields[k + 1, self.cells],
                    dict(zip(("left", "right"), flux[k])),
                    outputs=outputs and outputs(fields[k + 1]),
                    **self.arguments(
                        **_at(case["parameters"] | case["boundary"] | {"source": case["source"]}, k)
                    ),
                )
        return data

    def arguments(self, source=0.0, **inputs):
        """The inputs of one step or one solve, as `add` takes them."""
        return query(**inputs, source=2 * source * (X < 0.5)[self.cells] if source else 0.0)

    def _run(self, rng, steps, uneven, step, shares):
        times = np.append(0, np.cumsum(step * uneven ** rng.uniform(-1, 1, steps)))
        spans = self.ranges.items()
        return self.solve(times, **{k: a + shares[k] * (b - a) for k, (a, b) in spans})


def query(left, right, source=0.0, **parameters):
    """The inputs as `predict` and `simulate` take them."""
    return {"parameters": parameters, "boundary": {"left": left, "right": right}, "source": source}


def _at(inputs, k):
    return {name: value[k] if np.ndim(value) else value for name, value in inputs.items()}
