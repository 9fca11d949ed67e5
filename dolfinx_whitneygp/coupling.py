"""A surrogate as a Dirichlet-to-Neumann condition in the user's own finite element problem."""

from __future__ import annotations

import copy
import itertools
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl

from dolfinx_whitneygp.circuit.answer import announce
from dolfinx_whitneygp.circuit.compiled import Circuit
from dolfinx_whitneygp.circuit.inputs import Inputs
from dolfinx_whitneygp.circuit.prediction import Prediction
from dolfinx_whitneygp.circuit.queries import Entry, Query, read_query
from dolfinx_whitneygp.circuit.simulation import Start, read_start
from dolfinx_whitneygp.circuit.step import Step
from dolfinx_whitneygp.errors import ConvergenceError, check_names
from dolfinx_whitneygp.fine.diffusivity import Diffusivity
from dolfinx_whitneygp.fine.fields import number
from dolfinx_whitneygp.fine.krylov import naming, refine
from dolfinx_whitneygp.fine.matrices import assemble_on, assemble_owned, petsc_comm
from dolfinx_whitneygp.fine.physics.step_factor import UndeclaredStep
from dolfinx_whitneygp.fine.ports import Where
from dolfinx_whitneygp.model.runs import Initial, read_initial
from dolfinx_whitneygp.model.surrogate import Surrogate
from dolfinx_whitneygp.parallel import collective, total

_DEFAULTS = {
    "snes_type": "newtonls",
    "snes_linesearch_type": "bt",
    "snes_rtol": 1e-14,
    "snes_stol": 1e-9,
    "snes_atol": 0.0,
    "ksp_type": "gmres",
    "ksp_gmres_restart": 200,
    "ksp_gmres_cgs_refinement_type": "refine_always",
    "ksp_rtol": 1e-10,
    "pc_type": "lu",
}
_serial = itertools.count()


@dataclass
class CoupledSolution:
    """The interface after a coupled solve. Equal on all ranks.

    Attributes:
        boundary: The surrogate's entries, with the host's mean value on each interface port.
        std: The standard deviation of those means, from the surrogate's uncertainty.
        prediction: The surrogate's answer there; after a step, with its ``stored``.
            Its outward fluxes are what the host received.
        iterations: Newton steps taken.
    """

    boundary: dict[str, Entry]
    std: dict[str, float]
    prediction: Prediction | Step
    iterations: int


