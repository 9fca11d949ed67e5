"""Pictures of fields. Each rank paints its cells into a small image, so none gathers the mesh."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
import ufl
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from ufl.core.expr import Expr

from dolfinx_whitneygp.files.container import PathLike
from dolfinx_whitneygp.files.pictures import save
from dolfinx_whitneygp.fine.matrices import assemble_owned
from dolfinx_whitneygp.parallel import collecting, collective, extent, total

_COLUMNS = 4  # of panels in a figure, at most
#: Pixels along each axis, by dimension. In 3D the few along y are averaged.
_PIXELS = {1: [360], 2: [360, 360], 3: [120, 8, 120]}
_SIGNED = 0.1  # a field that reaches this share of its size in both signs gets diverging colours
_SLENDER = 8  # a domain whose sides differ by more is stretched, or it would be a line in its panel

#: What one panel shows: a scalar Function or UFL expression, or a list of them.
Drawn: TypeAlias = "Expr | Sequence[Expr]"


class Canvas:
    """A grid of pixels over a mesh: a strip in 1D, the plane in 2D, a mean along y in 3D.

    Construction and `paint` are collective.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh) -> None:
        gdim = mesh.geometry.dim
        low, high = extent(mesh.comm, mesh.geometry.x[:, :gdim].T)
        self._comm = mesh.comm
        self.gdim = gdim
        self.axes = [0, gdim - 1]
        self._counts = counts = _PIXELS[gdim]
        ticks = [a + (b - a) * (np.arange(n) + 0.5) / n for a, b, n in zip(low, high, counts)]
        grid = np.stack(np.meshgrid(*ticks, indexing="ij"), -1).reshape(-1, gdim)
        self._pixel, self._cell = _locate(mesh, grid)
        self.x = ticks[0]
        self.extent = (low[0], high[0], *((low[-1], high[-1]) if gdim > 1 else (0, 1)))
        self._hits = self._sum(np.ones(mesh.topology.index_map(gdim).size_local))

    def paint(self, values: np.ndarray) -> np.ndarray:
        """An image of cell values, with NaN outside the mesh."""
        image = self._sum(values)
        return np.divide(image, self._hits, out=np.full_like(image, np.nan), where=self._hits > 0)

    def show(self, axes: Axes, image: np.ndarray, **style: Any) -> ScalarMappable:
        """Put an image on matplotlib axes. Not collective."""
        x0, x1, y0, y1 = self.extent
        square = self.gdim > 1 and 1 / _SLENDER < (y1 - y0) / (x1 - x0) < _SLENDER
        style |= {"origin": "lower", "extent": self.extent, "aspect": "equal" if square else "auto"}
        return axes.imshow(image, interpolation="nearest", **style)

    def _sum(self, values: np.ndarray) -> np.ndarray:
        image = np.bincount(self._pixel, values[self._cell], int(np.prod(self._counts)))
        image = image.reshape(self._counts[0], -1, self._counts[-1] if self._counts[1:] else 1)
        return total(self._comm, image.sum(1).T)


