"""The known terms of a circuit on a partition of unity: Whitney diffusion, and the loads.

    c = Lambda [v; port values] - loads,        Lambda = eps A M1^-1 A^T

Here ``A = [D; -R]``. D tests the divergence of each coarse flux with each partition, R has its
outward total through each port, and M1 is the mass matrix of those fluxes, the Whitney forms.
States and port values are measured from `Inputs.offset`, at which an outflow port is held.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_whitneygp.circuit.inputs.scaled import Inputs
from dolfinx_whitneygp.circuit.layout import Currents, Layout
from dolfinx_whitneygp.circuit.readouts import Output
from dolfinx_whitneygp.circuit.terms.term import OperatingPoint, Term
from dolfinx_whitneygp.files.schema import record
from dolfinx_whitneygp.gp.points import Points, constant_trend
from dolfinx_whitneygp.gp.posterior import Regression
from dolfinx_whitneygp.program.tracing import Array

_MEAN_SHARE = 0.01  # of the mean Lambda, which keeps a regressed one regular however far outside


def whitney_layout(inputs: Inputs, states: int, sizes: np.ndarray) -> Layout:
    """The terminals of a circuit of these terms. A flux port's entry is its flux."""
    prescribed = [i for i, kind in enumerate(inputs.ports.values()) if kind == "flux"]
    return Layout(inputs, states, sizes, prescribed=prescribed)


def port_values(layout: Layout, x: Array) -> Array:
    """The value of each port that has no prescribed flux, less the offset, for any rows."""
    inputs = layout.inputs
    matrix = _entries(inputs, "value")
    matrix[inputs.reference] -= matrix.sum(0)
    return x @ matrix[:, layout.free]


def potentials(at: OperatingPoint) -> Array:
    """The state, and then the `port_values`."""
    return np.concatenate([at.state, port_values(at.layout, at.x)])


def _entries(inputs: Inputs, kind: str) -> np.ndarray:
    """The matrix that takes the inputs to the entries of the ports of one kind."""
    matrix = np.zeros((len(inputs.low), len(inputs.ports)))
    for column, (port, its_kind) in enumerate(inputs.ports.items()):
        if its_kind == kind:
            matrix[inputs.names.index(port), column] = 1
    return matrix


@record("Laplacian")
@dataclass
class Diffusion(Term):
    """Lambda times the potentials, and the ``"current"`` of values that vary along a port.

    Attributes:
        mean: The average of Lambda over the training inputs.
        root: Regresses the symmetric root of Lambda, whose square is positive semidefinite
            and conserves current at any input. Without it, Lambda is its mean.
    """

    mean: np.ndarray
    root: Regression | None = None
    scaled = True

    def currents(self, at: OperatingPoint) -> Currents:
        laplacian = self.laplacian(at.points)[0]
        current = at.profile("current", len(self.mean))
        return at.layout.currents(laplacian @ potentials(at) + current)

    def check(self, layout: Layout, history: int) -> None:
        if self.mean.shape != 2 * layout.free_terminals.shape:
            raise ValueError("a circuit's diffusion does not fit its ports")

    def is_linear_in(self, inputs: Inputs, columns: Sequence[int]) -> bool:
        return inputs.are_loads(columns)

    def laplacian(self, points: Points) -> Array:
        """Lambda, ``(n, terminals, terminals)``, or with 1 for n if it does not vary."""
        if self.root is None:
            return self.mean[None]
        root = self.root.mean(constant_trend(points)).reshape(-1, *self.mean.shape)
        return (1 - _MEAN_SHARE) * root @ root + _MEAN_SHARE * self.mean


@record("Loads")
@dataclass
class Loads(Term):
    """What the source and the prescribed fluxes put into each partition.

    A source that varies in space adds its departure from its mean, as the profile ``"load"``.

    Attributes:
        shares: For each port with a prescribed flux, then the source, the part of it that
            each partition receives, ``(loads, partitions)``.
        volume: Measure of the domain; its mean, if the shape varies.
        measure: If the shape varies, regresses that measure on the parameters.
        outlets: Then, each port's share of the source in what the domain has beyond ``volume``.
            The law learns the rest, and so need not learn the measure again.
    """

    shares: np.ndarray
    volume: float
    measure: Output | None = None
    outlets: np.ndarray | None = None
    takes_source = True

    def currents(self, at: OperatingPoint) -> Currents:
        layout = at.layout
        profile = at.profile("load", layout.states)
        fluxes = at.x @ _entries(layout.inputs, "flux")
        source = at.x[layout.inputs.source] * self.volume
        if self.measure is not None:
            volume = self.measure.value(at.points)[0]
            surplus = at.x[layout.inputs.source] * (volume - self.volume)
            fluxes = fluxes + surplus * self.outlets
            source = source + surplus + profile.sum()
        return Currents(-(self.on_states(layout, at.x) + profile), -fluxes, source=source)

    def check(self, layout: Layout, history: int) -> None:
        if self.shares.shape != (len(layout.prescribed) + 1, layout.states):
            raise ValueError("a circuit's loads do not fit its ports")

    def is_linear_in(self, inputs: Inputs, columns: Sequence[int]) -> bool:
        return inputs.are_loads(columns)

    def deviation(self, at: OperatingPoint, excess: Array) -> Array | float:
        """The source's total is as uncertain as the volume."""
        if self.measure is None:
            return 0.0
        relative = self.measure.deviation(at.points, excess[None])[0]
        return self.currents(at).source * relative * self.outlets

    def on_states(self, layout: Layout, x: Array) -> Array:
        """The load on each partition, for any rows."""
        matrix = -_entries(layout.inputs, "flux")[:, layout.prescribed] @ self.shares[:-1]
        matrix[layout.inputs.source] += self.volume * self.shares[-1]
        return x @ matrix
