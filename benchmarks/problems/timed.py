"""Heat in time, with the loop that a user would write. Each problem serves both routes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc

import dolfinx_whitneygp as wgp
from benchmarks.measure import flux_error

from .base import Range
from .forms import FormProblem
from .grid import box


class Case(NamedTuple):
    """The inputs of a run, as `simulate` takes them. Arrays have an entry for each step."""

    times: np.ndarray
    initial: float
    parameters: dict[str, float]
    boundary: dict[str, Any]

    def simulate(self, model: Any) -> Any:
        """A model's answer."""
        return model.simulate(**self._asdict())


class Record(NamedTuple):
    """A solved run: the cell values at every time, and each step's fluxes and outputs."""

    case: Case
    fields: np.ndarray
    flux: np.ndarray
    outputs: dict[str, np.ndarray]


class TimedProblem(FormProblem):
    """A theta scheme, solved by Newton's method with factors that are kept while they serve.

    Attributes:
        step: The usual step.
        initial: The usual start.
        linear: Whether one solve is exact.
    """

    step, initial, linear = 0.005, 0.0, True

    def march_in(self, stored: Any, flow: Any, v: Any, theta: float, **outputs: Any) -> None:
        """Make the scheme. ``stored(u)`` is an integrand and ``flow(u)`` the steady residual."""
        u, self.old = self.u, fem.Function(self.V)
        self.dt, self.outputs = fem.Constant(self.space.mesh, self.step), outputs
        self.F = (stored(u) - stored(self.old)) / self.dt * v * ufl.dx + theta * flow(u)
        if theta < 1:
            self.F += (1 - theta) * flow(self.old)
        self.bcs = self.fixed([k for k, port in self.space.ports.items() if port.kind == "value"])
        self._forms = fem.form(self.F), fem.form(ufl.derivative(self.F, u))
        self._averages = fem.Function(self.space.Q)

    def declare(self, F: Any) -> wgp.Physics:
        """The physics, with its previous state and its step."""
        groups = self.parameters, self.boundary
        parameters, boundary = ({name: self.constants[name] for name in group} for group in groups)
        return wgp.Physics(
            F,
            self.u,
            self.bcs,
            parameters=parameters,
            boundary=boundary,
            outputs=self.outputs,
            previous=self.old,
            step=self.dt,
        )

    def march(self, case: Case) -> Iterator[dict[str, float]]:
        """Solve each step in turn, and give its port entries while ``u`` holds its end."""
        u, (residual, jacobian) = self.u, self._forms
        A, b, du = petsc.create_matrix(jacobian), u.x.petsc_vec.copy(), u.x.petsc_vec.copy()
        ksp, factored = PETSc.KSP().create(self.space.mesh.comm), np.nan
        ksp.setType("preonly")
        ksp.getPC().setType("lu")
        ksp.setOperators(A)
        u.x.array[:] = case.initial
        for name, value in case.parameters.items():
            self.constants[name].value = value
        try:
            for k, step in enumerate(np.diff(case.times)):
                entries = {n: float(v[k] if np.ndim(v) else v) for n, v in case.boundary.items()}
                for name, value in entries.items():
                    self.constants[name].value = value
                self.old.x.array[:], self.dt.value, last = u.x.array, step, np.inf
                for bc in self.bcs:
                    bc.set(u.x.array)
                for _ in range(100):
                    if not abs(step - factored) < 1e-11 * step:
                        A.zeroEntries()
                        petsc.assemble_matrix(A, jacobian, bcs=self.bcs).assemble()
                        factored = step
                    with b.localForm() as local:
                        local.set(0)
                    petsc.assemble_vector(b, residual)
                    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
                    petsc.set_bc(b, self.bcs, alpha=0.0)
                    ksp.solve(b, du)
                    u.x.petsc_vec.axpy(-1, du)
                    u.x.scatter_forward()
                    if self.linear or (size := du.norm()) <= 1e-10 * u.x.petsc_vec.norm():
                        break
                    factored, last = step if size < last / 20 else np.nan, size
                else:
                    raise RuntimeError(f"Newton's method did not solve step {k}.")
                yield entries
        finally:
            for item in (ksp, A, b, du):
                item.destroy()

    def readings(self) -> dict[str, float]:
        """The outputs, for a dataset without physics."""
        return {}

    def cells(self) -> np.ndarray:
        """The mean of ``u`` in each of this rank's cells."""
        self._averages.interpolate(self.u)
        return self._averages.x.array[: len(self.space.volumes)].copy()

    def solved(self, case: Case) -> Record:
        """One run of the solver."""
        fields, flux, outputs = [np.full(len(self.space.volumes), case.initial)], [], []
        for _ in self.march(case):
            fields.append(self.cells())
            flux.append([*wgp.port_fluxes(self.space, self.F).values()])
            outputs.append(self.readings())
        named = {name: np.array([row[name] for row in outputs]) for name in outputs[0]}
        return Record(case, np.array(fields), np.array(flux), named)

    def from_arrays(self, records: Sequence[Record]) -> wgp.Dataset:
        """A dataset without physics."""
        data = wgp.Dataset(self.space)
        for case, fields, flux, outputs in records:
            run = data.trajectory(case.times[0], fields[0], parameters=case.parameters)
            for k, t in enumerate(case.times[1:]):
                run.add(
                    t,
                    fields[k + 1],
                    dict(zip(self.space.ports, flux[k])),
                    boundary={n: v[k] if np.ndim(v) else v for n, v in case.boundary.items()},
                    outputs={name: values[k] for name, values in outputs.items()} or None,
                )
        return data

    def with_form(self, cases: Sequence[Case]) -> wgp.Dataset:
        """A dataset with the physics."""
        data = wgp.Dataset(self.space, physics=self.declare(self.F))
        for case in cases:
            self.u.x.array[:] = self.old.x.array[:] = case.initial
            run = data.trajectory(case.times[0])
            for t, _ in zip(case.times[1:], self.march(case)):
                run.record(t)
        return data

    def jumps(self, runs: int, steps: int, seed: int = 0, uneven: float = 1.0) -> list[Case]:
        """Training runs: entries jump to random levels, and hold for 1 to 55 steps.

        Each step is within the factor ``uneven`` of the usual one.
        """
        rng = np.random.default_rng(seed)
        places = {name: (rng.permutation(runs) + 0.5) / runs for name in self.parameters}

        def levels() -> np.ndarray:
            return np.repeat(rng.random(steps), rng.integers(1, 56, steps))[:steps]

        return [
            Case(
                self.times(steps, uneven, rng),
                self.initial,
                {name: _within(span, places[name][i]) for name, span in self.parameters.items()},
                {name: _within(span, levels()) for name, span in self.boundary.items()},
            )
            for i in range(runs)
        ]

    def waves(self, steps: int, seed: int = 1, uneven: float = 1.0) -> list[Case]:
        """Test runs of another kind: sines, ramps, and square waves."""
        rng, cases = np.random.default_rng(seed), []
        shapes = np.sin, lambda a: np.arcsin(np.sin(a)) * 2 / np.pi, lambda a: np.sign(np.sin(a))
        for shape in shapes:
            times = self.times(steps, uneven, rng)
            parameters = {k: _within(s, rng.uniform(0.1, 0.9)) for k, s in self.parameters.items()}
            boundary = {}
            for name, span in self.boundary.items():
                angle = 2 * np.pi * (rng.uniform(1.5, 5) * times[1:] / times[-1] + rng.random())
                boundary[name] = _within(span, 0.5 + rng.uniform(0.25, 0.4) * shape(angle))
            cases.append(Case(times, self.initial, parameters, boundary))
        return cases

    def times(self, steps: int, uneven: float, rng: np.random.Generator) -> np.ndarray:
        """From zero."""
        return np.append(0, np.cumsum(self.step * uneven ** rng.uniform(-1, 1, steps)))


