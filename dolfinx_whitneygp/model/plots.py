"""The picture of a `Report`: errors, bands, and the circuit over the mesh."""

from __future__ import annotations

from typing import Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter
from scipy.special import ndtr

from dolfinx_whitneygp.circuit.engine import Engine
from dolfinx_whitneygp.circuit.equations import Equations
from dolfinx_whitneygp.circuit.inputs.scaled import INTERIOR
from dolfinx_whitneygp.circuit.terms.diffusion import Diffusion
from dolfinx_whitneygp.circuit.terms.laws import edge_ends
from dolfinx_whitneygp.files.container import PathLike
from dolfinx_whitneygp.files.pictures import save
from dolfinx_whitneygp.fine.conditions import Conditions
from dolfinx_whitneygp.gp.calibration import HALF_WIDTH
from dolfinx_whitneygp.model.canvas import Canvas
from dolfinx_whitneygp.model.fields import predict_fields
from dolfinx_whitneygp.model.maps.field_map import FieldMap
from dolfinx_whitneygp.model.maps.partitions import PartitionMap
from dolfinx_whitneygp.parallel import collecting, collective, total


class Figures(Protocol):
    """What is drawn of a `Report`."""

    imbalance: float
    flux_error: dict[str, float]
    field_errors: np.ndarray
    true: np.ndarray
    predicted: np.ndarray
    intervals: np.ndarray


def plot_report(
    report: Figures,
    engine: Engine,
    model: FieldMap,
    given: Conditions | None,
    path: PathLike | None,
) -> Figure | None:
    """See `Report.plot`. The circuit is drawn at the inputs ``given``, if there are any."""
    space = model.space
    figure = None
    if given is not None:
        canvas = Canvas(space.mesh)
        field = canvas.paint(predict_fields(engine, model, given).on_cells()[0])
        places = _places(engine, model, given, canvas)
    with collecting(space.comm), collective(space.comm):
        if space.comm.rank == 0:
            figure = Figure(figsize=(11, 8.5), layout="constrained")
            (errors, bands), (fields, graph) = figure.subplots(2, 2)
            _draw_fluxes(report, errors, bands)
            fields.semilogy(np.maximum(report.field_errors, 1e-17), ".")
            title = f"Field error (worst flux imbalance {report.imbalance:.0e})"
            fields.set(title=title, xlabel="sample", ylabel="relative L2 error")
            if given is None:
                _draw_steps(report, graph)
            else:
                figure.colorbar(canvas.show(graph, field, cmap="Oranges"), label="u")
                graph.set_facecolor("0.85")
                _draw_circuit(engine.equations, graph, places)
            if path is not None:
                save(figure, path)
    return figure


def _places(engine: Engine, model: FieldMap, given: Conditions, canvas: Canvas) -> np.ndarray:
    """Where the partitions and then the ports are drawn."""
    space = model.space
    W = np.ones((1, len(space.volumes)))
    if isinstance(model, PartitionMap):
        W = model.partitions(engine, given)
    # A partition is drawn where it most exceeds its own mean, and a port at its centre.
    means = total(space.comm, W @ space.volumes) / space.complex.volume
    mass = np.maximum(W - means[:, None], 1e-9) ** 4 * space.volumes
    spots = [*zip(mass, [space.centroids] * len(W))]
    spots += [
        (space.complex.matrices.areas[d], space.complex.facet_points[d])
        for d in space.complex.port_dofs
    ]
    moments = total(space.comm, [[*weights @ points, weights.sum()] for weights, points in spots])
    places = moments[:, :-1] / moments[:, -1:]
    # A curved port's centre is not on it, so it moves to the nearest of the port's facets.
    for i, dofs in enumerate(space.complex.port_dofs, len(W)):
        points = space.complex.facet_points[dofs]
        distances = np.linalg.norm(points - places[i], axis=1)
        nearest = [(distances.min(), tuple(points[distances.argmin()]))] if len(dofs) else []
        places[i] = min(sum(space.comm.allgather(nearest), []))[1]
    places = places[:, canvas.axes]
    if space.mesh.geometry.dim == 1:
        places[: len(W), 1] = 0.3 + 0.4 * (np.arange(len(W)) % 2)  # in two rows, to show the edges
        places[len(W) :, 1] = 0.5
    return places


def _draw_steps(report: Figures, axes: Axes) -> None:
    steps = np.arange(len(report.true))
    for i, port in enumerate(report.flux_error):
        limits = report.intervals[:, i].reshape(len(steps), -1, 2)
        colour = f"C{i}"
        axes.plot(steps, report.true[:, i], "k:", lw=0.8)
        axes.plot(steps, report.predicted[:, i], color=colour, lw=1)[0].set_label(port)
        for low, high in limits.transpose(1, 2, 0):
            axes.fill_between(steps, low, high, color=colour, alpha=0.3, lw=0)
    axes.set(title="Fluxes with their bands; the solver's are dotted", xlabel="step")
    axes.legend()


def _draw_fluxes(report: Figures, errors: Axes, bands: Axes) -> None:
    miss = np.abs(report.predicted - report.true)
    half = np.diff(report.intervals)[..., 0] / 2
    probabilities = np.linspace(0, 1, 101)
    for i, port in enumerate(report.flux_error):
        if (shown := (miss[:, i] > 0) & (half[:, i] > 0)).any():
            errors.loglog(half[:, i][shown], miss[:, i][shown], ".", label=port)
            needed = 2 * ndtr(HALF_WIDTH * miss[:, i][shown] / half[:, i][shown]) - 1
            bands.plot(probabilities, (needed[:, None] <= probabilities).mean(0), label=port)
    ends = errors.get_xlim()
    errors.plot(ends, ends, "k", lw=0.8, label="edge of the band")
    errors.set(title="Flux errors", xlabel="half-width of the 95% band", ylabel="error")
    errors.xaxis.set_minor_formatter(NullFormatter())
    errors.legend()
    bands.plot([0, 1], [0, 1], "k", lw=0.8)
    bands.set(title="Coverage", xlabel="level of the band", ylabel="share of fluxes within it")


def _draw_circuit(equations: Equations, axes: Axes, places: np.ndarray) -> None:
    layout = equations.layout
    ports = [name for name in equations.inputs.ports if name != INTERIOR]
    n = len(places) - len(ports)
    terminals = places[np.append(np.arange(n), n + layout.free[layout.free < len(ports)])]
    diffusion = equations.term(Diffusion)
    if diffusion is None:  # the form's modes have no place
        for place, label in zip(places[n:], ports):
            axes.annotate(label, place, ha="center", va="center", bbox={"fc": "white"})
        axes.set_title(f"The worst sample, from {layout.states} modes", pad=14)
        return
    laplacian = diffusion.mean[: len(terminals), : len(terminals)]
    tails, heads = edge_ends(n, len(laplacian))
    strength = np.abs(laplacian[tails, heads])
    for tail, head, width in zip(tails, heads, np.sqrt(strength / strength.max())):
        axes.plot(*terminals[[tail, head]].T, color="tab:blue", lw=0.3 + 4 * width, alpha=0.7)
    for i, (place, label) in enumerate(zip(places, [*range(n), *ports])):
        box = {"boxstyle": "circle" if i < n else "round", "fc": "white"}
        axes.annotate(str(label), place, ha="center", va="center", bbox=box)
    axes.set_title("The circuit, at the worst sample", pad=14)
