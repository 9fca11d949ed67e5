"""What the fits of a form share, steady and in time: the smallest basis within a tolerance."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Generic, Protocol, TypeVar

import numpy as np

from dolfinx_whitneygp.model.storage import Info, Trained
from dolfinx_whitneygp.training.form.galerkin.reduce import Reduced
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.validation import worst_error


class Sized(Protocol):
    """A way to build a circuit."""

    @property
    def modes(self) -> int:
        """The number of modes a field."""


Choice = TypeVar("Choice", bound=Sized)


class FormFit(ABC, Generic[Choice]):
    """Validates the circuits of a reduced form. All calls and properties are collective."""

    def __init__(self, run: Run, reduced: Reduced) -> None:
        self.reduced = reduced
        self._run = run

    @property
    @abstractmethod
    def error(self) -> float:
        """The held-out error of the form alone."""

    @property
    @abstractmethod
    def negligible(self) -> float:
        """The relative error below which what the form misses is not worth learning."""

    @property
    @abstractmethod
    def least_outside(self) -> np.ndarray:
        """Each result's least typical error outside training, once this form's lack is learnt."""

    @cached_property
    def meets_tolerance(self) -> bool:
        """Whether the form alone is within the user's tolerance."""
        return self._meets(self._alone)

    @property
    def fewest_modes(self) -> int:
        """The fewest modes a field with which a form that `meets_tolerance` still does."""
        return self._smallest_that_meets(self._alone).modes

    @cached_property
    def incomplete(self) -> bool:
        """Whether the training's fields fail to solve the form, by enough to matter."""
        return not self.meets_tolerance and self._lacks_a_term()

    @abstractmethod
    def fit(self, least: np.ndarray | float = 0.0) -> Trained:
        """The best model of the form.

        Args:
            least: A floor on each result's typical error, from which bands grow outside training.

        Raises:
            ConvergenceError: If too much of what is held out has no answer.
        """

    @property
    @abstractmethod
    def _alone(self) -> Choice:
        """The most accurate circuit of the form alone."""

    @abstractmethod
    def _lacks_a_term(self) -> bool:
        """As `incomplete`, whatever the tolerance."""

    @abstractmethod
    def _fewer(self, choice: Choice) -> Choice | None:
        """The choice with the next smaller basis, if there is one to try."""

    @abstractmethod
    def _errors(self, choice: Choice) -> Info | None:
        """The held-out errors that its model would report, unless a held-out answer failed."""

    def _meets(self, choice: Choice) -> bool:
        """Whether there is a tolerance, and all of a choice's held-out errors are within it."""
        if self._run.options.tolerance is None or (errors := self._errors(choice)) is None:
            return False
        return self._run.options.tolerates(worst_error(errors))

    def _smallest_that_meets(self, choice: Choice) -> Choice:
        """Shrink a choice that meets the tolerance, for as long as it does."""
        while (smaller := self._fewer(choice)) is not None and self._meets(smaller):
            choice = smaller
        return choice
