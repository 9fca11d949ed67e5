"""A model's answers beside a dataset's solves and steps, one row for each."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_whitneygp.circuit.answers.answer import Answer
from dolfinx_whitneygp.circuit.bands.model import quantile
from dolfinx_whitneygp.circuit.inputs.queries import check_rows
from dolfinx_whitneygp.circuit.terms.previous_field import PreviousField
from dolfinx_whitneygp.errors import check_names, warn
from dolfinx_whitneygp.fine.conditions import SOURCE, Conditions
from dolfinx_whitneygp.fine.dataset import Dataset
from dolfinx_whitneygp.fine.field_inputs import with_numbers
from dolfinx_whitneygp.gp.calibration import HALF_WIDTH
from dolfinx_whitneygp.model.fields import predict_fields
from dolfinx_whitneygp.model.history import HistoryMap
from dolfinx_whitneygp.model.runs import FieldSimulation, start_from
from dolfinx_whitneygp.model.storage import Trained
from dolfinx_whitneygp.parallel import collective


class Rows(NamedTuple):
    """Some solves, or the steps of a run.

    Attributes:
        values: Their fluxes and then their outputs: true, predicted, low and high on the last axis.
        excess: For each scalar, what the predicted fluxes lack of balance.
        sizes: The size of the terms of that balance.
        outside: Whether each is outside what was trained.
        integrals: This rank's share, for each scalar, of the integrals of the squared error, of the
            squared field, of the field, of being within the band, and of 1.
    """

    values: np.ndarray
    excess: np.ndarray
    sizes: np.ndarray
    outside: np.ndarray
    integrals: np.ndarray


class Comparison:
    """Answers a dataset's inputs with a model, as `Rows`. All calls are collective.

    Attributes:
        outputs: The outputs that both have, a point's by component.
        output_sizes: The typical size of each of those in training.
        data: The dataset, with the model's numbers for its inputs that are fields.
    """

    def __init__(self, model: Trained, data: Dataset) -> None:
        varying = model.fields.varying
        check_names("the dataset", {own.space.facts.name: 0 for own in data.snapshots}, varying)
        self._model = model
        self.data = data = with_numbers(data, list(varying.values())) if varying else data
        equations = model.circuit.engine.equations
        check_names("the dataset", dict.fromkeys(data.parameters), model.circuit.parameters)
        check_names("the dataset", dict.fromkeys(data.entries), equations.inputs.entry_names)
        count = self._count = equations.layout.components
        if count != (1 if data.form is None else len(data.form.balance.scalars)):
            raise ValueError(
                "The dataset has another unknown than the model. Use its physics, or Functions "
                "like those that it was trained on."
            )
        theirs = [*data.parameters, *data.entries]
        self._inputs = [*(theirs.index(name) for name in equations.inputs.names[:-1]), -1]
        ports = list(data.space.ports)
        order = np.array([ports.index(name) for name in model.fields.space.ports], int)
        self._ports = (count * order[:, None] + np.arange(count)).ravel()
        self.outputs = [name for name in equations.labels if name in data.outputs]
        outputs = [equations.labels.index(name) for name in self.outputs]
        self._columns = [*range(len(self._ports)), *outputs]
        sizes = np.append(equations.layout.sizes, [output.size for output in equations.outputs])
        self.output_sizes = sizes[outputs]
        if model.fields.form is not None and _has_source(data):
            warn(
                "The dataset's source is not used: a model with physics has its sources in its "
                "form. If the two differ, the errors include that. To vary a source, train with "
                "its size as a parameter."
            )

    def given(self, conditions: Conditions) -> Conditions:
        """A solve's inputs as the model takes them."""
        numbers = conditions.numbers[self._inputs]
        if self._model.fields.form is not None:  # its form has the sources
            return Conditions(np.append(numbers[:-1], 0.0), {})
        return Conditions(numbers, {} if self._model.fields.history else conditions.profiles)

    def solves(self) -> Iterator[Rows]:
        """A row for each steady solve."""
        for index, sample in enumerate(self.data.samples):
            fields = self._model.fields.of_solve(self.data, index)
            given = self.given(sample.conditions)
            check_rows(self._model.circuit.engine.inputs, given.numbers[None])
            p = predict_fields(self._model.circuit.engine, fields, given)
            true = [[*sample.totals[self._ports], *(sample.outputs[k] for k in self.outputs)]]
            integrals = self._integrals(fields.volumes, sample.u, *p.on_cells())
            yield self._rows(p, np.array(true), p.source, [integrals])

    def runs(self) -> Iterator[Rows]:
        """The rows of each run, which starts from its own first field."""
        data = self.data
        model = self._model
        if data.runs.fields is None:
            return
        model.circuit.engine.require_storage()
        assert model.fields.history is not None
        coefficients, modes = data.runs.fields.factors()
        means = modes if data.form is None else modes @ data.form.averages.T
        on_cells = data.form is None or model.fields.history.form is None
        histories = None
        if model.circuit.engine.equations.term(PreviousField) and data.runs.histories:
            scheme = data.form.scheme if data.form else None
            if not (scheme and scheme.is_like(HistoryMap(model).scheme)):
                raise ValueError("The dataset has another history than the model. Use its physics.")
            histories = data.runs.histories.factors()
        for run in data.runs.runs:
            x = np.array([self.given(Conditions(row, {})).numbers for row in run.x])
            check_rows(model.circuit.engine.inputs, x)
            first = coefficients[run.states[0]] @ (means if on_cells else modes)
            history = None if histories is None else histories[0][run.histories[0]] @ histories[1]
            start = start_from(model, first, on_cells, x[:1], history)
            times = np.array(run.times)
            with collective(model.fields.space.comm):
                r = FieldSimulation(model, times, x, start)
            outputs = np.array(run.outputs)[:, [data.outputs.index(k) for k in self.outputs]]
            true = np.hstack([np.array(run.totals)[:, self._ports], outputs])
            change = np.diff([start.stored, *r.stored.reshape(len(x), -1)], axis=0)
            source = r.source.reshape(change.shape) - change / np.diff(times)[:, None]
            steps = enumerate(run.states[1:])
            parts = np.array(
                [
                    self._integrals(model.fields.volumes, coefficients[i] @ means, *r.on_cells(k))
                    for k, i in steps
                ]
            )
            parts[:, 1:3] = parts[:, 1:3].mean(0)  # a field may pass through zero
            rows = self._rows(r, true, source, parts)
            sizes = np.maximum(rows.sizes, np.abs(r.source.reshape(change.shape)))
            yield rows._replace(sizes=np.maximum(sizes, sizes.mean(0)))

    def _rows(
        self, answer: Answer, true: np.ndarray, source: np.ndarray | float, integrals: ArrayLike
    ) -> Rows:
        band = answer.band
        flux = band.values[:, : len(self._ports)].reshape(len(true), -1, self._count)
        parts = band.values, *band.limits(quantile(0.95))
        values = np.stack([true, *(part[:, self._columns] for part in parts)], -1)
        excess = flux.sum(1) - source
        return Rows(values, excess, np.abs(flux).sum(1), band.outside > 0, np.array(integrals))

    def _integrals(
        self, volumes: np.ndarray, true: np.ndarray, values: np.ndarray, deviations: np.ndarray
    ) -> np.ndarray:
        miss = np.abs(values - true)
        is_covered = miss <= HALF_WIDTH * deviations
        parts = np.array([miss**2, true**2, true, is_covered, np.ones(len(miss))])
        return parts.reshape(len(parts), self._count, len(volumes)) @ volumes


def _has_source(data: Dataset) -> bool:
    in_solves = (s.conditions.numbers[-1] or SOURCE in s.conditions.profiles for s in data.samples)
    return any(in_solves) or data.runs.source_shape is not None
