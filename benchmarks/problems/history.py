"""Schemes with a history, each with the loop that a user would write."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem

import dolfinx_whitneygp as wgp

from .grid import box

DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
NEWTON = DIRECT | {"snes_rtol": 1e-10, "snes_atol": 1e-11, "snes_error_if_not_converged": True}


class Loading(NamedTuple):
    """The inputs of a run from zero. An array has an entry for each step."""

    times: np.ndarray
    parameters: dict[str, Any]
    boundary: dict[str, Any]

    def simulate(self, model: Any, **start: Any) -> Any:
        """A model's answer."""
        return model.simulate(**({"initial": 0.0} | start | self._asdict()))


class Scheme:
    """A solver and its update. Subclasses set the attributes.

    Attributes:
        u: The unknown.
        previous: Each Function of the history, with its next value.
        constants: The inputs, by name.
        solver: Solves one step.
        physics: The declaration of all those.
        space: The ports, unless the entries find them.
    """

    u: fem.Function
    previous: Mapping[fem.Function, Any]
    constants: dict[str, fem.Constant]
    solver: Any
    physics: wgp.Physics
    space: wgp.FineSpace | None = None
    _updates: list[tuple[fem.Function, fem.Expression | fem.Function]] | None = None

    def reset(self) -> None:
        """Zero in the unknown and the history."""
        for function in (self.u, *self.previous):
            function.x.array[:] = 0

    def update(self) -> None:
        """Move the history on. All next values are read first."""
        if self._updates is None:
            self._updates = [
                (function.copy(), _interpolable(value, function))
                for function, value in self.previous.items()
            ]
        for spare, value in self._updates:
            spare.interpolate(value)
        for function, (spare, _) in zip(self.previous, self._updates):
            function.x.array[:] = spare.x.array
            function.x.scatter_forward()

    def march(self, loading: Loading) -> Iterator[float]:
        """Solve each step from the present history, and give its time before the update."""
        inputs = loading.parameters | loading.boundary
        for k, t in enumerate(loading.times[1:]):
            for name, constant in self.constants.items():
                is_series = np.ndim(inputs[name]) > constant.value.ndim
                constant.value = inputs[name][k] if is_series else inputs[name]
            self.solver.solve()
            yield t
            self.update()

    def recorded(self, loadings: Iterable[Loading], resets: bool = True) -> wgp.Dataset:
        """Runs from zero, or else each from the end of the last."""
        data = wgp.Dataset(self.space, physics=self.physics)
        for loading in loadings:
            if resets:
                self.reset()
            run = data.trajectory(loading.times[0])
            for t in self.march(loading):
                run.record(t)
        return data


def _interpolable(value: Any, function: fem.Function) -> fem.Expression | fem.Function:
    if isinstance(value, fem.Function):
        return value
    return fem.Expression(value, function.function_space.element.interpolation_points)


def jumps(rng: np.random.Generator, steps: int, longest: int = 40) -> np.ndarray:
    """Levels in [0, 1], each held for some steps."""
    return np.repeat(rng.random(steps), rng.integers(1, longest, steps))[:steps]


def wave(rng: np.random.Generator, steps: int, kind: int) -> np.ndarray:
    """A sine, a ramp or a square wave of a few periods, within [-1, 1]."""
    sine = np.sin(2 * np.pi * rng.uniform(2, 6) * np.arange(1, steps + 1) / steps)
    return rng.uniform(0.6, 0.9) * [sine, np.arcsin(sine) * 2 / np.pi, np.sign(sine)][kind % 3]


def spread(rng: np.random.Generator, runs: int, low: float, high: float) -> np.ndarray:
    """A value for each run, with both ends among them."""
    return rng.permutation(np.linspace(low, high, runs))