def _within(span: Range, share: Any) -> Any:
    return span[0] + share * (span[1] - span[0]) if isinstance(span, tuple) else span


class LinearHeat(TimedProblem):
    """A plate with a poorly conducting disc, between its left side and half of its right side."""

    parameters: Mapping[str, Range] = {}
    boundary: Mapping[str, Range] = {"left": (0.0, 1.0), "right": (0.0, 1.0)}

    def __init__(self, comm: MPI.Comm, n: int = 32, theta: float = 1.0) -> None:
        domain = mesh.create_unit_square(comm, n, n)
        v = self.begin(domain, {"left": box(0), "right": box(1, (0.5, 1))})
        offset = ufl.SpatialCoordinate(domain) - ufl.as_vector([0.5, 0.4])
        self.k = ufl.conditional(ufl.dot(offset, offset) < 0.06, 0.2, 1.0)

        def flow(u: Any) -> Any:
            return self.conductivity(u) * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=1)

        self.march_in(self.stored, flow, v, theta)

    def conductivity(self, u: Any) -> Any:
        """At a temperature."""
        return self.k

    def stored(self, u: Any) -> Any:
        """The heat in a unit of volume."""
        return u


class NonlinearHeat(LinearHeat):
    """The same plate, whose conductivity has the factor ``(0.5 + m)(1 + 2 u)``."""

    parameters, linear = {"m": (0.0, 1.0)}, False

    def conductivity(self, u: Any) -> Any:
        """At a temperature."""
        return self.k * (0.5 + self.constants["m"]) * (1 + 2 * u)


