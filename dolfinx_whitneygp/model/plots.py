"""Pictures. Each rank paints its own cells into a small image, so no rank gathers the mesh."""

from __future__ import annotations

from pathlib import Path
from typing import Any, Protocol

import dolfinx
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter
from scipy.special import ndtr

from dolfinx_whitneygp.circuit.diffusion import Diffusion
from dolfinx_whitneygp.circuit.inputs import SINK
from dolfinx_whitneygp.circuit.laws import edge_ends
from dolfinx_whitneygp.circuit.wiring import Wiring
from dolfinx_whitneygp.files.container import PathLike, atomic
from dolfinx_whitneygp.fine.conditions import Conditions
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.model.fields import predict_fields
from dolfinx_whitneygp.model.reduction import Reduction
from dolfinx_whitneygp.parallel import collecting, collective, total


class Comparison(Protocol):
    """What is drawn of a `Report`."""

    imbalance: float
    flux_error: dict[str, float]
    field_errors: np.ndarray
    true: np.ndarray
    predicted: np.ndarray
    intervals: np.ndarray


class Canvas:
    """A grid of pixels over a mesh: a strip in 1D, the plane in 2D, a mean along y in 3D.

    Construction and `paint` are collective.
    """

    def __init__(self, space: FineSpace, pixels: int = 360) -> None:
        mesh, (low, high), gdim = space.mesh, space.complex.box, space.mesh.geometry.dim
        self._comm, self.axes = space.comm, [0, gdim - 1]
        counts = {1: [pixels], 2: [pixels, pixels], 3: [pixels // 3, 8, pixels // 3]}[gdim]
        ticks = [a + (b - a) * (np.arange(n) + 0.5) / n for a, b, n in zip(low, high, counts)]
        grid = np.stack(np.meshgrid(*ticks, indexing="ij"), -1).reshape(-1, gdim)
        points = np.pad(grid, ((0, 0), (0, 3 - gdim)))
        owned = np.arange(len(space.volumes), dtype=np.int32)
        tree = dolfinx.geometry.bb_tree(mesh, gdim, entities=owned)
        near = dolfinx.geometry.compute_collisions_points(tree, points)
        # DOLFINx's own test of a point in a cell assumes a mesh of unit size; this one does not.
        pixel = np.repeat(np.arange(len(points)), np.diff(near.offsets))
        links = mesh.topology.connectivity(gdim, gdim - 1)
        corners = dolfinx.mesh.entities_to_geometry(mesh, gdim - 1, links.array)[:, :gdim]
        faces = (
            mesh.geometry.x[corners, :gdim].reshape(links.num_nodes, -1, gdim, gdim)
            if len(owned)
            else None
        )
        inside = np.ones(len(pixel), dtype=bool)
        for side in range(0 if faces is None else faces.shape[1]):
            face = faces[near.array, side]  # type: ignore[index]
            sides = [
                np.linalg.det(face - x[:, None]) for x in (grid[pixel], space.centroids[near.array])
            ]
            inside &= sides[0] * sides[1] >= 0
        self._pixel, self._cell, self._counts = pixel[inside], near.array[inside], counts
        self.extent = (low[0], high[0], *((low[-1], high[-1]) if gdim > 1 else (0, 1)))
        self._hits = self._sum(np.ones(len(owned)))

    def paint(self, values: np.ndarray) -> np.ndarray:
        """An image of cell values, with NaN outside the mesh."""
        image = self._sum(values)
        return np.divide(image, self._hits, out=np.full_like(image, np.nan), where=self._hits > 0)

    def show(self, axes: Any, image: np.ndarray, **style: Any) -> Any:
        """Put an image on matplotlib axes. Not collective."""
        x0, x1, y0, y1 = self.extent
        square = len(self._counts) > 1 and 0.2 < (y1 - y0) / (x1 - x0) < 5
        style |= {"origin": "lower", "extent": self.extent, "aspect": "equal" if square else "auto"}
        return axes.imshow(image, interpolation="nearest", **style)

    def _sum(self, values: np.ndarray) -> np.ndarray:
        image = np.bincount(self._pixel, values[self._cell], int(np.prod(self._counts)))
        image = image.reshape(self._counts[0], -1, self._counts[-1] if self._counts[1:] else 1)
        return total(self._comm, image.sum(1).T)


def save(figure: Figure, path: PathLike) -> None:
    """Write a figure, atomically. Not collective."""
    with atomic(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:] or "png", dpi=110)


def plot_report(
    report: Comparison, model: Reduction, given: Conditions, path: PathLike | None
) -> Figure | None:
    """See `Report.plot`. The circuit is drawn at the inputs ``given``."""
    space = model.space
    canvas, W = Canvas(space), model.partitions(given)
    field = canvas.paint(predict_fields(model, given).u.x.array)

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
    for i, dofs in enumerate(
        space.complex.port_dofs, len(W)
    ):  # the port's own point nearest its centre
        points = space.complex.facet_points[dofs]
        distances = np.linalg.norm(points - places[i], axis=1)
        nearest = [(distances.min(), tuple(points[distances.argmin()]))] if len(dofs) else []
        places[i] = min(sum(space.comm.allgather(nearest), []))[1]
    places = places[:, canvas.axes]
    if space.mesh.geometry.dim == 1:
        places[:, 1] = np.append(
            0.3 + 0.4 * (np.arange(len(W)) % 2), np.full(len(space.ports), 0.5)
        )

    figure = None
    with collecting(space.comm), collective(space.comm):
        if space.comm.rank == 0:
            figure = Figure(figsize=(11, 8.5), layout="constrained")
            (errors, bands), (fields, graph) = figure.subplots(2, 2)
            _draw_fluxes(report, errors, bands)
            fields.semilogy(np.maximum(report.field_errors, 1e-17), ".")
            title = f"Field error (worst flux imbalance {report.imbalance:.0e})"
            fields.set(title=title, xlabel="sample", ylabel="relative L2 error")
            figure.colorbar(canvas.show(graph, field, cmap="Oranges"), label="u")
            graph.set_facecolor("0.85")
            _draw_circuit(model.circuit.bands.equations.wiring, graph, places)
            if path is not None:
                save(figure, path)
    return figure


def _draw_fluxes(report: Comparison, errors: Any, bands: Any) -> None:
    miss = np.abs(report.predicted - report.true)
    half = np.diff(report.intervals)[..., 0] / 2
    levels = np.linspace(0, 1, 101)
    for i, port in enumerate(report.flux_error):
        if (shown := (miss[:, i] > 0) & (half[:, i] > 0)).any():
            errors.loglog(half[shown, i], miss[shown, i], ".", label=port)
            needed = 2 * ndtr(1.96 * miss[shown, i] / half[shown, i]) - 1
            bands.plot(levels, (needed[:, None] <= levels).mean(0), label=port)
    ends = errors.get_xlim()
    errors.plot(ends, ends, "k", lw=0.8, label="edge of the band")
    errors.set(title="Flux errors", xlabel="half-width of the 95% band", ylabel="error")
    errors.xaxis.set_minor_formatter(NullFormatter())
    errors.legend()
    bands.plot([0, 1], [0, 1], "k", lw=0.8)
    bands.set(title="Coverage", xlabel="level of the band", ylabel="share of fluxes within it")


def _draw_circuit(wiring: Wiring, axes: Any, places: np.ndarray) -> None:
    ports = [name for name in wiring.inputs.ports if name != SINK]
    n, is_open = len(places) - len(ports), wiring.open[wiring.open < len(ports)]
    terminals = places[np.append(np.arange(n), n + is_open)]
    if not isinstance(wiring.known, Diffusion):  # the form's modes have no place
        for place, label in zip(places[n:], ports):
            axes.annotate(label, place, ha="center", va="center", bbox={"fc": "white"})
        axes.set_title(f"The worst sample, from {wiring.partitions} modes", pad=14)
        return
    laplacian = wiring.known.mean[: len(terminals), : len(terminals)]
    tails, heads = edge_ends(n, len(laplacian))
    strength = np.abs(laplacian[tails, heads])
    for tail, head, width in zip(tails, heads, np.sqrt(strength / strength.max())):
        axes.plot(*terminals[[tail, head]].T, color="tab:blue", lw=0.3 + 4 * width, alpha=0.7)
    for i, (place, label) in enumerate(zip(places, [*range(n), *ports])):
        box = {"boxstyle": "circle" if i < n else "round", "fc": "white"}
        axes.annotate(str(label), place, ha="center", va="center", bbox=box)
    axes.set_title("The circuit, at the worst sample", pad=14)