class Bdf2Heat(Scheme):
    """A plate whose conductivity is ``(0.5 + m) 3^u``, and a fifth of that in a disc."""

    step = 0.005

    def __init__(self, comm: MPI.Comm, n: int = 32) -> None:
        domain = mesh.create_unit_square(comm, n, n)
        V = fem.functionspace(domain, ("Lagrange", 1))
        u, old, older = (fem.Function(V, name=name) for name in ("u", "u_old", "u_older"))
        v, dt = ufl.TestFunction(V), fem.Constant(domain, self.step)
        m, left, right = (fem.Constant(domain, 0.0) for _ in range(3))
        offset = ufl.SpatialCoordinate(domain) - ufl.as_vector([0.5, 0.4])
        k = ufl.conditional(ufl.dot(offset, offset) < 0.06, 0.2, 1.0) * (0.5 + m) * 3**u
        F = (3 * u - 4 * old + older) / (2 * dt) * v * ufl.dx
        F += k * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=1)
        sides = (left, box(0)), (right, box(1, (0.5, 1)))
        bcs = [fem.dirichletbc(g, fem.locate_dofs_geometrical(V, at), V) for g, at in sides]
        self.u, self.previous = u, {old: u, older: old}
        self.constants = {"m": m, "left": left, "right": right}
        self.solver = NonlinearProblem(
            F, u, bcs=bcs, petsc_options=NEWTON, petsc_options_prefix="bdf2_"
        )
        inputs = {"parameters": {"m": m}, "boundary": {"left": left, "right": right}}
        self.physics = wgp.Physics(F, u, bcs, **inputs, previous=self.previous, step=dt)

    def training(self, rng: np.random.Generator, runs: int = 8, steps: int = 150) -> list[Loading]:
        """The ports' values jump."""
        times = self.step * np.arange(steps + 1)
        return [
            Loading(times, {"m": m}, {"left": jumps(rng, steps), "right": jumps(rng, steps)})
            for m in spread(rng, runs, 0, 1)
        ]

    def test(self, rng: np.random.Generator, kind: int, steps: int = 400) -> Loading:
        """They follow waves."""
        boundary = {port: 0.5 + wave(rng, steps, kind) / 2 for port in ("left", "right")}
        return Loading(self.step * np.arange(steps + 1), {"m": rng.uniform(0.1, 0.9)}, boundary)


class NewmarkBeam(Scheme):
    """An undamped cantilever in plane stress, with a traction on its tip."""

    step = 0.1

    def __init__(self, comm: MPI.Comm, n: int = 6) -> None:
        domain = mesh.create_rectangle(comm, [[0, 0], [8, 1]], [8 * n, n])
        V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
        names = "u", "u_old", "v_old", "a_old"
        u, u_old, v_old, a_old = (fem.Function(V, name=name) for name in names)
        trial, test = ufl.TrialFunction(V), ufl.TestFunction(V)
        dt, E = fem.Constant(domain, self.step), fem.Constant(domain, 1e3)
        traction, clamp = (fem.Constant(domain, np.zeros(2)) for _ in range(2))

        def acceleration(w: Any) -> Any:
            return 4 * (w - u_old - dt * v_old) / dt**2 - a_old

        def work(w: Any, z: Any) -> Any:
            strain = ufl.sym(ufl.grad(w))
            stress = E / 0.91 * (0.7 * strain + 0.3 * ufl.tr(strain) * ufl.Identity(2))
            return ufl.inner(stress, ufl.grad(z))

        tip = mesh.locate_entities_boundary(domain, 1, box(8))
        ds = ufl.ds(domain, subdomain_data=mesh.meshtags(domain, 1, tip, 1))
        F = (ufl.dot(acceleration(trial), test) + work(trial, test)) * ufl.dx
        F -= ufl.dot(traction, test) * ds(1)
        bcs = [fem.dirichletbc(clamp, fem.locate_dofs_geometrical(V, box(0)), V)]
        velocity = v_old + dt / 2 * (a_old + acceleration(u))
        self.u, self.previous = u, {u_old: u, v_old: velocity, a_old: acceleration(u)}
        self.constants = {"E": E, "tip": traction, "clamp": clamp}
        self.solver = LinearProblem(
            *ufl.system(F), u=u, bcs=bcs, petsc_options=DIRECT, petsc_options_prefix="newmark_"
        )
        self.physics = wgp.Physics(
            F,
            u,
            bcs,
            parameters={"E": E},
            boundary={"tip": traction, "clamp": clamp},
            outputs={"energy": (ufl.dot(velocity, velocity) + work(u, u)) / 2 * ufl.dx},
            previous=self.previous,
            step=dt,
        )

    def loading(self, E: float, tip: np.ndarray) -> Loading:
        """From the tip's traction ``(steps, 2)``."""
        times = self.step * np.arange(len(tip) + 1)
        return Loading(times, {"E": E}, {"tip": tip, "clamp": np.zeros(2)})

    def training(self, rng: np.random.Generator, runs: int = 8, steps: int = 200) -> list[Loading]:
        """The traction jumps."""
        return [
            self.loading(E, np.column_stack([2 * jumps(rng, steps) - 1 for _ in range(2)]))
            for E in spread(rng, runs, 800, 1600)
        ]

    def test(self, rng: np.random.Generator, kind: int, steps: int = 500) -> Loading:
        """It follows waves."""
        tip = np.column_stack([wave(rng, steps, kind) for _ in range(2)])
        return self.loading(rng.uniform(900, 1500), tip)


