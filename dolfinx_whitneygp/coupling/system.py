"""The one coupled solve, by PETSc's SNES. Its unknown is ``z = [ a host's u | the joints ]``, and

    residual = [ F(u) + C^T r_terminals | r_joints ],      r = the networks' at (joints, C u),

where C is the mortar matrix. Without a host the Jacobian is one sparse matrix. With one, that lacks
the dense blocks of C, and is the preconditioner of a shell that has them.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_whitneygp.coupling import options
from dolfinx_whitneygp.coupling.batch import Tangent
from dolfinx_whitneygp.coupling.callbacks import Shell, weak
from dolfinx_whitneygp.coupling.host import Host
from dolfinx_whitneygp.coupling.mortar import Mortar
from dolfinx_whitneygp.coupling.network import Network
from dolfinx_whitneygp.errors import ConvergenceError, warn
from dolfinx_whitneygp.fine.krylov import naming, refine
from dolfinx_whitneygp.fine.matrices import petsc_comm
from dolfinx_whitneygp.parallel import total

_ADJOINT = 1e-8  # the relative residual of a solve for derivatives and bands
#: Of the residual: while a step leaves less, new tangents and factors are not worth their cost.
_CONTRACTS = 0.25
_FIRST_GUESS = 1e-3  # the tolerance of a linear solve that only starts an iteration
_CLOSING = 1e-8  # the tolerance of one that takes a converged residual down to round-off
_CLOSED = 1e-12  # of the currents: a residual that needs no such solve
_BALANCED = 1e-6  # of the currents: a residual that the user's own options may leave
_ROUND_OFF = 1e-12  # of the terms that a residual sums
_OWN_STEPS = 3  # steps on the parts' states with old tangents, and then as many with new ones
_serial = itertools.count()


class Member(NamedTuple):
    """A network, and its mortar with the host if there is one."""

    network: Network
    mortar: Mortar | None = None


class _Imbalance(NamedTuple):
    """The 1-norm of a residual, and what it is judged by.

    Attributes:
        left: That norm.
        flow: The size of the ports' currents.
        terms: The sum of the terms in it, which grows without bound if the parts float.
        usual: The size of the currents in training.
    """

    left: float
    flow: float
    terms: float
    usual: float

    @property
    def is_small(self) -> bool:
        """Whether the user's own options may leave it."""
        return self.left <= _BALANCED * self.flow + _ROUND_OFF * self.terms

    @property
    def is_closed(self) -> bool:
        """Whether one more linear solve would gain nothing."""
        return self.left <= _CLOSED * self.flow

    @property
    def is_negligible(self) -> bool:
        """Whether it is small beside the currents, which it is not if parts float."""
        return self.left <= _BALANCED * max(self.flow, self.usual)

    @property
    def is_round_off(self) -> bool:
        """Whether it is negligible, and no step can lower it."""
        return self.is_negligible and self.left <= _ROUND_OFF * self.terms