class ExponentialHeat(NonlinearHeat):
    """The same range of conductivity, by the factor ``(0.5 + m) 3^u``, which is no polynomial."""

    def conductivity(self, u: Any) -> Any:
        """At a temperature."""
        return self.k * (0.5 + self.constants["m"]) * ufl.exp(np.log(3) * u)


class NafemsT3(TimedProblem):
    """NAFEMS T3: a steel bar of 0.1 m with one end at 0, as a strip of square cells."""

    boundary, step = {"cold": 0.0, "hot": (0.0, 100.0)}, 0.1
    #: At x = 0.08 and t = 32 s, from the series solution.
    ANSWER = 36.6031

    def __init__(self, comm: MPI.Comm, n: int = 200) -> None:
        width = 0.1 / n
        domain = mesh.create_rectangle(comm, [[0, 0], [0.1, width]], [n, 1])
        v = self.begin(domain, {"cold": box(0), "hot": box(0.1)})
        self._probed = np.isclose(self.V.tabulate_dof_coordinates()[:, 0], 0.08)
        self._probed[self.V.dofmap.index_map.size_local :] = False

        def flow(u: Any) -> Any:
            return 35 * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx

        self.march_in(lambda u: 7200 * 440.5 * u, flow, v, 1.0, probe=(0.08, width / 2))

    def readings(self) -> dict[str, float]:
        """The temperature at x = 0.08."""
        return {"probe": self.space.mesh.comm.allreduce(self.u.x.array[self._probed].sum()) / 2}

    def sine(self, steps: int = 320) -> Case:
        """The benchmark's own run."""
        times = np.linspace(0, 32, steps + 1)
        return Case(times, 0.0, {}, {"cold": 0.0, "hot": 100 * np.sin(np.pi * times[1:] / 40)})


def errors(space: wgp.FineSpace, record: Record, fields: Any, flux: Any) -> tuple[float, float]:
    """The relative L2 error of the fields over a run, and the ports' summed error over their
    summed size. Collective."""
    true = record.fields[1:]
    sums = np.array([np.sum(a**2 @ space.volumes) for a in (fields - true, true)])
    miss, size = space.mesh.comm.allreduce(sums)
    return float(np.sqrt(miss / size)), flux_error(flux, record.flux)


def arrays(space: wgp.FineSpace, result: Any) -> tuple[np.ndarray, np.ndarray]:
    """A simulation's cell values and fluxes at every step. Collective."""
    cells = len(space.volumes)
    fields = np.array([result.field(k).x.array[:cells] for k in range(len(result.times))])
    return fields, np.column_stack([result.flux[port] for port in space.ports])
