"""One small circuit of each kind, by name."""

import functools
from dataclasses import replace

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from history import strips
from scripts.plates import trained

import dolfinx_whitneygp as wgp
from benchmarks.problems.forms import (
    LINEAR,
    NEWTON,
    FormProblem,
    PLaplacian,
    Reaction,
    ThermalBlock,
)
from benchmarks.problems.grid import box
from benchmarks.problems.systems import ElasticBlock, NeoHookean
from cases import ENDS, drift, fit
from dolfinx_whitneygp.circuit.bands.model import ErrorModel
from dolfinx_whitneygp.circuit.inputs.ties import Sweeps
from dolfinx_whitneygp.circuit.readouts import MinorPort
from dolfinx_whitneygp.gp.calibration import Imbalance
from helpers import COMM, ROOT

STEP = 0.02
AWKWARD = {
    "ports": ["GND", "hot side */ int broken; /*"],
    "parameters": [
        *["k", "K", "k_2", "time", "int", "2 λ", "温度", "n_0", "e", "flux_GND", "??/"],
        *['say "so" & <b>\\', "a\n.ends\nR1 0 0 {$name} ; 'x'"],
    ],
    "outputs": ["outside", "0", "tab\there\x07", "Größe", "gnd"],
}


class Rod(FormProblem):
    """Heat in time. With ``bend`` the capacity grows with u, and the conductivity with a power."""

    parameters = {"k": (0.5, 1.5)}
    boundary = {"left": (0.5, 1.5), "right": (0.0, 0.5)}

    def __init__(self, bend, power=1):
        domain = mesh.create_unit_interval(COMM, 12)
        v, u = self.begin(domain, ENDS), self.u
        self.old, self.dt = fem.Function(self.V), fem.Constant(domain, STEP)
        gain, k = u - self.old, self.constants["k"]
        if bend:
            gain, k = gain + bend * (u**2 - self.old**2) / 2, k * (1 + bend * u**power)
        F = (gain / self.dt * v + k * u.dx(0) * v.dx(0)) * ufl.dx(degree=2)
        self.finish(F, self.fixed(list(ENDS)), NEWTON | {"snes_atol": 1e-13}, middle=(0.5,))

    def declare(self, F):
        parameters, boundary = ({k: self.constants[k] for k in g} for g in (["k"], ENDS))
        timing = {"previous": self.old, "step": self.dt, "outputs": self.outputs}
        return wgp.Physics(F, self.u, self.bcs, parameters=parameters, boundary=boundary, **timing)

    def runs(self, physics, conductivities, steps=60):
        """Runs whose ends jump at random."""
        data = wgp.Dataset(self.space, physics=self.physics if physics else None)
        rng = np.random.default_rng(0)
        for k in conductivities:
            self.u.x.array[:], self.constants["k"].value = 0.5, k
            start = () if physics else (self.u,)
            run = data.trajectory(0.0, *start, **{} if physics else {"parameters": {"k": k}})
            for step in range(steps):
                if not step or rng.random() < 0.2:
                    ends = {port: rng.uniform(*span) for port, span in self.boundary.items()}
                for port, value in ends.items():
                    self.constants[port].value = value
                self.old.x.array[:] = self.u.x.array
                self.solver.solve()
                if physics:
                    run.record(STEP * (step + 1))
                else:
                    flux = wgp.port_fluxes(self.space, self.F)
                    run.add(STEP * (step + 1), self.u, flux, boundary=ends)
        return data


def learnt(rod, conductivities, law):
    model = fit(rod.runs(False, conductivities))
    assert model.info["law"] == law
    return model