class CoupledProblem:
    """A host problem in which a surrogate stands for a subdomain. All calls are collective.

    A port's value is the host's mean over its part of the interface, and its flux enters the host
    evenly over that part. Split an interface into more ports where the value varies along it.
    The Jacobian is exact: the host's matrix plus one dense row and column for each port.

    Args:
        F: The host's residual, such as ``dot(k * grad(u), grad(v)) * dx - f * v * dx``, with no
            term on the interface. Either sign will do: diffusion is taken to run downhill.
        u: The host's unknown, a scalar Function. It is the first guess and gets the solution.
        model: A `Surrogate` or a `Circuit`.
        interface: For each coupled port, the host's measure of it, such as ``ds(3)``.
        bcs: The host's Dirichlet conditions.
        parameters: The surrogate's parameters.
        boundary: Entries of its ports that are not on the interface.
        source: Its source.
        initial: Where the surrogate starts at the first `step`, as in `Surrogate.simulate`. The
            steady state is that of the host's values before the step.
        petsc_options: Options for the SNES, without prefix. The preconditioner is built from
            the host's sparse matrix.

    Attributes:
        parameters: May be changed between solves.
        boundary: Likewise.
        source: Likewise.
        snes: The PETSc solver.
    """

    def __init__(
        self,
        F: ufl.Form,
        u: dolfinx.fem.Function,
        model: Circuit | Surrogate,
        interface: Mapping[str, Where],
        *,
        bcs: Sequence[dolfinx.fem.DirichletBC] = (),
        parameters: Mapping[str, float] | None = None,
        boundary: Mapping[str, Entry] | None = None,
        source: Entry | None = None,
        initial: Initial = "steady",
        petsc_options: Mapping[str, object] | None = None,
    ) -> None:
        space = u.function_space
        self._circuit = model if isinstance(model, Circuit) else model.compile()
        self._u = u
        self._bcs = list(bcs)
        self._comm = space.mesh.comm
        self._ports = list(interface)
        self.parameters = dict(parameters or {})
        self.boundary = dict(boundary or {})
        self.source = source
        if self._circuit.engine.layout.components > 1:
            raise ValueError("CoupledProblem takes the model of one scalar, not of a system.")
        self._model = model
        self._initial = initial
        #: In time: the surrogate's state, the step in hand, and what the last step started from.
        self._start: Start | None = None
        self._length: float | None = None
        self._before: tuple[Start | None, np.ndarray] | None = None
        valued = [name for name, kind in self._circuit.ports.items() if kind == "value"]
        check_names("interface", interface, valued, complete=False)
        if unset := [k for k in interface if k not in self._circuit.engine.inputs.entry_names]:
            raise ValueError(
                f"The value of interface port {unset[0]!r} is no number among the model's inputs. "
                "Train with a Constant as its entry."
            )
        if both := set(interface) & set(self.boundary):
            raise ValueError(f"Ports {sorted(both)} are in interface and in boundary. Choose one.")
        if u.ufl_shape or not interface or len(F.arguments()) != 1:
            raise ValueError(
                "Give a residual form, its scalar unknown, and at least one interface port."
            )

        means = np.array(
            [
                assemble_owned(dolfinx.fem.form(ufl.TestFunction(space) * m))
                for m in interface.values()
            ]
        )
        areas = total(self._comm, means.sum(1))
        if not areas.all():
            raise ValueError(
                f"The measure of interface port {self._ports[int(np.argmin(areas != 0))]!r} is "
                "empty on the host's mesh. Check its marker and its subdomain_data."
            )
        self._dofs = np.flatnonzero(means.any(0))
        self._means = means[:, self._dofs] / areas[:, None]
        free = np.ones(len(u.x.array), dtype=bool)
        for bc in self._bcs:
            free[bc.dof_indices()[0]] = False
        self._free_means = self._means * free[self._dofs]
        self._slopes = np.zeros((len(areas), len(areas)))

        self._last: tuple[np.ndarray, Any] | None = None

        self._diffusivity = Diffusivity(F)
        self._sign = dolfinx.fem.Constant(space.mesh, 1.0)
        self._scheme = UndeclaredStep(F)
        self._residual_form = dolfinx.fem.form(self._sign * F)
        self._jacobian_form = dolfinx.fem.form(ufl.derivative(self._sign * F, u))
        comm = petsc_comm(self._comm)
        self._host = assemble_on(comm, self._jacobian_form)
        self._b = self._host.createVecLeft()
        self._x, self._robin = self._host.createVecs()
        self._exact = PETSc.Mat().createPython(self._host.getSizes(), _Shell(self._multiply), comm)
        self._exact.setUp()
        self.snes = PETSc.SNES().create(comm)
        self.snes.setFunction(_weak(self._residual), self._b)
        self.snes.setJacobian(_weak(self._jacobian), self._exact, self._host)
        self.snes.setOptionsPrefix(f"whitneygp_coupled{next(_serial)}_")
        direct = (
            {"pc_factor_mat_solver_type": "mumps"} if PETSc.Sys.hasExternalPackage("mumps") else {}
        )
        given = self._given = {str(k).lstrip("-"): v for k, v in (petsc_options or {}).items()}
        self._options = _DEFAULTS | ({} if "pc_type" in given else direct) | given
        if self._options["ksp_type"] == "gmres" and "ksp_norm_type" not in given:
            self._options.setdefault("ksp_pc_side", "right")  # which cg and minres do not take
        self._database = PETSc.Options(self.snes.getOptionsPrefix())
        with self._with_options():
            self.snes.setFromOptions()

    def solve(self) -> CoupledSolution:
        """Solve by Newton's method, from the current ``u``.

        Raises:
            ConvergenceError: If it does not converge.

        Warns:
            ExtrapolationWarning: If the solution is outside what the surrogate was trained on.
        """
        for bc in self._bcs:
            bc.set(self._u.x.array)
        self._x.array_w[:] = self._u.x.array[: self._x.getLocalSize()]
        self._last = None
        self._answer(self._x)  # bad inputs fail here, and not inside PETSc
        self._sign.value = self._diffusivity.measure()[0] or float(self._sign.value)
        with self._with_options():
            self.snes.solve(None, self._x)
        boundary, prediction = self._answer(self._x)
        if (reason := self.snes.getConvergedReason()) <= 0:
            raise ConvergenceError(
                f"The coupled solve did not converge (SNES reason {reason} after "
                f"{self.snes.getIterationNumber()} steps). Start u within the surrogate's ranges "
                f"{self._circuit.ranges}, or change petsc_options={self._given}."
            )
        if self._given:
            self._check_balance(prediction)
        std = dict(zip(self._ports, self._deviations(prediction).tolist()))
        return CoupledSolution(boundary, std, announce(prediction), self.snes.getIterationNumber())

    def step(self, dt: float) -> CoupledSolution:
        """Solve one step in time, and move the surrogate on to its end.

        ``F`` has the host's own time term, and the host receives the step's mean fluxes. After
        an error, ``u`` and the surrogate are as they were.

        Raises:
            ConvergenceError: If it does not converge.
        """
        self._circuit.engine.require_storage()
        with collective(self._comm):
            if not (length := number("dt", dt)) > 0:
                raise ValueError(f"dt={length} must be positive.")
        effect = "the host takes the surrogate's fluxes as if they were divided by the step"
        self._scheme.check(self._scheme.numbers(), length, effect)
        before = self._start, self._u.x.array.copy()
        try:
            self._start = self._start or self._first_start()
            self._length = length
            solution = self.solve()
        except BaseException:
            self._start, self._u.x.array[:] = before
            raise
        finally:
            self._length = None
        assert isinstance(solution.prediction, Step)
        self._start = solution.prediction.end
        self._before = before
        return solution

    def reject(self) -> None:
        """Take back the last `step`: ``u`` and the surrogate are as they were before it."""
        if self._before is None:
            raise ValueError("There is no step to take back. Only the last one can be rejected.")
        (self._start, self._u.x.array[:]) = self._before
        self._before = None

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for item in (self.snes, self._exact, self._host, self._b, self._x, self._robin):
            item.destroy()

    def __enter__(self) -> CoupledProblem:
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()

    @contextmanager
    def _with_options(self) -> Iterator[None]:
        for key, value in self._options.items():
            self._database[key] = value
        try:
            with naming(self._given):
                yield
        finally:
            for key in self._options:
                del self._database[key]

    def _diagonal(self) -> np.ndarray:
        self._host.getDiagonal(self._b)
        return self._b.array_r.copy()

    def _check_balance(self, prediction: Prediction | Step) -> None:
        """Refuse a residual that is not small beside the fluxes, whatever SNES made of it."""
        self._jacobian(None, self._x)
        terms = np.abs(self._diagonal() * self._x.array_r).sum()
        self._residual(None, self._x, self._b)
        left, terms = total(self._comm, [np.abs(self._b.array_r).sum(), terms])
        flow = sum(abs(prediction.flux[port]) for port in self._ports)
        if not left <= 1e-6 * flow + 1e-12 * terms:
            raise ConvergenceError(
                f"The coupled solve stopped with {left:.3g} out of balance, where the interface "
                f"carries {flow:.3g}. Tighten or drop petsc_options={self._given}."
            )

    def _first_start(self) -> Start:
        self._x.array_w[:] = self._u.x.array[: self._x.getLocalSize()]
        boundary = self.boundary | dict(zip(self._ports, self._mean(self._x).tolist()))
        with collective(self._comm):
            x = self._query(boundary).x
            if isinstance(self._model, Circuit):
                return read_start(self._circuit.engine, self._initial, x)
        return read_initial(self._model.trained, self._initial, x)

    def _query(self, boundary: dict[str, Entry]) -> Query:
        query, shape = read_query(
            self._circuit.engine.inputs, self.parameters, boundary, self.source
        )
        if shape:
            raise ValueError("A coupled solve takes one number for each input, not arrays.")
        return query

    def _mean(self, x: PETSc.Vec) -> np.ndarray:
        return total(self._comm, self._means @ x.array_r[self._dofs])

    def _answer(self, x: PETSc.Vec) -> tuple[dict[str, Entry], Prediction | Step]:
        """Move ``u`` to ``x``, and ask the surrogate there."""
        self._u.x.array[: x.getLocalSize()] = x.array_r
        self._u.x.scatter_forward()
        values = self._mean(x)
        engine = self._circuit.engine
        boundary = self.boundary | dict(zip(self._ports, values.tolist()))
        if self._last is not None:
            # Over so short a step the tangent is exact, and it has none of the law's round-off.
            step = values - self._last[0]
            last = self._last[1]
            unit = (
                engine.equations.unit
                if engine.equations.storage is None
                else _value_span(engine.inputs)
            )
            if np.abs(step).max() <= 1e-7 * unit:
                return boundary, _shifted(last, dict(zip(self._ports, step.tolist())))
        with collective(self._comm):
            query = self._query(boundary)
            if self._start is None or self._length is None:
                self._last = values, Prediction(engine, query, ())
            else:
                self._last = values, Step(engine, self._start, query.x, self._length)
        return boundary, self._last[1]

    def _residual(self, _: object, x: PETSc.Vec, b: PETSc.Vec) -> None:
        try:
            flux = self._answer(x)[1].flux
        except (ConvergenceError, ValueError):  # a wild trial point: the line search backs off
            b.set(np.inf)
            return
        residual = assemble_owned(self._residual_form)
        residual[self._dofs] -= np.array([flux[port] for port in self._ports]) @ self._means
        for bc in self._bcs:  # the first guess meets them, and no step changes that
            dofs, owned = bc.dof_indices()
            residual[dofs[:owned]] = 0
        b.array_w[:] = residual

    def _jacobian(self, _: object, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        slopes = self._answer(x)[1].jacobian
        self._slopes = np.array([[slopes[p][q] for q in self._ports] for p in self._ports])
        self._host.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(self._host, self._jacobian_form, bcs=self._bcs)
        self._host.assemble()
        # The sparse matrix is the preconditioner. With each port's own conductance on its
        # diagonal it is regular even where the surrogate is a part's only link to a fixed value.
        self._robin.zeroEntries()
        self._robin.array_w[self._dofs] = np.abs(self._slopes.diagonal()) @ np.abs(self._free_means)
        self._host.setDiagonal(self._robin, PETSc.InsertMode.ADD_VALUES)
        self._exact.assemble()

    def _multiply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The exact Jacobian times ``x``."""
        self._host.mult(x, y)
        values = x.array_r[self._dofs]
        fluxes = self._slopes @ total(self._comm, self._free_means @ values)
        y.array[self._dofs] -= self._robin.array_r[self._dofs] * values + fluxes @ self._free_means

    def _deviations(self, prediction: Prediction | Step) -> np.ndarray:
        """Standard deviations of the port values: the fluxes' covariance through the Jacobian."""
        self._jacobian(None, self._x)
        ksp = self.snes.getKSP()
        (load, change) = self._host.createVecs()
        response = []
        ksp.setOperators(self._exact, self._host)
        with self._with_options():
            for weights in self._free_means:
                load.zeroEntries()
                load.array_w[self._dofs] = weights
                solved = refine(ksp, load, change, self._diagonal(), 1e-6)
                response.append(self._mean(change) * (1 if solved else np.nan))
        load.destroy()
        change.destroy()
        if self._given and np.isnan(response).any():
            raise ConvergenceError(
                "The linear solves for the port values' deviations did not converge. Strengthen "
                f"or drop petsc_options={self._given}."
            )
        index = [list(prediction.flux).index(port) for port in self._ports]
        covariance = prediction.covariance[np.ix_(index, index)]
        return np.sqrt(np.einsum("pi,pq,qi->i", response, covariance, response).clip(0))


def _value_span(inputs: Inputs) -> float:
    """How far the ports' values lay apart in training."""
    valued = [i for i, name in enumerate(inputs.names) if inputs.ports.get(name) == "value"]
    return float(inputs.high[valued].max() - inputs.low[valued].min()) or 1.0


def _shifted(answer: Prediction | Step, step: dict[str, float]) -> Prediction | Step:
    """One query's answer after a change of some inputs so small that the tangent is exact."""
    values = answer.flux | answer.outputs
    for name, slopes in answer.jacobian.items():
        values[name] += sum(slopes[key] * change for key, change in step.items())
    other = copy.copy(answer)
    other.flux = {name: values[name] for name in answer.flux}
    other.outputs = {name: values[name] for name in answer.outputs}
    return other


def _weak(method: Callable[..., None]) -> Callable[..., None]:
    """A callback for PETSc that does not keep the method's object alive."""
    reference: Any = weakref.WeakMethod(method)
    return lambda *args: reference()(*args)


class _Shell:
    """A method as PETSc's shell matrix."""

    def __init__(self, multiply: Callable[[PETSc.Vec, PETSc.Vec], None]) -> None:
        self._multiply = _weak(multiply)

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._multiply(x, y)
