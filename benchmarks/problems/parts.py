"""Parts that are trained alone, and the DOLFINx solve of the whole that they make up."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la, mesh
from dolfinx.fem.petsc import NonlinearProblem
from scipy.spatial import KDTree

import dolfinx_whitneygp as wgp

from .grid import Region, box, grid_arrays
from .mixed import DIRECT

NEWTON = {**DIRECT, "snes_rtol": 1e-12, "snes_stol": 1e-10, "snes_error_if_not_converged": True}
_GRID = 7200  # nodes are merged by their place on so fine a grid
_prefixes = itertools.count()


class Shape(NamedTuple):
    """A part's mesh as arrays, and its ports."""

    points: np.ndarray
    cells: np.ndarray
    ports: dict[str, Region]

    def mesh(self, comm: MPI.Intracomm) -> mesh.Mesh:
        """Collective."""
        dim = self.points.shape[1]
        cell = ("interval", "triangle", "tetrahedron")[dim - 1]
        domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dim,)))
        own = slice(None if comm.rank == 0 else 0)
        return mesh.create_mesh(comm, self.cells[own], domain, self.points[own])


def _sides(dim: int) -> dict[str, Region]:
    names = ("left", "right"), ("bottom", "top"), ("back", "front")
    return {
        name: box(*[(-1, 1)] * axis, end)
        for axis in range(dim)
        for name, end in zip(names[axis], (-0.5, 0.5))
    }


def cross(n: int, dim: int = 2) -> Shape:
    """Bars of a third's width that cross in the unit cell about the origin; n cells across it."""
    axes = [np.linspace(-0.5, 0.5, n + 1)] * dim
    return Shape(*grid_arrays(axes, lambda x: (np.abs(x) > 1 / 6).sum(0) < 2), _sides(dim))


def tile(n: int, dim: int = 2) -> Shape:
    """That whole cell. Its ports meet at its corners."""
    return Shape(*grid_arrays([np.linspace(-0.5, 0.5, n + 1)] * dim), _sides(dim))


