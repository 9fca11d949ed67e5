"""How far a query is from what training covered, and what that puts in question.

What training never varied cannot be learnt. The circuit answers by its known terms alone, and the
band allows for that answer being wrong by its own size.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from dolfinx_whitneygp.circuit.equations import Balance, Equations
from dolfinx_whitneygp.circuit.terms.laws import InputLaw
from dolfinx_whitneygp.program.derivative import jacobian
from dolfinx_whitneygp.program.tracing import Array

_MARGIN = 0.05  # of a range's width: a design's samples stop short of the ends of its range
_PROFILE_MARGIN = 0.5  # likewise for a profile's coefficients, of which the minor ones scatter
_TIE_MARGIN = 0.02  # of a range's width: what rounding and a curve's fit may leave
_TIE_GROWTH = 2.0  # standard deviation, in sizes of the fluxes, at a range's width from a tie
_NEGLIGIBLE = 1e-9  # of the fluxes: an untrained response that is round-off
_HIDES = 0.02  # of the fluxes: a nonlinearity of this size in range exceeds the band not far beyond
_SINGULAR = 0.01  # share of the diffusion that a learnt law must leave uncancelled
#: The standard deviation, as a share of the fluxes, from which a mesh's mismatch is flagged. The
#: band is then 5% to either side.
MISSHAPEN = 0.025


class Caution(NamedTuple):
    """One way in which a query may be outside what was trained.

    Attributes:
        size: The standard deviation that it adds, as a flux.
        flagged: Whether the user is told.
        reason: The words for that.
    """

    size: Array | float
    flagged: Array | float
    reason: str


class Coverage:
    """The inputs that a circuit's training covered.

    Args:
        equations: The circuit.
        typical: Each result's typical error on held-out solves.
        superposes: False if the answer has a field that is nonlinear in the loads.
    """

    def __init__(self, equations: Equations, typical: np.ndarray, superposes: bool = True) -> None:
        self._equations = equations
        self._typical = typical
        self._inputs = inputs = equations.inputs
        #: Whether the answer is linear in the boundary values and the source.
        self.linear = superposes and equations.is_linear_in(inputs.loads)

    @cached_property
    def margins(self) -> np.ndarray:
        """How far outside its range each input may be without a warning, in the range's widths.

        What is shown to be linear in an input holds at any value of it, if it varied.
        """
        inputs = self._inputs
        margins = np.where(np.arange(len(inputs.low)) < len(inputs.names), _MARGIN, _PROFILE_MARGIN)
        if self.linear and not self._may_hide_nonlinearity:
            loads = inputs.loads
            for index in range(len(inputs.parameters)):  # such as a heat source's power
                if self._equations.is_linear_in([index, *loads]):
                    loads = [index, *loads]
            margins[np.intersect1d(loads, inputs.varying)] = np.inf
        return margins

    @property
    def _may_hide_nonlinearity(self) -> bool:
        """Whether a regressed law errs too much to show that it is linear.

        A linear kernel wins unless another is clearly better, and so also where all are poor.
        """
        layout = self._equations.layout
        error = np.max((self._typical / layout.units)[layout.ports], initial=0)
        return self._equations.term(InputLaw) is not None and error > _HIDES * layout.size

    @property
    def tied(self) -> list[list[str]]:
        """The names of each group of inputs that a query must not vary freely."""
        groups = (tuple(self._inputs.tied(tie, self.linear)) for tie in self._inputs.ties)
        return [list(names) for names in dict.fromkeys(groups) if names]

    def cautions(self, balance: Balance, excess: Array, size: Array) -> list[Caution]:
        """The cautions of the inputs: their ranges, unseen patterns of loads, and broken ties.

        Args:
            balance: The solved circuit.
            excess: That of `Inputs.excess`.
            size: The size of the answer's fluxes.
        """
        beyond = excess > self.margins
        at_least_usual = np.maximum(size, balance.at.layout.size * balance.scale)
        untrained = self._untrained(balance)
        unseen = untrained > _NEGLIGIBLE * at_least_usual
        reason = "Boundary values or source have a pattern that training never saw."
        pattern = Caution(untrained * unseen, unseen * (1.0 - beyond.max()), reason)
        ties = self._ties(balance.at.x, at_least_usual)
        return [*self._ranges(excess, beyond, size), pattern, *ties]

    def left_range(self, index: int) -> str:
        """The words for an input that is outside its range."""
        inputs = self._inputs
        name = inputs.names[index]
        low = inputs.low[index]
        if index not in inputs.varying:
            return f"{name!r} never varied in training: it was always {low:.6g}."
        return f"{name!r} is outside its training range [{low:.6g}, {inputs.high[index]:.6g}]."

    def _ranges(self, excess: Array, beyond: Array, size: Array) -> list[Caution]:
        inputs = self._inputs
        cautions = []
        for name, columns in inputs.amounts.items():
            reason = f"{name!r} has another level, or more of some shape, than any training solve."
            cautions.append(Caution(0.0, beyond[columns].max(initial=0), reason))
        for i in inputs.numbers.tolist():
            frozen = i not in inputs.varying and i < len(inputs.parameters)
            added = size * excess[i] if frozen else 0.0
            cautions.append(Caution(added, beyond[i], self.left_range(i)))
        reason = "A source or a value varies in space by more than any in training."
        return [*cautions, Caution(0.0, beyond[len(inputs.names) :].max(initial=0), reason)]

    def _untrained(self, balance: Balance) -> Array:
        """The size, as a flux, of the response to directions of the loads that never varied."""
        inputs = self._inputs
        drift = (balance.at.x[inputs.loads] - inputs.centre) @ inputs.unseen
        return np.linalg.norm(drift) * balance.scale + balance.at.profile("unseen")

    def _ties(self, x: Array, size: Array) -> list[Caution]:
        """The effect of parting inputs that moved together cannot be learnt either."""
        inputs = self._inputs
        if not inputs.ties:
            return []
        away = inputs.departures(x[None], self.linear)[0]
        cautions = [Caution(_TIE_GROWTH * size * away.max(), 0.0, "")]
        for tie, departure in zip(inputs.ties, away):
            names = inputs.tied(tie, self.linear)
            reason = f"{names} {tie.habit} in training, but not in the query."
            cautions.append(Caution(0.0, departure > _TIE_MARGIN, reason))
        return cautions


def other_solutions(balance: Balance) -> list[Caution]:
    """At rest: the circuit may have another solution, which the user's solver may take."""
    at = balance.at
    starts = balance.equations.starts
    cautions = []
    for fork in starts.forks if starts else []:
        share, flagged = fork.ambiguity(at.points.coordinates, at.state[None])
        reason = "The form has several solutions here, and the solves nearby took different ones."
        cautions.append(Caution(share[0] * at.layout.size, flagged[0], reason))
    reason = (
        "The solution could not be followed from the nearest training solve: a fold or a "
        "bifurcation lies between them."
    )
    return [*cautions, Caution(0.0, balance.given("strayed"), reason)]


def near_singularity(balance: Balance) -> list[Caution]:
    """At rest, in a circuit that starts from its linear terms: whether the others cancel those.

    Newton's matrix, less a small share of theirs, must have positive pivots.
    """
    if balance.equations.starts or balance.is_linear:
        return []
    rest = balance.matrix - _SINGULAR * jacobian(balance.linear_residual, balance.at.state)
    pivots = []
    while len(rest):
        pivots.append(rest[0, 0])
        rest = rest[1:, 1:] - rest[1:, :1] * (rest[:1, 1:] / rest[0, 0])
    reason = "The circuit is nearly singular: the learnt law cancels the diffusion."
    return [Caution(0.0, ~(np.stack(pivots).min() > 0), reason)]


def other_mesh(balance: Balance, size: Array) -> Caution:
    """From the profile ``"mismatch"``: the share of the fluxes that the query's mesh may change."""
    share = balance.at.profile("mismatch")
    reason = (
        "The mesh is not the shape of these parameters, or its cells are not of the size of those "
        "in training."
    )
    return Caution(share * size, share > MISSHAPEN, reason)