class System:
    """The SNES of some networks and at most one host. All calls are collective.

    Attributes:
        snes: The PETSc solver.
        z: This rank's unknowns: the first guess, and then the solution.
        of_host: Where z has the host's unknown.
        of_members: Where z has each network's joints.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        members: Sequence[Member],
        host: Host | None,
        petsc_options: Mapping[str, object] | None,
    ) -> None:
        self._comm = comm
        self._members = list(members)
        self._groups = [group for member in members for group in member.network.groups]
        self._host = host
        sizes = [host.size if host else 0, *(member.network.size for member in members)]
        slices = [slice(end - size, end) for end, size in zip(np.cumsum(sizes).tolist(), sizes)]
        self.of_host, *self.of_members = slices
        self.z = np.zeros(sum(sizes))
        self._is_empty = not comm.allreduce(len(self.z))
        self._versions: list[int] = []
        self._tangent = Tangent.NEW
        self._may_keep = False
        self._last_norm = np.inf
        #: Where the host and the parts are, and the residual there.
        self._last = self.z.copy(), self.z.copy()

        first = comm.exscan(len(self.z)) or 0
        patterns = [host.pattern(first)] if host else []
        patterns += [m.network.pattern(first + s.start) for m, s in zip(members, self.of_members)]
        self._ends = np.cumsum([len(rows) for rows, _ in patterns])
        shared = petsc_comm(comm)
        shape = [(len(self.z), PETSc.DECIDE)] * 2
        self._sparse = PETSc.Mat().create(shared)
        self._sparse.setSizes(shape)
        if host and not comm.allreduce(len(self.z) - host.size):
            self._sparse.setBlockSize(host.block_size)
        self._sparse.setType("aij")
        self._sparse.setPreallocationCOO(*map(np.concatenate, zip(*patterns)))
        del patterns
        self._x, self._b = self._sparse.createVecs()
        self._exact = self._shell(transposed=False) if host else self._sparse
        self._transposed: list[PETSc.Object] = []

        self.snes = PETSc.SNES().create(shared)
        self.snes.setFunction(weak(self._residual), self._b)
        self.snes.setJacobian(weak(self._next_step), self._exact, self._sparse)
        self.snes.setOptionsPrefix(f"whitneygp_coupled{next(_serial)}_")
        self._given = {str(key).lstrip("-"): value for key, value in (petsc_options or {}).items()}
        self._database = PETSc.Options(self.snes.getOptionsPrefix())
        self._options = options.factorised(self._given, bool(host))
        self._has_levels = not (host or self._given) and self._split(first)
        with self._with_options():
            self.snes.setFromOptions()

    def residual(self, z: np.ndarray, tangent: Tangent = Tangent.NEW) -> np.ndarray:
        """Move the host and the parts to z, and give the residual there.

        Raises:
            ConvergenceError: If a part has no solution there.
        """
        self._last[0].fill(np.nan)  # after a failure they are at no z
        if self._host:
            self._host.move(z[self.of_host])
        own = self._coupled(z, False, lambda network, local: network.residual(local, tangent))
        if self._host:
            own[self.of_host] += self._host.residual()
        self._last = z.copy(), own
        return own

    def solve(self, remedy: str, chord: bool = False) -> int:
        """Solve from `z`, which gets the solution, and give the number of Newton steps.

        Args:
            remedy: The advice in the message of an error.
            chord: Whether the parts keep their tangents for as long as the steps converge fast.

        Raises:
            ConvergenceError: If it does not converge.
        """
        if not chord:
            self._join_levels()
        self._may_keep = chord
        self._tangent = Tangent.KEPT if chord else Tangent.NEW
        self.residual(self.z, self._tangent)  # bad inputs fail here, and not inside PETSc
        steps = 0
        if not self._is_empty:
            self._x.array_w[:] = self.z
            with self._with_options():
                self.snes.solve(None, self._x)
            self.z[:] = self._x.array_r
            self._return_to(self.z)
            steps = self.snes.getIterationNumber()
            reason = self.snes.getConvergedReason()
            # No step lowers a residual that is round-off.
            is_stalled = reason == PETSc.SNES.ConvergedReason.DIVERGED_LINE_SEARCH
            if reason <= 0 and not (is_stalled and self._imbalance().is_round_off):
                raise ConvergenceError(
                    f"The coupled solve did not converge (SNES reason {reason} after {steps} "
                    f"steps). {remedy}, or change petsc_options={self._given}."
                )
        self._settle_parts(remedy)
        if self._given and not (found := self._imbalance()).is_small:
            raise ConvergenceError(
                f"The coupled solve stopped with {found.left:.3g} out of balance, where the ports "
                f"carry {found.flow:.3g}. Tighten or drop petsc_options={self._given}."
            )
        if chord and not self._imbalance().is_closed:
            self.follow_tangents(_CLOSING)
        if not self._host and not (found := self._imbalance()).is_negligible:
            raise ConvergenceError(
                f"The joints stay {found.left:.3g} out of balance, where the ports carry "
                f"{found.flow:.3g}. Check that the ports hold the parts against every rigid motion."
            )
        return steps

    def follow_tangents(self, rtol: float = _FIRST_GUESS) -> None:
        """Move `z` and the parts to where the joints balance by the parts' present tangents."""
        self._b.array_w[:] = self.residual(self.z, Tangent.FOLLOWED)
        if self._is_empty:
            return
        ksp = self._ksp()
        usual, *others = ksp.getTolerances()
        ksp.setTolerances(min(usual, rtol), *others)
        with self._with_options():
            ksp.solve(self._b, self._x)
        ksp.setTolerances(usual, *others)
        if ksp.getConvergedReason() > 0:
            self.z -= self._x.array_r
            self.residual(self.z, Tangent.FOLLOWED)

    def adjoint(self, load: np.ndarray) -> np.ndarray:
        """Solve ``A^T mu = load``, with the Jacobian A where the residual was last evaluated.

        If the default solver finds none beside a host, whose solution stands without it, there is a
        warning and the result is NaN.

        Raises:
            ConvergenceError: If none is found in any other case.
        """
        if self._is_empty:
            return load
        self._jacobian()
        diagonal = self._diagonal()
        self._b.array_w[:] = load
        had_levels = self._has_levels  # a preconditioner that fails below joins them
        with self._with_options():
            is_factor = had_levels or self._options["pc_type"] in ("lu", "cholesky")
            ksp = self._ksp() if is_factor else self._transposed_ksp()
            is_solved = refine(ksp, self._b, self._x, diagonal, _ADJOINT, transposed=is_factor)
        if is_solved:
            return self._x.array_r.copy()
        if had_levels:
            self._join_levels()
            return self.adjoint(load)
        failure = "The linear solves for the deviations and the derivatives did not converge"
        if self._given:
            raise ConvergenceError(f"{failure}. Strengthen or drop petsc_options={self._given}.")
        remedy = "The Jacobian is singular, or nearly so: check that each unknown is held."
        if not self._host:
            raise ConvergenceError(f"{failure}. {remedy}")
        warn(f"{failure}, so those are NaN. {remedy}")
        return np.full(len(load), np.nan)

    def local(self, member: int, z: np.ndarray, is_change: bool = True) -> np.ndarray:
        """One network's local vector of z, without its given terminals.

        If z ``is_change``, the host's part of it is zero where the Dirichlet conditions hold.
        """
        network, mortar = self._members[member]
        local = network.spread(z[self.of_members[member]])
        if mortar and self._host:
            local[mortar.entries] = mortar.coefficients(
                self._host.whole(z[self.of_host], is_change)
            )
        return local

    def gathered(self, member: int, local: np.ndarray) -> np.ndarray:
        """The transpose of `local`, for a local vector that is `Network.collected`."""
        network, mortar = self._members[member]
        z = np.zeros(len(self.z))
        z[self.of_members[member]] = local[: network.size]
        if mortar and self._host:
            z[self.of_host] = self._host.owned(mortar.loads(local[mortar.entries]))
        return z

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._drop_transposed()
        for item in (self.snes, self._exact, self._sparse, self._x, self._b):
            item.destroy()

    def _coupled(
        self, z: np.ndarray, is_change: bool, act: Callable[[Network, np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """The sum over the networks of `gathered` of ``act`` on their `local` vectors of z."""
        parts = (
            self.gathered(index, act(member.network, self.local(index, z, is_change)))
            for index, member in enumerate(self._members)
        )
        return sum(parts, np.zeros(len(z)))

    def _residual(self, _: object, x: PETSc.Vec, b: PETSc.Vec) -> None:
        try:
            b.array_w[:] = self.residual(x.array_r, self._tangent)
        except ConvergenceError:  # a wild trial point: the line search backs off
            b.set(np.inf)

    def _split(self, first: int) -> bool:
        """Set up the two levels of `options` if they pay, and say whether they do.

        They do not with seams, whose springs tie the higher shapes together too tightly.
        """
        (member,) = self._members
        is_coarse = member.network.is_coarse
        coarse, count = total(self._comm, [is_coarse.sum(), len(is_coarse)])
        has_seams = any(len(group.component.seams.jumps) for group in self._groups)
        if has_seams or count < options.LARGE or coarse > count / 2:
            return False
        self._options = options.two_levels()
        pc = self.snes.getKSP().getPC()
        pc.setType("fieldsplit")
        for name, mask in (("higher", ~is_coarse), ("coarse", is_coarse)):
            indices = (first + np.flatnonzero(mask)).astype(PETSc.IntType)
            own = PETSc.IS().createGeneral(indices, self._sparse.comm)
            with self._with_options():
                pc.setFieldSplitIS((name, own))
            own.destroy()
        return True

    def _join_levels(self) -> None:
        """Factorise the whole from now on."""
        if self._has_levels:
            self._has_levels = False
            self._options = options.factorised(self._given, has_host=False)
            with self._with_options():
                self.snes.getKSP().setFromOptions()

    def _ksp(self) -> PETSc.KSP:
        """The SNES's KSP, with the present Jacobian."""
        self._jacobian()
        ksp = self.snes.getKSP()
        ksp.setOperators(self._exact, self._sparse)
        return ksp

    def _transposed_ksp(self) -> PETSc.KSP:
        """A KSP of the transposed Jacobian, since many preconditioners have no transpose."""
        if not self._transposed:
            sparse = self._sparse.transpose(PETSc.Mat())
            exact = self._shell(transposed=True) if self._host else sparse
            ksp = PETSc.KSP().create(sparse.comm)
            self._transposed = [ksp, exact, sparse]
            ksp.setOptionsPrefix(self.snes.getOptionsPrefix())
            ksp.setOperators(exact, sparse)
            ksp.setFromOptions()
        return self._transposed[0]

    def _drop_transposed(self) -> None:
        while self._transposed:
            self._transposed.pop(0).destroy()

    def _shell(self, transposed: bool) -> PETSc.Mat:
        shell = Shell(weak(self._multiply), transposed)
        matrix = PETSc.Mat().createPython(self._sparse.getSizes(), shell, self._sparse.comm)
        return matrix.setUp()

    def _next_step(self, _: object, x: PETSc.Vec, *__: object) -> None:
        """The SNES's Jacobian callback. It also decides whether the parts keep their tangents."""
        self._return_to(x.array_r)
        self._jacobian()
        norm = self._b.norm()
        if self._may_keep and self.snes.getIterationNumber():
            self._tangent = Tangent.KEPT if norm < _CONTRACTS * self._last_norm else Tangent.NEW
        self._last_norm = norm

    def _jacobian(self) -> None:
        """Assemble the sparse matrix, unless neither the host nor any part has changed."""
        versions = [member.network.version for member in self._members]
        versions.append(self._host.version if self._host else 0)
        if not self._comm.allreduce(versions != self._versions):
            return  # and PETSc keeps its factors
        self._versions = versions
        self._drop_transposed()
        entries = np.empty(self._ends[-1])
        targets = np.split(entries, self._ends[:-1])
        if self._host:
            # With each port's own conductance on its diagonal, the preconditioner is regular even
            # where a surrogate is the host's only link to a fixed value.
            robins = [m.mortar.conductances(m.network) for m in self._members if m.mortar]
            self._host.entries(targets.pop(0), self._host.owned(np.sum(robins, axis=0)))
        for member, target in zip(self._members, targets):
            member.network.entries(target)
        self._sparse.setValuesCOO(entries)
        if self._host:
            self._exact.assemble()

    def _multiply(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool) -> None:
        """The exact Jacobian, or its transpose, times x."""
        assert self._host is not None
        z = x.array_r
        product = self._coupled(z, True, lambda network, local: network.product(local, transposed))
        product[self.of_host] += self._host.product(z[self.of_host], transposed)
        y.array_w[:] = product

    def _diagonal(self) -> np.ndarray:
        self._sparse.getDiagonal(self._b)
        return self._b.array_r.copy()

    def _return_to(self, z: np.ndarray) -> None:
        """Move to z, if a line search has left the host and the parts elsewhere."""
        if self._comm.allreduce(not np.array_equal(z, self._last[0])):
            self.residual(z, self._tangent)

    def _settle_parts(self, remedy: str) -> None:
        """Finish the parts' own iterations. The joints' residual does not show all of them."""
        for attempt in range(2 * _OWN_STEPS):
            if not self._comm.allreduce(any(group.batch.is_unsettled for group in self._groups)):
                return
            self.residual(self.z, self._tangent if attempt < _OWN_STEPS else Tangent.NEW)
        raise ConvergenceError(f"The parts' own states did not converge. {remedy}.")

    def _imbalance(self) -> _Imbalance:
        """The imbalance of the last residual."""
        z, residual = self._last
        self._jacobian()
        currents = (group.batch.readings[:, group.component.rows] for group in self._groups)
        flow = sum(np.abs(own).max(initial=0) for own in currents)
        own = [np.abs(residual).sum(), flow, np.abs(self._diagonal() * z).sum()]
        usual = max(group.component.engine.layout.size for group in self._groups)
        left, flow, terms = total(self._comm, own).tolist()
        return _Imbalance(left, flow, terms, usual)

    @contextmanager
    def _with_options(self) -> Iterator[None]:
        """Put the options in PETSc's database for a block, and recover from a failed factor."""
        entered = self._options  # `_join_levels` replaces them
        for key, value in entered.items():
            self._database[key] = value
        try:
            with naming(self._given):
                yield
            ksp = self.snes.getKSP()
            if self._comm.allreduce(bool(ksp.getPC().getFailedReason())):
                ksp.reset()  # MUMPS cannot solve with, or after, the factors of a singular matrix
                self._versions = []
                self._join_levels()
        finally:
            for key in entered:
                del self._database[key]