def insulated():
    """Two species in time that exchange, by Crank and Nicolson. A port feeds the first, and
    nothing leaves: there is no steady state."""
    domain = mesh.create_unit_interval(COMM, 8)
    space = wgp.FineSpace(domain, None, {"left": box(0)})
    V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    u, old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    dt, feed, mean = fem.Constant(domain, STEP), fem.Constant(domain, 0.0), (u + old) / 2
    F = ufl.dot(u - old, v) / dt + ufl.inner(ufl.grad(mean), ufl.grad(v))
    F = (F + (mean[0] - mean[1]) * (v[0] - v[1])) * ufl.dx - feed * v[0] * space.ds("left")
    physics = wgp.Physics(
        F, u, boundary={"left": feed}, outputs={"end": (1,)}, previous=old, step=dt
    )
    solver = NonlinearProblem(F, u, petsc_options_prefix="insulated_", petsc_options=LINEAR)
    data, rng = wgp.Dataset(space, physics=physics), np.random.default_rng(0)
    for _ in range(3):
        u.x.array[:] = 0.5
        run = data.trajectory(0.0)
        for step, feed.value in enumerate(rng.uniform(0, 1, 15), 1):
            old.x.array[:] = u.x.array
            solver.solve()
            run.record(STEP * step)
    return fit(data)


def junction():
    """Shockley's law with a series resistance, over eight decades."""
    space = wgp.FineSpace(mesh.create_unit_interval(COMM, 8), None, ENDS)
    data = wgp.Dataset(space)
    for inner in np.linspace(-0.3, 0.75, 32):
        current = 1e-9 * (np.expm1(inner / 0.04) + inner)
        bias, flux = inner + current, {"left": -current, "right": current}
        data.add(bias * (1 - space.centroids[:, 0]), flux, boundary={"left": bias, "right": 0})
    return fit(data)


def heater():
    """A prescribed flux, a value, an outflow, a source and regressed outputs, in closed form.

    The parameter and the second output span decades.
    """
    ports, places = ("heater", "wall", "vent"), (box(0), box(1), box((0.25, 0.75), 1))
    kinds = (wgp.Port(where, kind=k) for where, k in zip(places, ("flux", "value", "outflow")))
    space = wgp.FineSpace(mesh.create_unit_square(COMM, 4, 4), None, dict(zip(ports, kinds)))
    data, rng = wgp.Dataset(space), np.random.default_rng(0)
    for k, q, wall, source in rng.uniform(1, 2, (14, 4)):
        k = 10 ** (3 * k - 4)
        vent = (q + wall) / (2 + k)
        data.add(
            wall + q / (1 + k) * (1 - space.centroids[:, 0]),
            dict(zip(ports, (-q, q + source - vent, vent))),
            parameters={"k": k},
            boundary=dict(zip(ports, (-q, wall))),
            source=source,
            outputs={"peak": wall + q / (1 + k), "leak": np.exp(-9 * q) / k},
        )
    return fit(data, basis="regression")


def _form(problem, count=12):
    return fit(problem.recorded(problem.design(count, 0)), basis="form")


def corrected():
    """A form that misses part of the truth, which the process learns."""
    problem = ThermalBlock(COMM, 6, extra=0.03)
    data = wgp.Dataset(problem.space, physics=problem.physics)
    for point in problem.design(32, 0):
        data.add(*problem.solve(**point), **point)
    model = fit(data, basis="form")
    assert model.info["learnt_terms"]
    return model


