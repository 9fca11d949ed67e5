"""Schemes on a strip of so few cells that a basis spans them whole. A circuit must be exact."""

import functools

from mpi4py import MPI  # noqa: F401

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

import dolfinx_whitneygp as wgp
from benchmarks.problems.history import NEWTON, Loading, Scheme, jumps, wave
from cases import ENDS, fit
from helpers import COMM

STEP = 0.05
dx = ufl.dx(degree=2)


def bdf2(s, dt):
    old, older = s.kept(s.V, "old", "older")
    held = [f + f**3 / 3 for f in (s.u, old, older)]
    F = (3 * held[0] - 4 * held[1] + held[2]) / (2 * dt) * s.v * dx + s.diffusion(s.u)
    return F, {old: s.u, older: old}


def bdf2_times_step(s, dt):
    old, older = s.kept(s.V, "old", "older")
    s.scale = dt
    F = (1.5 * s.u - 2 * old + 0.5 * older) * s.v * dx + dt * s.diffusion(s.u)
    return F, {old: s.u, older: old}


def extrapolated(s, dt):
    """BDF2, with the speed of a convection taken from the two last steps."""
    older, old = s.kept(s.V, "older", "old")
    F = (3 * s.u - 4 * old + older) / (2 * dt) + (2 * old - older) * s.u.dx(0)
    return F * s.v * dx + s.diffusion(s.u), {older: old, old: s.u}


def newmark(s, dt, beta=0.3, gamma=0.6):
    """With Rayleigh damping, and a spring that stiffens."""
    old, speed, pace = s.kept(s.V, "old", "speed", "pace")
    a = (s.u - old - dt * speed) / (beta * dt**2) - (1 - 2 * beta) / (2 * beta) * pace
    v = speed + dt * ((1 - gamma) * pace + gamma * a)
    F = (0.05 * a + s.u**3) * s.v * dx + s.diffusion(s.u + 0.01 * v)
    s.outputs = {"kinetic": v**2 * dx}
    return F, {old: s.u, speed: v, pace: a}


def relaxing(s, dt, element=("DG", 1, (2,))):
    """A standard linear solid, whose viscous strain is on a space of its own."""
    (viscous,) = s.kept(fem.functionspace(s.mesh, element), "viscous")
    new = (viscous + 4 * dt * ufl.grad(s.u)) / (1 + 4 * dt)
    F = s.diffusion(s.u) + 3 * ufl.dot(ufl.grad(s.u) - new, ufl.grad(s.v)) * dx
    return F, {viscous: new}


def fading(s, dt):
    """Heat with a Prony term, which comes to rest at u itself."""
    old, mean = s.kept(s.V, "old", "mean")
    new = (mean + 4 * dt * s.u) / (1 + 4 * dt)
    F = (s.u - old) / dt * s.v * dx + s.diffusion(2 * s.u - new)
    return F, {old: s.u, mean: new}


def gated(s, dt):
    """A nonlinear equation at each node of the unknown's own space."""
    old, gate = s.kept(s.V, "old", "gate")
    F = ((s.u - old) / dt + 5 * gate * s.u) * s.v * dx + s.diffusion(s.u)
    return F, {old: s.u, gate: gate + 3 * dt * (s.u**2 - gate)}


def enthalpy(s, dt):
    """What is stored is kept at the quadrature points."""
    (held,) = s.kept(s.points(), "held")
    new = s.u + ufl.tanh(2 * s.u)
    return (new - held) / dt * s.v * dx + s.diffusion(s.u), {held: new}


def yielding(s, dt):
    """Plasticity in anti-plane shear. A symmetric tensor remembers the flow's directions."""
    plastic, p, fabric = (
        s.kept(s.points(*shape), name)[0]
        for name, shape in (("plastic", [2]), ("p", []), ("fabric", [2, 2]))
    )
    trial = ufl.grad(s.u) - plastic
    size = ufl.sqrt(ufl.dot(trial, trial) + 1e-20)
    dp = ufl.max_value(size - 0.3 - 0.5 * p - ufl.dot(trial, fabric * trial), 0) / 2
    flow = dp * trial / size
    F = s.stiffness * ufl.dot(trial - flow, ufl.grad(s.v)) * dx
    s.outputs = {"flowed": (p + dp) * dx}
    return F, {plastic: plastic + flow, p: p + dp, fabric: fabric + ufl.outer(flow, flow) / 9}