def bar(n: int) -> Shape:
    """A bar of length 2 that fits a `cross` of n cells, with a slot in it."""
    axes = [np.linspace(-1, 1, 2 * n + 1), np.linspace(-1 / 6, 1 / 6, n // 3 + 1)]
    slot = box((-0.5, 0.2), (-0.06, 0.06))
    return Shape(*grid_arrays(axes, lambda x: ~slot(x)), {"start": box(-1), "end": box(1)})


class Law(NamedTuple):
    """An equation with one parameter k.

    Attributes:
        residual: From u, the test function and k.
        parameter: The range of k.
        values: That of a port's mean.
        is_vector: Whether u is a displacement.
        degree: That of its element.
    """

    residual: Callable[[Any, Any, Any], ufl.Form]
    parameter: tuple[float, float]
    values: tuple[float, float]
    is_vector: bool = False
    degree: int = 1

    def space(self, domain: mesh.Mesh) -> fem.FunctionSpace:
        """Collective."""
        shape = (domain.geometry.dim,) * self.is_vector
        return fem.functionspace(domain, ("Lagrange", self.degree, shape))


def _conduction(u: Any, v: Any, k: Any) -> ufl.Form:
    return k * (1 + u**2) * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx


def _elasticity(u: Any, v: Any, k: Any) -> ufl.Form:
    """Steel in SI units. k scales the shear modulus alone, and so changes Poisson's ratio."""
    strain = ufl.sym(ufl.grad(u))
    stress = 1.6e11 * k * strain + 1.2e11 * ufl.tr(strain) * ufl.Identity(len(u))
    return ufl.inner(stress, ufl.grad(v)) * ufl.dx


CONDUCTION = Law(_conduction, (0.5, 2.0), (0.0, 1.0))
ELASTICITY = Law(_elasticity, (0.5, 2.0), (-1e-3, 1e-3), is_vector=True)


class Solver:
    """A law on a mesh, with Dirichlet values on some ports and, with a step, implicit Euler."""

    def __init__(
        self,
        domain: mesh.Mesh,
        law: Law,
        k: Any,
        ports: Mapping[str, Region],
        step: float | None = None,
        options: Mapping[str, object] = NEWTON,
    ) -> None:
        V = law.space(domain)
        self.law = law
        self.u, self.old = fem.Function(V), fem.Function(V)
        v = ufl.TestFunction(V)
        self.F = law.residual(self.u, v, k)
        self.step = None if step is None else fem.Constant(domain, step)
        if step is not None:
            self.F += ufl.inner(self.u - self.old, v) / self.step * ufl.dx
        self.values = {name: fem.Function(V) for name in ports}
        self.dofs = {name: fem.locate_dofs_geometrical(V, where) for name, where in ports.items()}
        self.bcs = [fem.dirichletbc(self.values[name], self.dofs[name]) for name in ports]
        self._options = dict(options)
        self._problem: NonlinearProblem | None = None

    def solve(self, **_: object) -> None:
        """From the present u."""
        if self._problem is None:
            prefix = f"parts{next(_prefixes)}_"
            given = {"bcs": self.bcs, "petsc_options": self._options}
            self._problem = NonlinearProblem(self.F, self.u, petsc_options_prefix=prefix, **given)
        self._problem.solve()

    def set(self, boundary: Mapping[str, Any]) -> None:
        """Give ports a number, a vector or a function of points."""
        for name, value in boundary.items():
            function = self.values[name]
            if callable(value):
                function.interpolate(value)
            else:
                function.x.array.reshape(-1, function.function_space.value_size)[:] = value

    def flux(self, port: str) -> np.ndarray:
        """The outward total, from the residual."""
        V = self.u.function_space
        residual = fem.assemble_vector(fem.form(self.F))
        residual.scatter_reverse(la.InsertMode.add)
        dofs = self.dofs[port][self.dofs[port] < V.dofmap.index_map.size_local]
        return -V.mesh.comm.allreduce(
            residual.array.reshape(-1, V.value_size)[dofs].sum(0)
        ).squeeze()


class Cell(Solver):
    """One part. Each port's entry is a Function."""

    def __init__(
        self, comm: MPI.Intracomm, shape: Shape, law: Law, step: float | None = None
    ) -> None:
        domain = shape.mesh(comm)
        self.shape = shape
        self.k = fem.Constant(domain, 1.0)
        super().__init__(domain, law, self.k, shape.ports, step)
        in_time = {} if step is None else {"previous": self.old, "step": self.step}
        outputs = {} if law.is_vector else {"amount": self.u * ufl.dx}
        given = {"parameters": {"k": self.k}, "boundary": self.values, "outputs": outputs}
        self.data = wgp.Dataset(physics=wgp.Physics(self.F, self.u, self.bcs, **given, **in_time))

    def train(self, **options: Any) -> wgp.Surrogate:
        """Steady, in one call."""
        ranges = {"k": self.law.parameter}, dict.fromkeys(self.values, self.law.values)
        given = {"parameters": ranges[0], "boundary": ranges[1], "progress": False}
        return wgp.adapt(self.data, self.solve, **given, **options)

    def train_in_time(self, runs: int = 8, steps: int = 24, seed: int = 0) -> wgp.Surrogate:
        """In 2D. Each port's mean and two more shapes go from one random value to the next."""
        rng = np.random.default_rng(seed)
        low, high = self.law.values
        for k in np.linspace(*self.law.parameter, runs):
            self.k.value = k
            self.u.x.array[:] = self.old.x.array[:] = level = rng.uniform(low, high)
            run = self.data.trajectory(0.0)
            knots = rng.uniform(-1, 1, (4, len(self.values), 3)) * (high - low) * [0.5, 0.3, 0.3]
            knots[..., 0] += (low + high) / 2
            knots[0] = [level, 0, 0] if rng.random() < 0.5 else knots[0]
            for step in range(1, steps + 1):
                weights = [np.interp(step, np.linspace(0, steps, 4), row) for row in np.eye(4)]
                for index, (a, b, c) in enumerate(np.tensordot(weights, knots, 1)):
                    along = int(index < 2)
                    function = list(self.values.values())[index]
                    function.interpolate(
                        lambda x, a=a, b=b, c=c, i=along: a + 2 * b * x[i] + 4 * c * x[i] ** 2
                    )
                self.old.x.array[:] = self.u.x.array
                self.solve()
                run.record(step * float(self.step))
        return wgp.fit(self.data, progress=False)


class Placed(NamedTuple):
    """One part of a layout."""

    shape: Shape
    offset: Sequence[float]
    k: float
    angle: float = 0.0

    @property
    def rotation(self) -> np.ndarray:
        """About the third axis."""
        matrix = np.eye(len(self.offset))
        if self.angle:
            cosine, sine = np.cos(self.angle), np.sin(self.angle)
            matrix[:2, :2] = [[cosine, -sine], [sine, cosine]]
        return matrix

    def part(self, model: wgp.Surrogate) -> wgp.Part:
        """With the model of its shape."""
        return wgp.Part(model, self.offset, self.rotation if self.angle else None, {"k": self.k})


def lattice(shape: Shape, counts: Sequence[int], rng: np.random.Generator) -> list[Placed]:
    """A full grid of unit cells, each with its own k."""
    return [Placed(shape, place, rng.uniform(0.5, 2)) for place in np.ndindex(*counts)]


class Whole(Solver):
    """The parts' meshes as one."""

    def __init__(
        self,
        comm: MPI.Intracomm,
        layout: Sequence[Placed],
        law: Law,
        ports: Mapping[str, Region],
        step: float | None = None,
        options: Mapping[str, object] = NEWTON,
    ) -> None:
        self.layout = layout
        points = [each.shape.points @ each.rotation.T + each.offset for each in layout]
        starts = np.cumsum([0, *map(len, points)])
        cells = np.vstack([each.shape.cells + start for each, start in zip(layout, starts)])
        keys = np.rint(np.vstack(points) * _GRID + 0.25).astype(np.int64)
        keys = np.ravel_multi_index((keys - keys.min(0)).T, np.ptp(keys, axis=0) + 1)
        _, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
        domain = Shape(np.vstack(points)[first], numbers[cells], {}).mesh(comm)
        self.k = fem.Function(fem.functionspace(domain, ("DG", 0)))
        of_cells = np.repeat(
            [each.k for each in layout], [len(each.shape.cells) for each in layout]
        )
        self.k.x.array[:] = of_cells[domain.topology.original_cell_index]
        super().__init__(domain, law, self.k, ports, step, options)

    def error(self, solution: Callable[[int], fem.Function]) -> float:
        """The relative error at all nodes, of each part's solution in its own axes."""
        points, values = nodal(self.u)
        tree = KDTree(points)
        squares = np.zeros(2)
        for index, each in enumerate(self.layout):
            own_points, own = nodal(solution(index))
            true = values[tree.query(own_points @ each.rotation.T + each.offset)[1]]
            own = own @ each.rotation.T if self.law.is_vector else own
            squares += np.sum((own - true) ** 2), np.sum(true**2)
        return float(np.sqrt(squares[0] / squares[1]))


def nodal(u: fem.Function) -> tuple[np.ndarray, np.ndarray]:
    """All nodes of a small Lagrange Function, and its values there, on each rank."""
    V = u.function_space
    own = slice(V.dofmap.index_map.size_local)
    points = V.tabulate_dof_coordinates()[own, : V.mesh.geometry.dim]
    values = u.x.array.reshape(-1, V.value_size)[own]
    return np.vstack(V.mesh.comm.allgather(points)), np.vstack(V.mesh.comm.allgather(values))
