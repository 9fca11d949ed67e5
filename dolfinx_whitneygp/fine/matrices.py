"""The RT0/DG0 matrices, in a facet basis of unit flux that does not depend on the ranks."""

from __future__ import annotations

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from ufl.core.expr import Expr

#: A direction that no mesh is aligned with. Files depend on it: it orients the interior facets, and
#: orders a cell's points.
GENERIC = np.array([0.7390851332, 0.5671432904, 0.3634285743])
_COMMS: list[MPI.Intracomm] = []


def divergence(v: Expr) -> Expr:
    """Divergence of a flux. On intervals fluxes are scalars."""
    return ufl.div(v) if v.ufl_shape else v.dx(0)


def component(v: Expr, direction: Expr) -> Expr:
    """A flux along a direction."""
    return ufl.dot(v, direction) if v.ufl_shape else v * direction[0]


def assemble_owned(form: dolfinx.fem.Form) -> np.ndarray:
    """The owned entries of a compiled linear form. Collective."""
    vector = dolfinx.fem.assemble_vector(form)
    vector.scatter_reverse(dolfinx.la.InsertMode.add)
    return vector.array[: vector.index_map.size_local].copy()


def petsc_comm(comm: MPI.Intracomm) -> MPI.Intracomm:
    """The one communicator of all our PETSc objects on these ranks. Collective.

    petsc4py cannot destroy a dropped object, as that is collective, and leaves it with its
    communicator. On a mesh's or a matrix's own, nobody would come back for it. This one lasts,
    and each call destroys what all ranks have dropped on it.
    """
    shared = next((c for c in _COMMS if c.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT)), None)
    if shared is None:
        _COMMS.append(shared := comm.Dup())
    PETSc.garbage_cleanup(shared)
    return shared


def _assemble_on(comm: MPI.Intracomm, form: dolfinx.fem.Form) -> PETSc.Mat:
    """A bilinear form's matrix on ``comm``, where DOLFINx would make a communicator. Collective."""
    return copied_to(comm, dolfinx.fem.petsc.assemble_matrix(dolfinx.fem.form(form)))


def copied_to(comm: MPI.Intracomm, own: PETSc.Mat) -> PETSc.Mat:
    """A copy on ``comm`` of DOLFINx's matrix ``own``, which is destroyed. Collective.

    The copy keeps the local-to-global maps, so DOLFINx can assemble into it again.
    """
    own.assemble()
    matrix = PETSc.Mat().createAIJ(
        own.getSizes(), own.getBlockSizes(), csr=own.getValuesCSR(), comm=comm
    )
    maps = own.getLGMap()
    copies = [
        PETSc.LGMap().create(m.getBlockIndices(), m.getBlockSize(), PETSc.COMM_SELF) for m in maps
    ]
    matrix.setLGMap(*copies)
    for item in (*maps, *copies, own):
        item.destroy()
    return matrix


class Operator:
    """A distributed PETSc matrix that acts along the last axis of sharded arrays."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.matrix = matrix
        self._right, self._left = matrix.createVecs()

    def __call__(self, x: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Multiply each ``x[..., :]`` by the matrix or its transpose. Collective."""
        source, target = (self._left, self._right) if transpose else (self._right, self._left)
        product = self.matrix.multTranspose if transpose else self.matrix.mult
        result = np.empty((*x.shape[:-1], target.getLocalSize()))
        for index in np.ndindex(x.shape[:-1]):
            source.array_w[:] = x[index]
            product(source, target)
            result[index] = target.array_r
        return result

    def destroy(self) -> None:
        """Free the PETSc objects. Collective."""
        for item in (self.matrix, self._right, self._left):
            item.destroy()


class FineMatrices:
    """Mass and divergence. Construction is collective.

    Facet function ``e`` carries a unit flux from its left cell to its right cell; on the
    boundary, out of its left cell. Arrays run over owned RT0 degrees of freedom.

    Attributes:
        comm: The matrices' communicator.
        mass: Mass matrix of the facet functions.
        divergence: Outflow from each cell by facet flux, with entries +-1.
        left: Picks each facet's left cell.
        right: Picks each facet's right cell, or gives zero on the boundary.
        scale: Flux of DOLFINx's basis function, so that ``flux = scale * dof``.
        interior: Mask of the interior facets.
        moments: Integral of each facet function, ``(gdim, facets)``.
        areas: Measure of boundary facets; zero inside.
        conductance: Two-point conductance from the lumped mass, exact on boxes.
    """

    def __init__(self, Q: dolfinx.fem.FunctionSpace, V: dolfinx.fem.FunctionSpace) -> None:
        mesh = V.mesh
        comm = self.comm = petsc_comm(mesh.comm)
        gdim = mesh.geometry.dim
        u = ufl.TrialFunction(V)
        v = ufl.TestFunction(V)
        transposed = _assemble_on(comm, ufl.TrialFunction(Q) * divergence(v) * ufl.dx)
        start, cells, entries = transposed.getValuesCSR()
        sizes = transposed.getSizes()
        transposed.destroy()

        direction = dolfinx.fem.Constant(mesh, np.zeros(gdim))
        moment = dolfinx.fem.form(component(v, direction) * ufl.dx)
        moments = np.empty((gdim, len(start) - 1))
        for axis, unit in enumerate(np.eye(gdim)):
            direction.value = unit
            moments[axis] = assemble_owned(moment)

        first = start[:-1]
        last = start[1:] - 1
        self.interior = last > first
        swap = GENERIC[:gdim] @ moments * entries[first] < 0
        left = np.where(swap, last, first)
        right = np.where(swap, first, last)
        self.scale = entries[left]
        self.moments = moments / self.scale

        def picker(columns: np.ndarray, rows: np.ndarray) -> PETSc.Mat:
            offsets = np.concatenate([[0], np.cumsum(rows)]).astype(PETSc.IntType)
            csr = (offsets, columns[rows], np.ones(offsets[-1]))
            return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)

        self.left = Operator(picker(cells[left], np.ones_like(self.interior)))
        self.right = Operator(picker(cells[right], self.interior))
        signed = self.left.matrix.copy()
        signed.axpy(-1.0, self.right.matrix)
        self.divergence = Operator(signed.transpose(PETSc.Mat()))
        signed.destroy()

        self.mass = Operator(_assemble_on(comm, ufl.inner(u, v) * ufl.dx))
        work = self.mass.matrix.createVecLeft()
        work.array_w[:] = 1 / self.scale
        self.mass.matrix.diagonalScale(work, work)
        self.mass.matrix.getDiagonal(work)
        # On a box, lumping turns a cell's mass h/3 of a facet function into h/2.
        self.conductance = 1 / (1.5 * work.array_r)

        n = ufl.FacetNormal(mesh)
        trace = _assemble_on(comm, component(u, n) * component(v, n) * ufl.ds)
        trace.getDiagonal(work)
        self.areas = np.zeros_like(self.scale)
        np.divide(self.scale**2, work.array_r, out=self.areas, where=~self.interior)
        trace.destroy()
        work.destroy()

    def destroy(self) -> None:
        """Free the PETSc objects. Collective."""
        for operator in (self.mass, self.divergence, self.left, self.right):
            operator.destroy()