def awkward():
    """A linear form with the `AWKWARD` names."""
    domain = mesh.create_unit_interval(COMM, 8)
    space = wgp.FineSpace(domain, None, dict(zip(AWKWARD["ports"], ENDS.values())))
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, (x,) = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    parameters, boundary = (
        {name: fem.Constant(domain, 1.0) for name in AWKWARD[kind]}
        for kind in ("parameters", "ports")
    )
    k = sum(constant * (0.3 + x * i) for i, constant in enumerate(parameters.values()))
    F = k * u.dx(0) * v.dx(0) * ufl.dx
    dofs = [fem.locate_dofs_topological(V, 0, space.facets[port]) for port in boundary]
    bcs = [fem.dirichletbc(value, d, V) for value, d in zip(boundary.values(), dofs)]
    outputs = {name: (0.1 * (i + 1),) for i, name in enumerate(AWKWARD["outputs"])}
    physics = wgp.Physics(F, u, bcs, parameters=parameters, boundary=boundary, outputs=outputs)
    solver = NonlinearProblem(F, u, bcs=bcs, petsc_options_prefix="awkward_", petsc_options=LINEAR)
    data, rng = wgp.Dataset(space, physics=physics), np.random.default_rng(0)
    for _ in range(24):
        for constant in (parameters | boundary).values():
            constant.value = rng.uniform(1, 2)
        solver.solve()
        data.record()
    return fit(data, basis="form")


_MODELS = {
    "awkward names": awkward,
    "ports": heater,
    "logarithm": junction,
    "paper": lambda: fit(drift()[1], method="paper", steps=200, bilevel_steps=5),
    "gradient by edge": lambda: fit(drift()[1], kernel="linear", inputs="gradient"),
    "boundary by edge": lambda: fit(drift()[1], kernel="independent", inputs="boundary"),
    "linear form": lambda: _form(ThermalBlock(COMM, 6)),
    "nonlinear form": lambda: _form(PLaplacian(COMM, 4)),
    "reaction": lambda: _form(Reaction(COMM, 5)),
    "corrected form": corrected,
    "linear system": lambda: _form(ElasticBlock(COMM, 3)),
    "nonlinear system": lambda: _form(NeoHookean(COMM, 4)),
    "functions": lambda: trained()[2],
    "log-normal function": lambda: trained("log-normal")[2],
    "moving nodes": lambda: trained("moving")[2],
    "linear form in time": lambda: fit(Rod(0).runs(True, [0.5, 1, 1.5], 20)),
    "quadratic form in time": lambda: fit(Rod(0.5).runs(True, [0.5, 1, 1.5], 20)),
    "cubic form in time": lambda: fit(Rod(0.5, 2).runs(True, [0.5, 1, 1.5], 20)),
    "bdf2": lambda: strips.trained("bdf2")[2],
    "insulated system": insulated,
    "linear data in time": lambda: fit(Rod(0).runs(False, [1, 1, 1])),
    "nonlinear data in time": lambda: learnt(Rod(0.5), [0.5, 0.8, 1.2, 1.5], "nonlinear"),
    "polynomial data in time": lambda: learnt(Rod(0), [0.5, 0.8, 1.2, 1.5], "polynomial"),
}


def rare_terms():
    """The heater with terms that take long to train: a varying volume and a faint port, for which
    its outputs stand in; inputs that were swept one at a time; and solves that did not balance."""
    engine = circuit("ports").engine
    peak, leak = engine.equations.outputs
    inputs = engine.inputs
    assert leak.sign and inputs.positive
    diffusion, loads, law = engine.equations.terms
    loads = replace(loads, measure=peak, outlets=np.array([0, 0.6, 0.4]))
    low, high = inputs.warp(np.array([inputs.low, inputs.high]))
    inputs = replace(inputs, ties=[Sweeps(np.arange(4), (low + high) / 2, 2 * (high - low))])
    equations = replace(
        engine.equations,
        layout=replace(engine.layout, inputs=inputs),
        terms=[diffusion, loads, law],
        minor_ports=[MinorPort(2, leak.regression, peak.regression)],
    )
    imbalance = Imbalance(np.array([0, 1e-3, 1e-3]), 0.1)
    calibration = replace(engine.errors.calibration, imbalance=imbalance)
    return wgp.Circuit(equations, ErrorModel(calibration))


@functools.cache
def circuit(name):
    if name == "rare terms":
        return rare_terms()
    if name.endswith(".wgp"):
        return wgp.Circuit.load(ROOT / "tests" / "data" / name)
    return _MODELS[name]().compile()