class NotchedBar(Scheme):
    """Von Mises plasticity in plane strain with mixed linear hardening, in MPa and mm.

    One end of a bar with a round notch in each side is held, and the other is pulled and pushed.
    """

    def __init__(self, comm: MPI.Comm, n: int = 12, degree: int = 1) -> None:
        domain = mesh.create_rectangle(comm, [[-10, -2.5], [10, 2.5]], [4 * n, n])
        x = domain.geometry.x
        x[:, 1] *= 1 - 0.35 * np.exp(-((x[:, 0] / 1.5) ** 2))
        V = fem.functionspace(domain, ("Lagrange", degree, (2,)))
        rule = max(2 * degree - 2, 1)
        tensors, scalars = (
            fem.functionspace(domain, basix.ufl.quadrature_element("triangle", shape, degree=rule))
            for shape in [(4,), ()]
        )
        u, v = fem.Function(V, name="u"), ufl.TestFunction(V)
        plastic, p = fem.Function(tensors, name="plastic"), fem.Function(scalars, name="p")
        strength = fem.Constant(domain, 250.0)
        held, grip = (fem.Constant(domain, np.zeros(2)) for _ in range(2))
        shear, bulk, isotropic, kinematic = 27e3, 58e3, 500.0, 3000.0
        one = ufl.as_vector([1, 1, 1, 0])

        def strain(w: Any) -> Any:
            """In Mandel's notation."""
            e = ufl.sym(ufl.grad(w))
            return ufl.as_vector([e[0, 0], e[1, 1], 0, np.sqrt(2) * e[0, 1]])

        elastic = strain(u) - ufl.div(u) / 3 * one - plastic
        trial = 2 * shear * elastic - 2 / 3 * kinematic * plastic
        mises = ufl.sqrt(1.5 * ufl.dot(trial, trial) + 1e-12)
        excess = ufl.max_value(mises - strength - isotropic * p, 0)
        dp = excess / (3 * shear + isotropic + kinematic)
        flow = 1.5 * dp * trial / mises
        stress = bulk * ufl.div(u) * one + 2 * shear * (elastic - flow)
        F = ufl.dot(stress, strain(v)) * ufl.dx(degree=rule)
        ends = (held, box(-10)), (grip, box(10))
        bcs = [fem.dirichletbc(g, fem.locate_dofs_geometrical(V, at), V) for g, at in ends]
        self.u, self.previous = u, {plastic: plastic + flow, p: p + dp}
        self.constants = {"strength": strength, "held": held, "grip": grip}
        options = NEWTON | {"snes_atol": 1e-8, "snes_max_it": 200, "pc_type": "cholesky"}
        self.solver = NonlinearProblem(
            F, u, bcs=bcs, petsc_options=options, petsc_options_prefix="bar_"
        )
        inputs = {"parameters": {"strength": strength}, "boundary": {"held": held, "grip": grip}}
        self.physics = wgp.Physics(F, u, bcs, **inputs, previous=self.previous, step=None)

    def loading(self, strength: float, turns: Iterable[float], steps: int) -> Loading:
        """The grip moves evenly from zero through some turning points, in mm."""
        turns = np.array([0, *turns])
        way = np.append(0, np.cumsum(np.abs(np.diff(turns))))
        pull = np.interp(np.linspace(0, way[-1], steps + 1)[1:], way, turns)
        boundary = {"held": np.zeros(2), "grip": np.column_stack([pull, 0 * pull])}
        return Loading(np.arange(steps + 1.0), {"strength": strength}, boundary)

    def training(self, rng: np.random.Generator, runs: int = 8, steps: int = 40) -> list[Loading]:
        """There and back, to random turning points."""
        sides = np.outer(np.resize([1, -1], runs), [1, -1, 1])
        return [
            self.loading(strength, side * rng.uniform(0.06, 0.2, 3), steps)
            for strength, side in zip(spread(rng, runs, 200, 300), sides)
        ]

    def test(self, rng: np.random.Generator, kind: int, steps: int = 100) -> Loading:
        """Three cycles, which keep their size, grow or shrink."""
        sizes = np.linspace(*[(0.15, 0.15), (0.08, 0.17), (0.17, 0.08)][kind % 3], 6)
        turns = rng.uniform(0.9, 1) * sizes * np.resize([1, -1], 6)
        return self.loading(rng.uniform(215, 285), turns, steps)
