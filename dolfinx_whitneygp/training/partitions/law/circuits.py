"""The circuit of a flux law, built from some of the solves: ``c = s (Lambda v + g) - loads``.

The process g is conditioned on the currents that diffusion leaves of the solves' own.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from dolfinx_whitneygp.circuit.equations import Equations
from dolfinx_whitneygp.circuit.inputs.queries import Query
from dolfinx_whitneygp.circuit.layout import Layout
from dolfinx_whitneygp.circuit.readouts import scale_at
from dolfinx_whitneygp.circuit.terms.diffusion import port_values, whitney_layout
from dolfinx_whitneygp.circuit.terms.laws import EdgeLaw, InputLaw
from dolfinx_whitneygp.gp.kernels import EdgeKernel, Kernel
from dolfinx_whitneygp.gp.points import constant_trend
from dolfinx_whitneygp.parallel import collective
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.partitions.coarsen import Coarse, scaled
from dolfinx_whitneygp.training.partitions.law.inner import Inner, edge_inputs
from dolfinx_whitneygp.training.partitions.law.minor_ports import MinorFit
from dolfinx_whitneygp.training.processes import regress
from dolfinx_whitneygp.training.solves.samples import Samples, port_sizes

#: Fields say more about linearity than a few totals do. Where they are linear, a nonlinear kernel
#: must be this many times better.
_LINEAR_LEAD = 5.0

#: The kernels of a law's parts.
Kernels = tuple[Kernel | EdgeKernel, ...]


@dataclass(frozen=True)
class Candidate:
    """One way to build the circuit.

    Attributes:
        kernels: The law's kernel, then one for each weak port.
        weak: The terminals of the ports that get a kernel of their own.
        logs: ``log s`` of each solve, for a logarithmic scale.
        log_kernel: Its kernel.
        diffusion: Factor on the estimated diffusion coefficient.
        varying: Whether the coarse operators follow the inputs, or are their mean.
        states: Which of `Coarse.states` the law is fitted to.
        minor: The ports with a logarithmic scale of their own.
        stretch: The factor by which a kernel by edge is lengthened along the states.
    """

    kernels: Kernels = ()
    weak: tuple[int, ...] = ()
    logs: np.ndarray | None = None
    log_kernel: Kernel | None = None
    diffusion: float = 1.0
    varying: bool = False
    states: int = 0
    minor: tuple[MinorFit, ...] = ()
    stretch: float = 1.0

    @property
    def all_kernels(self) -> list[Kernel | EdgeKernel]:
        """The kernels of the law, of ``log s`` and of the minor ports."""
        of_logarithm = [] if self.log_kernel is None else [self.log_kernel]
        return [*self.kernels, *of_logarithm, *(fit.kernel for fit in self.minor)]


def carried(layout: Layout, coarse: Coarse, query: Query, flux: np.ndarray) -> np.ndarray:
    """The currents ``(solves, free terminals)`` that the circuit must carry.

    They are the loads at the partitions, and minus the fluxes at the ports. A solve's imbalance is
    first taken off its ports, in proportion to the squares of their fluxes.
    """
    loads = coarse.loads.on_states(layout, query.x) + query.profiles.get("load", 0.0)
    measured = flux[:, layout.free]
    excess = measured.sum(1, keepdims=True) - loads.sum(1, keepdims=True)
    shares = (measured / layout.size) ** 2 + 1e-100
    balanced = measured - excess * shares / shares.sum(1, keepdims=True)
    return np.hstack([loads, -balanced])


def _tune(parts: list[Inner], kernels: Kernels, steps: int) -> Kernels:
    return tuple(part.likelihood(kernel).minimise(steps) for part, kernel in zip(parts, kernels))


class LawCircuits:
    """Builds the circuits of one coarse training set. Only `tuned` is collective.

    ``linear`` says whether the fields are linear in the loads.
    """

    def __init__(self, run: Run, samples: Samples, coarse: Coarse, linear: bool) -> None:
        self._run = run
        self._samples = samples
        self._coarse = coarse
        self._linear = linear
        self._all = np.arange(len(samples.x))

    def tuned(self, name: str, candidate: Candidate) -> Candidate:
        """The candidate with the kernels that a search of this name finds."""
        run = self._run
        samples = self._samples
        with collective(run.comm):
            inner = self._inner(candidate, self._all, 0)[0]
        if run.options.by_edge:

            def tune() -> list[object]:
                problem = inner.likelihood(inner.blank(run.options.kernel))
                kernel = problem.minimise(regress.STEPS, afresh=True)
                return run.comm.bcast([kernel, problem.losses])

            kernel, run.history[name] = run.checkpoint.remembered(name, tune)
            return dataclasses.replace(candidate, kernels=(kernel,))
        lead = _LINEAR_LEAD if self._linear else regress.LEAD
        kernels = []
        for index, part in enumerate(self._parts(inner, candidate)):
            stage = f"{name} {index}" if index else name
            kernels.append(
                regress.search(run, stage, samples.inputs, samples.points, part.weighted, lead=lead)
            )
        return dataclasses.replace(candidate, kernels=tuple(kernels))

    def retuned(self, candidate: Candidate) -> Candidate:
        """A variant of a tuned candidate, with its kernels adjusted to its own targets."""
        steps = regress.STEPS if self._run.options.by_edge else regress.RETUNE
        parts = self._parts(self._inner(candidate, self._all, 0)[0], candidate)
        return dataclasses.replace(candidate, kernels=_tune(parts, candidate.kernels, steps))

    def build(self, candidate: Candidate, rows: np.ndarray, steps: int) -> Equations:
        """The circuit of some solves, after ``steps`` of tuning on them alone."""
        inner, known = self._inner(candidate, rows, steps)
        parts = self._parts(inner, candidate)
        kernels = _tune(parts, candidate.kernels, steps) if steps else candidate.kernels
        law, *others = (part.solve(self._run.solver, k) for part, k in zip(parts, kernels))
        for other in others:
            assert isinstance(law, InputLaw) and isinstance(other, InputLaw)
            law.regressions += other.regressions
        if isinstance(law, EdgeLaw):
            law.embedding = self._coarse.embedding
        minor = [f.build(self._run, self._samples.points, rows, steps) for f in candidate.minor]
        return dataclasses.replace(known, terms=[*known.terms, law], minor_ports=minor)

    def query(self, candidate: Candidate) -> Query:
        """The solves' inputs, as its circuit takes them."""
        query = self._coarse.query
        if "current" not in query.profiles:
            return query
        current = candidate.diffusion * query.profiles["current"]
        return Query(query.x, query.profiles | {"current": current})

    def _parts(self, inner: Inner, candidate: Candidate) -> list[Inner]:
        return inner.split(list(candidate.weak), len(self._coarse.metric))

    def _inner(self, candidate: Candidate, rows: np.ndarray, steps: int) -> tuple[Inner, Equations]:
        """The law's problem on some solves, and their circuit without a law."""
        samples = self._samples
        coarse = self._coarse
        logarithm = None
        points = samples.points.take(rows)
        query = self.query(candidate).take(rows)
        if candidate.logs is not None and candidate.log_kernel is not None:
            data = regress.known_logarithms(points, candidate.logs[rows])
            logarithm = regress.refit(self._run.solver, candidate.log_kernel, *data, steps)
        s = scale_at(logarithm, points)
        diffusion = scaled(coarse.diffusion, candidate.diffusion, candidate.varying)
        layout = whitney_layout(
            samples.inputs, len(coarse.metric), port_sizes(samples.flux[rows] / s)
        )
        currents = carried(layout, coarse, query, samples.flux[rows])
        potentials = np.hstack(
            [coarse.states[candidate.states][rows], port_values(layout, query.x)]
        )
        diffusive = (diffusion.laplacian(points) @ potentials[..., None])[..., 0]
        targets = currents / s - diffusive - query.profiles.get("current", 0.0)
        sizes = np.append(np.full(layout.states, layout.size), layout.sizes[layout.free])
        embedding = coarse.embedding.mean(constant_trend(points)) if coarse.embedding else None
        edges = edge_inputs(
            self._run.options, samples, layout.states, len(sizes), self._linear, candidate.stretch
        )
        known = Equations(layout, [diffusion, coarse.loads], samples.unit, logarithm=logarithm)
        return Inner(edges, points, potentials, targets, sizes, embedding), known