def incremental(s, dt):
    """The unknown is an increment. The form reads their sum, which never rests."""
    (whole,) = s.kept(s.V, "whole")
    return s.diffusion(whole + s.u) + whole * s.v * dx, {whole: whole + s.u}


#: Each scheme, its step, and the power of the step that its form is multiplied by.
SCHEMES = {
    "bdf2": (bdf2, "constant", 0),
    "bdf2 times its step": (bdf2, "constant", 1),
    "bdf2 by a number": (bdf2, STEP, 0),
    "bdf2 times a number": (bdf2_times_step, STEP, 0),
    "extrapolated": (extrapolated, "constant", 0),
    "newmark": (newmark, "constant", 0),
    "newmark times its step squared": (newmark, "constant", 2),
    "newmark by a number": (newmark, STEP, 0),
    "relaxing": (relaxing, "constant", 0),
    "relaxing in cells": (functools.partial(relaxing, element=("DG", 0, (2,))), STEP, 0),
    "fading": (fading, "constant", 0),
    "gated": (gated, "constant", 0),
    "enthalpy": (enthalpy, "constant", 0),
    "yielding": (yielding, None, 0),
    "incremental": (incremental, None, 0),
}


class Strip(Scheme):
    """One of `SCHEMES`, with a value at its left end and zero at its right."""

    def __init__(self, name, comm=COMM):
        write, step, power = SCHEMES[name]
        self.mesh = mesh.create_rectangle(comm, [[0, 0], [1, 0.5]], [4, 1])
        self.V = V = fem.functionspace(self.mesh, ("Lagrange", 1))
        self.u, self.v, self.outputs = fem.Function(V), ufl.TestFunction(V), {}
        k, left, self.dt = (fem.Constant(self.mesh, value) for value in (1.0, 0.0, STEP))
        x = ufl.SpatialCoordinate(self.mesh)
        self.stiffness = 1 + k * x[0] * (1 + x[1])
        step = self.dt if step == "constant" else step
        self.scale = 1.0  # of the form, over one whose residual is a flux
        self.F, self.previous = write(self, step)
        self.constants = {"k": k, "left": left}
        self.ends = [fem.locate_dofs_geometrical(V, at) for at in ENDS.values()]
        self.bcs = [fem.dirichletbc(g, dofs, V) for g, dofs in zip((left, 0.0), self.ends)]
        F = self.F if not power else step**power * self.F
        options = NEWTON | {"snes_atol": 1e-14, "snes_rtol": 1e-13, "snes_stol": 1e-13}
        self.solver = NonlinearProblem(
            F, self.u, bcs=self.bcs, petsc_options=options, petsc_options_prefix="strip_"
        )
        self.inputs = {"parameters": {"k": k}, "boundary": {"left": left, "right": 0.0}}
        self.physics = wgp.Physics(
            F,
            self.u,
            self.bcs,
            **self.inputs,
            outputs=self.outputs,
            previous=self.previous,
            step=step,
        )

    def kept(self, space, *names):
        return [fem.Function(space, name=name) for name in names]

    def points(self, *shape):
        element = basix.ufl.quadrature_element("triangle", degree=2)
        if shape:
            element = basix.ufl.blocked_element(element, shape, len(shape) == 2 or None)
        return fem.functionspace(self.mesh, element)

    def diffusion(self, u):
        return self.stiffness * ufl.dot(ufl.grad(u), ufl.grad(self.v)) * dx

    def loading(self, k, left, step=STEP):
        self.dt.value = step
        return Loading(step * np.arange(len(left) + 1), {"k": k}, {"left": left, "right": 0.0})

    def training(self):
        rng = np.random.default_rng(0)
        return [self.loading(k, 2 * jumps(rng, 24, 5) - 1) for k in (0.5, 1.0, 2.0, 1.5)]

    def test(self, step=STEP):
        return self.loading(1.3, wave(np.random.default_rng(1), 50, 0), step)

    def reaction(self):
        """The outward flux on the left, by DOLFINx's assembly."""
        residual = fem.assemble_vector(fem.form(self.F))
        own = self.ends[0]
        return -self.mesh.comm.allreduce(residual.array[own].sum()) / self.scale


@functools.cache
def trained(name):
    strip = Strip(name)
    data = strip.recorded(strip.training())
    return strip, data, fit(data, basis="form")
