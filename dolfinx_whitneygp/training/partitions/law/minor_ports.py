"""Give a logarithmic scale of its own to each port whose share of the flux spans decades."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.circuit.readouts import MinorPort, scale_at
from dolfinx_whitneygp.gp.kernels import Kernel
from dolfinx_whitneygp.gp.points import Points
from dolfinx_whitneygp.training.design.scaling import least_of_decades
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.processes.regress import known_logarithms, refit, regress, search
from dolfinx_whitneygp.training.solves.samples import Samples

_MOST = 6  # ports, since each costs two processes
_POOR = 1e-3  # relative held-out error, in the worst fifth of the solves, that is worth a try


class MinorFit(NamedTuple):
    """What builds a `MinorPort`, whose flux is ``exp(l) g``.

    Attributes:
        port: Its index.
        flux: Its flux in each solve.
        logs: The target of l in each: ``log(|flux| / |loads|)``, which may not be finite.
        log_kernel: The kernel of l.
        kernel: The kernel of g.
    """

    port: int
    flux: np.ndarray
    logs: np.ndarray
    log_kernel: Kernel
    kernel: Kernel

    def build(self, run: Run, points: Points, rows: np.ndarray, steps: int) -> MinorPort:
        """From some of the solves, after ``steps`` of tuning on them alone."""
        points = points.take(rows)
        data = known_logarithms(points, self.logs[rows])
        logarithm = refit(run.solver, self.log_kernel, *data, steps)
        targets = self.flux[rows, None] / scale_at(logarithm, points)
        law = refit(run.solver, self.kernel, points, targets, steps)
        return MinorPort(self.port, logarithm, law)


def relative_errors(errors: np.ndarray, flux: np.ndarray) -> np.ndarray:
    """For each port, the relative error that four in five held-out solves stay below."""
    shares = np.where(np.isnan(errors), 0, np.abs(errors)) / np.maximum(np.abs(flux), 1e-200)
    return np.quantile(np.minimum(shares, 1e100) * (flux != 0), 0.8, axis=0)


def minor_ports(samples: Samples) -> list[int]:
    """The ports without a prescribed flux whose share spans decades, but for the strongest."""
    shares = np.abs(samples.flux) / np.maximum(np.abs(samples.flux).sum(1, keepdims=True), 1e-200)
    ports = [i for i, kind in enumerate(samples.inputs.ports.values()) if kind != "flux"]
    ports.sort(key=lambda i: np.median(shares[:, i]))
    return [i for i in ports[:-1] if least_of_decades(shares[:, i])]


def fit_minor(
    run: Run, samples: Samples, flux: np.ndarray, errors: np.ndarray, linear: bool
) -> list[MinorFit]:
    """Fits for the `minor_ports` whose `relative_errors` are poor. Collective."""
    inputs = samples.inputs
    points = samples.points
    fits = []
    load = np.linalg.norm(points.features[:, : inputs.differences or None], axis=1)
    for port in [i for i in minor_ports(samples) if errors[i] > _POOR][:_MOST]:
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.log(np.abs(flux[:, port]) / load)
        name = f"faint port {port}"  # checkpoints and models store this key
        if np.isfinite(logs).sum() < max(4, len(logs) / 2):
            continue
        data = known_logarithms(points, logs)
        structures = ["linear" if linear else "nonlinear"]
        log_kernel = search(run, f"log of {name}", inputs, *data, structures)
        targets = flux[:, [port]] / scale_at(regress(run.solver, log_kernel, *data), points)
        kernel = search(run, name, inputs, points, targets, structures)
        fits.append(MinorFit(port, flux[:, port], logs, log_kernel, kernel))
    return fits
