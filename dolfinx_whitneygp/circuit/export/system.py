"""``residual(v, dv/dt, x, dx/dt) = 0`` and the results, as scalars.

The leaves are what a subcircuit has: its parameters, and the voltages of its nodes.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from dolfinx_whitneygp.circuit.bands.model import flag
from dolfinx_whitneygp.circuit.equations import Balance
from dolfinx_whitneygp.circuit.export.description import Description
from dolfinx_whitneygp.circuit.export.motion import in_motion
from dolfinx_whitneygp.circuit.export.pins import Pins
from dolfinx_whitneygp.circuit.export.scalars import Scalar, Scalars
from dolfinx_whitneygp.program.graph import Graph
from dolfinx_whitneygp.program.routine import Routine
from dolfinx_whitneygp.program.tracing import Array, given, replaced

#: The voltage of a rate's node when its quantity moves by a unit in `System.time`. A short step
#: magnifies round-off in a rate, and with this that stays below the simulator's 1 µV.
PACE = 1e-3
#: Volts on a capacitor at the first probe. The error that a step may make is relative to the
#: charge, so with none, round-off would set the steps. More would let errors grow.
PRECHARGE = 3e-3
#: Of the states' size: the probes' random part, so that nothing is sized by a steady state alone.
_SCATTER = 0.02


class System:
    """The scalars of the residual, and of the results.

    Attributes:
        scalars: All of them.
        time: The circuit's time constant, `ErrorModel.memory`; 1 in a steady model.
        parameters: The leaves of the inputs that are parameters.
        entries: Those of the pins' entries.
        states: Those of the state; none if it is a fixed map of the currents.
        rates: Those of its rates; none in a steady model.
        entry_rates: Those of the entries' rates that something reads, by the pin's index.
        reference: The state where its leaves are 0.
        results: The fluxes and the outputs.
        outside: The flag.
        residuals: What must vanish, for each state. It grows with that state.
        limited: The entries as the model sees them, in the units of their leaves.
    """

    def __init__(self, description: Description, pins: Pins, parameters: list[int]) -> None:
        routine = _routine(description, pins)
        count = routine.program.shapes[routine.results["residuals"]][0]
        unit = description.equations.unit
        units = np.full(count, unit)
        probes = description.probes
        entries = probes[:, pins.columns]
        states = description.solve(probes)["state"][:, :count].copy()
        states[1:] += _SCATTER * unit * np.random.default_rng(0).normal(size=states[1:].shape)
        self.time = description.engine.errors.memory if description.timed else 1.0
        self.reference = states[0] - description.timed * PRECHARGE * units
        self.scalars = scalars = Scalars(len(probes))

        self.parameters = scalars.parameters(probes[:, parameters])
        self.entries, pin_values = scalars.variables(entries, pins.starts, pins.units)
        self.states, state_values = scalars.variables(states, self.reference, units)
        timed = slice(count * description.timed)
        self.rates, rate_values = self._rates(states[:, timed], units[timed])
        entry_rates, pin_rates = self._rates(entries, pins.units)
        x = dict(zip(parameters + pins.columns, self.parameters + pin_values))
        leaves = {
            "x": [x[i] for i in range(len(x))],
            "state": state_values,
            "rates": rate_values,
            "pin rates": pin_rates,
        }
        found = scalars.expand(routine, leaves)
        self.results = found["results"]
        (self.outside,) = found["outside"]
        self.residuals = found["residuals"]
        self.limited = found["limited"]
        read = scalars.needed([*self.results, *self.residuals])
        self.entry_rates = {j: rate for j, rate in enumerate(entry_rates) if rate in read}

    def _rates(self, values: np.ndarray, units: np.ndarray) -> tuple[list[Scalar], list[Scalar]]:
        """Leaves for some quantities' rates, and those rates.

        At each probe a quantity moves as if it came from the first probe in `time`.
        """
        speeds = (values - values[0]) / self.time
        return self.scalars.variables(speeds, speeds[0], units / (PACE * self.time))


def _routine(description: Description, pins: Pins) -> Routine:
    """The arrays of a `System`. A steady circuit whose state condenses away has no residual."""
    equations = description.equations
    graph = Graph()
    x = given(graph, "x", len(description.inputs))
    state = given(graph, "state", equations.layout.states)
    limited = pins.limit(x)
    at = equations.at_rest(description.padded(limited.x), state)
    if description.timed:
        pin_rates = given(graph, "pin rates", len(pins.columns))
        x_rates = replaced(np.zeros(len(at.x)), pins.columns, pin_rates)
        balance = in_motion(equations, at, given(graph, "rates", len(state)), x_rates)
        values = balance.raw_results
        residuals = balance.residual
        solved = state
    else:
        balance = Balance(equations, at)
        condensed = balance.condensed()
        values = (condensed or balance).values
        residuals = state[:0] if condensed else balance.residual
        solved = balance.root(balance.residual) if condensed else state
    wanted = {
        "results": values[description.columns] + limited.added,
        "outside": _outside(description, pins.settled(x), solved)[None],
        "residuals": residuals,
        "limited": limited.entries,
    }
    return Routine(graph, wanted)


def _outside(description: Description, x: Array, state: Array) -> Array:
    """Whether the inputs, as they come, are outside training, or a new branch is taken."""
    engine = description.engine
    unscaled = dataclasses.replace(engine.equations, logarithm=None)
    balance = Balance(unscaled, unscaled.at_rest(description.padded(x), state))
    return flag(balance, engine.errors.of_inputs(balance, engine.coverage))
