"""A term of a circuit: currents from the state v, the inputs x and, in time, the history h.

    currents = c(v, x, h, 1 / dt)

A term writes that formula once, in NumPy, for one query. It runs on traced arrays, so its
derivatives, its batches, its C and its SPICE all follow from it.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from dolfinx_whitneygp.circuit.inputs.scaled import Inputs
from dolfinx_whitneygp.circuit.layout import Currents, Layout
from dolfinx_whitneygp.gp.points import Points
from dolfinx_whitneygp.program.tracing import Array, given, graph_of


@dataclass(frozen=True)
class OperatingPoint:
    """Where terms are evaluated. A steady solve is an endless step from its own end.

    Attributes:
        layout: The circuit's terminals.
        x: The inputs.
        points: The same for kernels, as one row.
        state: The state. In a step it is the unknown of that step.
        history: What the last step left. It is empty in a circuit without `Storage`.
        rate: One over the length of the step that is solved for.
        step: The length of the step that is taken. Only continuation makes the two differ.
        at_rest: Whether this is a steady solve.
        profiles: The names of the arrays that the query has besides x.
    """

    layout: Layout
    x: Array
    points: Points
    state: Array
    history: Array
    rate: Array | float = 0.0
    step: Array | float = math.inf
    at_rest: bool = True
    profiles: tuple[str, ...] = ()

    def profile(self, name: str, *shape: int) -> Array:
        """One of `Query.profiles`, or zero if the query lacks it."""
        return given(graph_of(self.x), name, *shape) if name in self.profiles else np.zeros(shape)


class Term(ABC):
    """One summand of the circuit's currents. Only `currents` must be written."""

    #: Whether the circuit's logarithmic scale multiplies it.
    scaled: ClassVar[bool] = False
    #: Whether it takes the source that a query gives.
    takes_source: ClassVar[bool] = False

    @abstractmethod
    def currents(self, at: OperatingPoint) -> Currents:
        """Its currents."""

    @property
    def rough(self) -> bool:
        """Whether its currents are what is left of far larger summands that vary with the state.

        They then lack digits, and Newton's method stops at a larger residual.
        """
        return False

    @property
    def points(self) -> int:
        """The number of its quadrature points."""
        return 0

    def check(self, layout: Layout, history: int) -> None:
        """Raise ValueError unless it fits a circuit with so many `Storage.shared` entries."""
        return None

    def is_linear_in(self, inputs: Inputs, columns: Sequence[int]) -> bool:
        """Whether it is known to be affine in the state and these inputs, at any size."""
        return False

    @property
    def has_posterior(self) -> bool:
        """Whether it has a `covariance` of its own."""
        return type(self).covariance is not Term.covariance

    def covariance(self, at: OperatingPoint, weights: Array) -> Array:
        """The posterior covariance of ``weights @ c``, for its currents c at all terminals."""
        return np.zeros((len(weights), len(weights)))

    def bounds(self, at: OperatingPoint, weights: Array) -> Array | float:
        """The theorem's full and diagonal bounds on the mean squared error of that, as 2 rows."""
        return 0.0

    def deviation(self, at: OperatingPoint, excess: Array) -> Array | float:
        """Any standard deviation of the results that it has calibrated for itself."""
        return 0.0

    def in_motion(self, at: OperatingPoint, rates: Array) -> Currents | None:
        """Its currents in continuous time, while the state moves at these rates.

        With None they are the limit of `currents` for short steps. See `export.motion`.
        """
        return None


class Anchor(NamedTuple):
    """A solution that is known, from which continuation sets out."""

    x: Array
    state: Array
    rate: Array | float


class Storage(Term):
    """The term that keeps the history. A circuit in time has one.

    The history starts with the coefficients of the field in the model's vectors on the mesh.
    """

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of entries of the history."""

    @property
    @abstractmethod
    def usual_step(self) -> float:
        """The usual step of training."""

    @property
    def shared(self) -> int:
        """How many of the history's first entries other terms may read."""
        return self.size

    @property
    def only_step(self) -> float:
        """The length of every step, or 0 if it takes any."""
        return 0.0

    @property
    def has_rate(self) -> bool:
        """Whether the times matter. If not, any step counts as the `only_step`."""
        return True

    @property
    def takes_any_steps(self) -> bool:
        """Whether a run may change the length of its steps."""
        return True

    @property
    def rests(self) -> bool:
        """Whether the history comes to rest, so that there may be a steady state."""
        return True

    @property
    def starts_from_field(self) -> bool:
        """Whether a field other than zero says where a run starts."""
        return True

    @property
    def ages(self) -> np.ndarray | None:
        """For each entry of the history, how many steps old it is.

        None unless the history is made of earlier fields alone.
        """
        return np.ones(self.size)

    @property
    def field_inputs(self) -> list[int]:
        """The inputs that are entries of the history, after the state."""
        return []

    @abstractmethod
    def at_rest(self, state: Array, x: Array) -> Array:
        """The history that a steady state leaves. It is affine in both."""

    @abstractmethod
    def uniform(self, values: Array) -> Array:
        """The history of the field in which each component has one value everywhere."""

    @abstractmethod
    def after(self, at: OperatingPoint) -> Array:
        """The history that a solved step leaves."""

    @abstractmethod
    def guess(self, history: Array) -> Array:
        """Where Newton's method starts in the step after a history."""

    @abstractmethod
    def amount(self, at: OperatingPoint, storing: Callable[[OperatingPoint], Array]) -> Array:
        """How much of each component the history holds, beyond the field zero.

        ``storing`` gives the whole circuit's rate of storage.
        """

    def anchor(self, at: OperatingPoint) -> Anchor | None:
        """A step whose solution it knows. With None, the nearest training solve serves."""
        return None

    def unfamiliarity(self, history: np.ndarray | None) -> float:
        """How far a start's values at the quadrature points are from training's, from 0 to 1.

        A ``history`` of None stands for that of a uniform start.
        """
        return 0.0

    def is_uneven(self, at: OperatingPoint) -> Array | float:
        """Whether a step has another length than the last, and the scheme is not made for that."""
        return 0.0

    def strays(self, at: OperatingPoint) -> Array | float:
        """Whether a solution of a step is suspect, so that continuation should look for another."""
        return 0.0
