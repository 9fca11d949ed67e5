# # Predictive control of a chip's temperature
#
# Two cores share a die, whose conductivity falls as it heats. At each step a linear programme gives
# them as much of the power that they ask for as keeps both below 85 °C. It looks ahead with the
# linearised surrogate, and the solver plays the chip.

# +
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from matplotlib.figure import Figure
from scipy import optimize, signal

import dolfinx_whitneygp as wgp

comm, output = MPI.COMM_WORLD, Path("output")
output.mkdir(exist_ok=True)

SIDE, THICKNESS, AMBIENT, LIMIT, STEP = 10e-3, 0.5e-3, 318.15, 358.15, 0.01  # in SI units
HORIZON, FULL = 12, 20.0
# -

# ## The form: the die's plane, with a heat sink of 1 K/W all over it

# +
die = mesh.create_rectangle(comm, [(0, 0), (SIDE, SIDE)], (20, 20), mesh.CellType.quadrilateral)
V = fem.functionspace(die, ("Lagrange", 1))
T, T_old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
x, dx, dt = ufl.SpatialCoordinate(die), ufl.dx(degree=2), fem.Constant(die, STEP)


def core(left):
    """A density whose integral is 1, on a square of 3 mm."""
    distance = ufl.max_value(abs(x[0] - left - 1.5e-3), abs(x[1] - 6.5e-3))
    return ufl.conditional(distance < 1.5e-3, 1 / 9e-6, 0.0)


cores = {"core0": core(1.5e-3), "core1": core(5e-3)}
power = {name: fem.Constant(die, 0.0) for name in cores}
k = 148 * (T / 300) ** -1.3
F = THICKNESS * (1.63e6 * (T - T_old) / dt * v + k * ufl.dot(ufl.grad(T), ufl.grad(v))) * dx
F += ((T - AMBIENT) / SIDE**2 - sum(power[name] * cores[name] for name in cores)) * v * dx
means = {f"T_{name}": T * density * dx for name, density in cores.items()}
options = {"pc_type": "lu", "snes_rtol": 1e-10, "snes_atol": 1e-11}
solver = NonlinearProblem(F, T, petsc_options_prefix="die_", petsc_options=options)
sensors = fem.form(list(means.values()))


def advance(watts):
    """Take one step, and read the cores' temperatures."""
    for constant, value in zip(power.values(), watts):
        constant.value = value
    T_old.x.array[:] = T.x.array
    solver.solve()
    return comm.allreduce(np.array([fem.assemble_scalar(sensor) for sensor in sensors]))


# -

# ## Train, and linearise near the limit

# +
physics = wgp.Physics(F, T, parameters=power, outputs=means, previous=T_old, step=dt)
data, rng = wgp.Dataset(physics=physics), np.random.default_rng(0)
for _ in range(4):
    T.x.array[:] = AMBIENT
    run = data.trajectory(0.0)
    for step, watts in enumerate(rng.uniform(0, FULL, (12, 2)).repeat(5, axis=0), 1):
        advance(watts)
        run.record(step * STEP)

s = wgp.fit(data).compile().linearize(STEP, parameters=dict.fromkeys(cores, 7.0))
# -

# ## The temperatures ahead are `free @ state + forced @ powers`

# +
free = np.vstack([s.C @ np.linalg.matrix_power(s.A, i) for i in range(HORIZON)])
pulses = np.stack(signal.dimpulse(s, n=HORIZON)[1], axis=-1)
forced = sum(np.kron(np.eye(HORIZON, k=-delay), pulse) for delay, pulse in enumerate(pulses))
worth = np.repeat(0.9 ** np.arange(HORIZON), 2)  # work that is done sooner is worth more


def plan(state, error, wanted):
    """The next powers. The model's last error is taken to stay."""
    room = np.tile(LIMIT - s.y0 - error, HORIZON) - free @ state + forced @ np.tile(s.u0, HORIZON)
    bounds = [(0, most) for most in wanted.ravel()]
    return optimize.linprog(-worth, forced, room, bounds=bounds).x[:2]


# -

# ## The loop, from an idle chip

# +
times = STEP * np.arange(1, 151)
ahead = STEP * np.arange(1, len(times) + HORIZON)
demand = np.column_stack([0.8 * FULL + 0 * ahead, 2 + 12 * (np.sin(12 * ahead) < 0)])
watts, temperatures = np.zeros((2, len(times), 2))

T.x.array[:] = AMBIENT
state = np.linalg.solve(np.eye(len(s.A)) - s.A, s.B @ -s.u0)
error = AMBIENT - (s.y0 + s.C @ state - s.D @ s.u0)
for step in range(len(times)):
    watts[step] = comm.bcast(plan(state, error, demand[step : step + HORIZON]))
    temperatures[step] = advance(watts[step])
    change = watts[step] - s.u0
    error = temperatures[step] - (s.y0 + s.C @ state + s.D @ change)
    state = s.A @ state + s.B @ change

if comm.rank == 0:
    print(f"The hottest core passes the limit by {temperatures.max() - LIMIT:.3f} K")
    figure = Figure(figsize=(7, 5), layout="constrained")
    upper, lower = figure.subplots(2, sharex=True)
    upper.plot(times, temperatures - 273.15, label=list(cores))
    upper.axhline(LIMIT - 273.15, color="k", linestyle=":")
    upper.set(ylabel="the solver's temperature (°C)", title="Limits and demands are dotted")
    upper.legend()
    lower.plot(times, watts)
    lower.set_prop_cycle(None)
    lower.plot(times, demand[: len(times)], ":")
    lower.set(xlabel="time (s)", ylabel="power (W)")
    figure.savefig(output / "control.png")
# -
