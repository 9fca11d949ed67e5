"""Some boundary facets with a quadrature rule, free of their mesh; and polynomials on them.

A finite element function is a polynomial on each facet. So its values at the rule's points give it
at any other point, and two meshes that do not match can read each other's functions.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import ufl
from numpy.polynomial import legendre
from scipy.spatial import KDTree

from dolfinx_whitneygp.fine.physics.discrete.points import at_points

_CANDIDATES = 12  # nearest quadrature points, one of whose facets holds a point
#: By dimension and along each direction: the points on a facet of another mesh, whose functions
#: have kinks between them; and the most on a facet of its own.
_POINTS_A_FACET = {1: 0, 2: 8, 3: 3}
_FINEST = {1: 0, 2: 200, 3: 15}
_FLAT = 1e-6  # of a surface's extent: a thickness that is the round-off of a mesh's file
_DEPENDENT = 1e-2  # of a polynomial: what chords leave of one that vanishes on a curve


class Located(NamedTuple):
    """Where some points lie on a surface.

    Attributes:
        facets: The nearest facet of each.
        coordinates: Its place on the reference facet.
        off: Its distance from the facet's plane, over the facet's size.
        beside: How far it is outside the facet in that plane, likewise; negative inside.
    """

    facets: np.ndarray
    coordinates: np.ndarray
    off: np.ndarray
    beside: np.ndarray

    @property
    def gap(self) -> np.ndarray:
        """The distance from the facet, over its size."""
        return np.hypot(self.off, np.maximum(self.beside, 0))


@dataclass
class Surface:
    """Some facets with a quadrature rule. Arrays have the facets on their first axis.

    Attributes:
        shape: The type of a facet.
        degree: That of the polynomials which the rule tells apart, and integrates the squares of.
        points: The rule's points, ``(facets, points, gdim)``.
        weights: Its weights.
        normals: The outward normals at its points.
        sizes: Each facet's width; of an interval's end, the cell's length.
        vertices: ``(facets, vertices, gdim)``.
    """

    shape: basix.CellType
    degree: int
    points: np.ndarray
    weights: np.ndarray
    normals: np.ndarray
    sizes: np.ndarray
    vertices: np.ndarray

    @staticmethod
    def of(mesh: dolfinx.mesh.Mesh, pairs: np.ndarray, degree: int) -> Surface:
        """This rank's ``(cell, local facet)`` pairs. Collective."""
        dim = mesh.topology.dim
        cell = mesh.basix_cell()
        shape = basix.cell.subentity_types(cell)[dim - 1][0]
        reference, weights = _rule(shape, degree)
        measure = ufl.classes.FacetJacobianDeterminant(mesh) if dim > 1 else 1.0
        wanted = [measure, *ufl.SpatialCoordinate(mesh), *ufl.FacetNormal(mesh)]
        table = at_points(mesh, wanted, reference)(pairs)
        weights = np.abs(table[..., 0]) * weights
        cells = np.ascontiguousarray(pairs[:, 0])
        sizes = weights.sum(1) ** (1 / (dim - 1)) if dim > 1 else mesh.h(dim, cells)
        corners = np.array(basix.topology(cell)[dim - 1])[pairs[:, 1]]
        vertices = mesh.geometry.x[mesh.geometry.dofmaps[0][cells[:, None], corners], :dim]
        points, normals = np.split(table[..., 1:], 2, axis=2)
        return Surface(shape, degree, points, weights, normals, sizes, vertices)

    def gathered(self, comm: MPI.Intracomm) -> Surface:
        """All ranks' facets, on each. Collective."""
        own = self.points, self.weights, self.normals, self.sizes, self.vertices
        return Surface(self.shape, self.degree, *map(np.concatenate, zip(*comm.allgather(own))))

    @property
    def reference(self) -> np.ndarray:
        """The rule's points on the reference facet."""
        return _rule(self.shape, self.degree)[0]

    @cached_property
    def flat(self) -> np.ndarray:
        """All `points`, as rows."""
        return self.points.reshape(-1, self.points.shape[2])

    @cached_property
    def area(self) -> float:
        """Its measure."""
        return float(self.weights.sum())

    @cached_property
    def shares(self) -> np.ndarray:
        """The weights of the `flat` points, which sum to 1."""
        return self.weights.ravel() / self.area

    @cached_property
    def centre(self) -> np.ndarray:
        """Its centroid."""
        return self.shares @ self.flat

    @cached_property
    def radius(self) -> float:
        """The root mean square distance from that."""
        return float(np.sqrt(self.shares @ np.sum((self.flat - self.centre) ** 2, axis=1)))

    def locate(self, points: np.ndarray) -> Located:
        """The nearest facet to each row of ``points``, and the place on it."""
        count = min(_CANDIDATES, len(self.flat))
        facets = self._tree.query(points, range(1, count + 1))[1] // self.weights.shape[1]
        origins, edges, duals = (array[facets] for array in self._charts)
        offsets = points[:, None] - origins
        coordinates = np.einsum("pcd,pcdk->pck", offsets, duals)
        off = np.linalg.norm(offsets - np.einsum("pck,pckd->pcd", coordinates, edges), axis=2)
        is_square = self.shape == basix.CellType.quadrilateral
        beyond = (coordinates if is_square else coordinates.sum(2, keepdims=True)) - 1
        beside = np.concatenate([-coordinates, beyond], axis=2).max(2)
        found = Located(facets, coordinates, off / self.sizes[facets], beside)
        nearest = np.argmin(found.gap * self.sizes[facets], axis=1)
        return Located(*(array[np.arange(len(points)), nearest] for array in found))

    def interpolation(self, coordinates: np.ndarray) -> np.ndarray:
        """For places on the reference facet, the weight of the value at each point of the rule."""
        reference, weights = _rule(self.shape, self.degree)
        if not reference.size:
            return np.ones((len(coordinates), 1))
        new, old = (
            basix.tabulate_polynomials(basix.PolynomialType.legendre, self.shape, self.degree, x)
            for x in (np.ascontiguousarray(coordinates), reference)
        )
        return new.T @ (old * weights)

    def evaluate(self, values: np.ndarray, located: Located) -> np.ndarray:
        """From a function's values at the `flat` points, on the first axis, those at others."""
        by_facet = values.reshape(*self.weights.shape, *values.shape[1:])[located.facets]
        return np.einsum("pq,pq...->p...", self.interpolation(located.coordinates), by_facet)

    def refined(self, degree: int) -> tuple[np.ndarray, np.ndarray, Located]:
        """The points of a finer rule, their shares of the area, and where they lie."""
        reference, weights = _rule(self.shape, max(degree, self.degree))
        facets = np.repeat(np.arange(len(self.sizes)), len(weights))
        zeros = np.zeros(len(facets))
        located = Located(facets, np.tile(reference, (len(self.sizes), 1)), zeros, zeros)
        densities = (self.weights / _rule(self.shape, self.degree)[1]).ravel()
        shares = self.evaluate(densities, located) * np.tile(weights, len(self.sizes))
        return self.evaluate(self.flat, located), shares / shares.sum(), located

    def degree_for(self, other: Surface) -> int:
        """The degree of a `refined` rule with several points on each facet of another mesh."""
        dim = self.points.shape[2]
        ratio = max(self.sizes.max() / other.sizes.min(), 1.0)
        return min(int(_POINTS_A_FACET[dim] * ratio), _FINEST[dim])

    def encloses(self, points: np.ndarray) -> np.ndarray:
        """Of a closed surface, the winding number about each point: 1 inside, and 0 outside."""
        dim = self.points.shape[2]
        dipoles = (self.normals * self.weights[..., None]).reshape(-1, dim)
        sphere = (2.0, 2 * np.pi, 4 * np.pi)[dim - 1]
        numbers = np.zeros(len(points))
        for index, point in enumerate(points):
            offsets = self.flat - point
            distances = np.maximum(np.linalg.norm(offsets, axis=1), _FLAT * self.sizes.min())
            numbers[index] = np.vecdot(dipoles, offsets) @ distances**-dim / sphere
        return numbers

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.flat)

    @cached_property
    def _charts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each facet as ``origin + coordinates @ edges``, and the pseudoinverse of its edges."""
        affine = np.linalg.pinv(np.pad(self.reference, ((0, 0), (1, 0)), constant_values=1))
        fitted = affine @ self.points
        return fitted[:, 0], fitted[:, 1:], np.linalg.pinv(fitted[:, 1:])


def _rule(shape: basix.CellType, degree: int) -> tuple[np.ndarray, np.ndarray]:
    if shape == basix.CellType.point:
        return np.zeros((1, 0)), np.ones(1)
    points, weights = basix.make_quadrature(shape, 2 * degree)
    return np.asarray(points), np.asarray(weights)


class Polynomials:
    """A basis of the polynomials up to some degree on a surface, orthonormal in its mean.

    On a straight edge they are Legendre's, and on a circle Fourier's.

    Attributes:
        degrees: The degree of each, rising. The first is the constant 1.
    """

    def __init__(self, surface: Surface, degree: int) -> None:
        points, shares, _ = surface.refined(degree)
        self._centre = surface.centre
        offsets = points - self._centre
        # Unequal weights on the axes turn a square's principal directions, which could be any, to
        # those of the coordinates.
        bias = np.diag(_FLAT * surface.radius**2 * np.arange(offsets.shape[1]))
        axes = np.linalg.eigh(offsets.T @ (shares[:, None] * offsets) + bias)[1][:, ::-1]
        axes = axes * np.sign(np.sqrt(np.arange(2, len(axes) + 2)) @ axes)
        extents = np.abs(offsets @ axes).max(0)
        is_wide = extents > np.sqrt(_FLAT) * max(extents.max(), surface.sizes.min())
        self._axes = axes[:, is_wide] / extents[is_wide]
        powers = itertools.product(range(degree + 1), repeat=int(is_wide.sum()))
        self._powers = np.array(sorted((p for p in powers if sum(p) <= degree), key=_by_degree))

        table = self._products(points) * np.sqrt(shares)
        rows = np.zeros((0, len(table)))
        degrees = []
        for row, own in zip(np.eye(len(table)), self._powers):
            size = np.linalg.norm(row @ table)
            for _ in range(2):
                row = row - (rows @ table @ (row @ table)) @ rows
            if (left := np.linalg.norm(row @ table)) > _DEPENDENT * size:
                rows = np.vstack([rows, row / left])
                degrees.append(own.sum())
        self._rows = rows
        self.degrees = np.array(degrees, int)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """``(polynomials, points)`` at rows of points."""
        return self._rows @ self._products(points)

    def _products(self, points: np.ndarray) -> np.ndarray:
        table = np.ones((len(self._powers), len(points)))
        for coordinate, powers in zip(((points - self._centre) @ self._axes).T, self._powers.T):
            table *= legendre.legvander(coordinate, powers.max()).T[powers]
        return table


def _by_degree(powers: tuple[int, ...]) -> tuple[int, ...]:
    return sum(powers), *powers[::-1]
