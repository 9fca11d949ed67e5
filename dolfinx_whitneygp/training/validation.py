"""The one loop that validates candidates, and the one rule that chooses among them.

A candidate is built from the rows that a fold keeps, and answers those that it holds out.
Candidates are offered from the simplest up, and one replaces the best so far if

    its error  <  margin * the best one's error.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from mpi4py import MPI

import numpy as np

from dolfinx_whitneygp.circuit.layout import MOMENT
from dolfinx_whitneygp.model.storage import Info
from dolfinx_whitneygp.parallel import shared_map

#: The usual margin. The mean of a few dozen held-out errors scatters by about a fifth.
CLEARLY = 0.8
#: From one size of a basis to the next that is tried.
SHRINK = 0.8
#: Of a field's typical flux: the least that an error is taken relative to.
LEAST_FLUX = 1e-3
#: Of the currents inside: fluxes below this are the solver's round-off.
CANCELLED = 1e-7

Choice = TypeVar("Choice")
#: A named tuple of arrays.
Table = TypeVar("Table", bound=tuple[np.ndarray, ...])


class Fold(NamedTuple):
    """The rows of the training set that a candidate is built from, and those that it answers."""

    kept: np.ndarray
    held: np.ndarray


def folds_of(labels: np.ndarray) -> list[Fold]:
    """One fold for each label, which holds out the rows that have it."""
    return [
        Fold(np.flatnonzero(labels != label), np.flatnonzero(labels == label))
        for label in np.unique(labels)
    ]


def subsample(count: int, most: int) -> np.ndarray:
    """At most ``most`` of ``count`` rows, in no pattern that a design could share."""
    return np.sort(np.random.default_rng(0).permutation(count)[:most])


def held_out(comm: MPI.Intracomm, folds: Sequence[Fold], answer: Callable[[Fold], Table]) -> Table:
    """The answers of all folds, one after another. Collective.

    A fold is always answered on the same rank, so ``answer`` must not communicate.
    """
    return stacked(shared_map(comm, answer, folds))


def by_solve(comm: MPI.Intracomm, folds: Sequence[Fold], answer: Callable[[Fold], Table]) -> Table:
    """As `held_out`, for answers with a row for each solve, in the order of the solves."""
    order = np.argsort(np.concatenate([fold.held for fold in folds]))
    table = held_out(comm, folds, answer)
    return type(table)(*(part[order] for part in table))


def stacked(tables: Sequence[Table]) -> Table:
    """The rows of several tables as one."""
    return type(tables[0])(*(np.concatenate(parts) for parts in zip(*tables)))


@dataclass
class Best(Generic[Choice]):
    """The best candidate so far, and its held-out error."""

    choice: Choice
    error: float

    def offer(self, choice: Choice, error: float, margin: float = CLEARLY) -> bool:
        """Take a more elaborate candidate if it wins by the margin, and say whether it did."""
        wins = bool(error < margin * self.error)
        if wins:
            self.choice = choice
            self.error = error
        return wins


def flux_error(
    errors: np.ndarray, fluxes: np.ndarray, fields: Iterable[tuple[np.ndarray, float]]
) -> float:
    """The worst field's mean summed error in the ports' fluxes, over their mean summed size.

    Both tables have a row for each solve. A field is its ports' columns, and its typical flux.
    """
    worst = 0.0
    for columns, typical in fields:
        size = max(np.abs(fluxes[:, columns]).sum(1).mean(), LEAST_FLUX * typical)
        worst = max(worst, float(np.abs(errors[:, columns]).sum(1).mean() / size))
    return worst


def reported_errors(field: float, flux: float, outputs: Iterable[tuple[str, float]]) -> Info:
    """Held-out errors, as `Surrogate.info` has them: without those of sources and moments."""
    named = {name: float(error) for name, error in outputs if name and not name.startswith(MOMENT)}
    errors: Info = {"held_out_field_error": field, "held_out_flux_error": flux}
    return errors | ({"held_out_output_error": named} if named else {})


def worst_error(info: Info) -> float:
    """The largest of the held-out errors that a model reports. A tolerance is on this."""
    outputs = info.get("held_out_output_error", {}).values()
    return float(np.max([info["held_out_field_error"], info["held_out_flux_error"], *outputs]))


def is_as_good(error: float, least: float, enough: float) -> bool:
    """Whether a smaller basis will do: ``least`` does not clearly beat it, or it is ``enough``."""
    return CLEARLY * error <= least or error <= enough