def _locate(mesh: dolfinx.mesh.Mesh, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices of each point and owned cell such that the cell holds the point. Collective.

    A point is inside if it is on the midpoint's side of every facet. DOLFINx's own test assumes a
    mesh of unit size.
    """
    gdim = mesh.geometry.dim
    topology = mesh.topology
    for pair in ((gdim, gdim - 1), (gdim - 1, gdim), (gdim, gdim)):
        topology.create_connectivity(*pair)
    owned = np.arange(topology.index_map(gdim).size_local, dtype=np.int32)
    tree = dolfinx.geometry.bb_tree(mesh, gdim, entities=owned)
    near = dolfinx.geometry.compute_collisions_points(tree, np.pad(points, ((0, 0), (0, 3 - gdim))))
    index = np.repeat(np.arange(len(points)), np.diff(near.offsets))
    links = topology.connectivity(gdim, gdim - 1)
    corners = dolfinx.mesh.entities_to_geometry(mesh, gdim - 1, links.array)[:, :gdim]
    middle = dolfinx.mesh.compute_midpoints(mesh, gdim, owned)[near.array, :gdim]
    inside = np.ones(len(index), dtype=bool)
    if len(owned):
        faces = mesh.geometry.x[corners, :gdim].reshape(links.num_nodes, -1, gdim, gdim)
        for side in range(faces.shape[1]):
            face = faces[near.array, side]
            signs = [np.sign(np.linalg.det(face - x[:, None])) for x in (points[index], middle)]
            inside &= signs[0] * signs[1] >= 0
    return index[inside], near.array[inside]


def plot(fields: Mapping[str, Drawn], path: PathLike | None = None) -> Figure | None:
    """Draw scalar fields side by side, by their cell averages. Collective.

    A field on intervals is a curve, and one in 3D is averaged along y. No rank gathers the mesh.

    Args:
        fields: For each panel's title a scalar Function or UFL expression, or a list of them. A
            list shares one panel and one scale, and may lie on several meshes.
        path: An image file to write, if any.

    Returns:
        A matplotlib Figure on rank 0, and None elsewhere.

    Raises:
        TypeError: If ``fields`` is not a dict of Functions or UFL expressions.
        ValueError: If a panel is empty or mixes dimensions, or a field is not scalar or does not
            lie on exactly one mesh.
    """
    if not isinstance(fields, Mapping):
        raise TypeError(f'plot needs a dict such as {{"title": u}}, not {type(fields).__name__}.')
    groups = {k: v if isinstance(v, list | tuple) else [v] for k, v in fields.items()}
    if not groups or not all(groups.values()):
        raise ValueError("plot needs at least one panel, and at least one field in each.")
    canvases: dict[int, Canvas] = {}
    panels: dict[str, list[tuple[Canvas, np.ndarray]]] = {title: [] for title in groups}
    for title, group in groups.items():
        for field in group:
            mesh = _mesh_of(title, field)
            if (key := mesh.ufl_domain().ufl_id()) not in canvases:
                canvases[key] = Canvas(mesh)
            panels[title].append((canvases[key], canvases[key].paint(_averages(mesh, field))))
        if len({canvas.gdim for canvas, _ in panels[title]}) > 1:
            raise ValueError(f"The fields of {title!r} differ in dimension. Give each a panel.")

    figure = None
    with collecting(mesh.comm), collective(mesh.comm):
        if mesh.comm.rank == 0:
            rows = -(-len(panels) // _COLUMNS)
            columns = -(-len(panels) // rows)
            figure = Figure(figsize=(4.2 * columns, 3.2 * rows), layout="constrained")
            for index, (title, layers) in enumerate(panels.items(), 1):
                _draw(figure.add_subplot(rows, columns, index, title=str(title)), layers)
            if path is not None:
                save(figure, path)
    return figure


def _mesh_of(title: str, field: Drawn) -> dolfinx.mesh.Mesh:
    if not isinstance(field, ufl.core.expr.Expr):
        kind = type(field).__name__
        raise TypeError(f"{title!r} must be a scalar Function or UFL expression, not {kind}.")
    if field.ufl_shape:
        raise ValueError(f"{title!r} has shape {field.ufl_shape}. Draw a component, such as f[0].")
    domains = ufl.domain.extract_domains(field)
    if len(domains) != 1:
        raise ValueError(f"{title!r} lies on {len(domains)} meshes. Interpolate it onto one.")
    mesh = dolfinx.mesh.Mesh(domains[0].ufl_cargo(), domains[0])
    if mesh.geometry.dim != mesh.topology.dim or mesh.geometry.x.dtype != np.float64:
        raise ValueError(
            f"{title!r} lies on a manifold or a single-precision mesh. Write it out for ParaView."
        )
    return mesh


def _averages(mesh: dolfinx.mesh.Mesh, field: Drawn) -> np.ndarray:
    test = ufl.TestFunction(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    forms = dolfinx.fem.form([field * test * ufl.dx, test * ufl.dx])
    return assemble_owned(forms[0]) / assemble_owned(forms[1])


def _draw(axes: Axes, layers: list[tuple[Canvas, np.ndarray]]) -> None:
    if layers[0][0].gdim == 1:
        for index, (canvas, image) in enumerate(layers):
            axes.plot(canvas.x, image[0], "--" if index % 2 else "-")
        return
    values = np.concatenate([image[np.isfinite(image)] for _, image in layers])
    low, high = (values.min(), values.max()) if len(values) else (0, 1)
    style = {"vmin": low, "vmax": high}
    limit = max(-low, high)
    if min(-low, high) > _SIGNED * limit:
        style = {"vmin": -limit, "vmax": limit, "cmap": "RdBu_r"}
    shown = [canvas.show(axes, image, **style) for canvas, image in layers]
    x0, x1, y0, y1 = np.transpose([canvas.extent for canvas, _ in layers])
    axes.set(xlim=(x0.min(), x1.max()), ylim=(y0.min(), y1.max()))
    axes.figure.colorbar(shown[0], cax=axes.inset_axes((1.04, 0, 0.04, 1)))
