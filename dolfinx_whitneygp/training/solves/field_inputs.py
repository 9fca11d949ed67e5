"""Inputs that are Functions or nodes: their modes, and the band for what those leave out.

All calls are collective.
"""

from __future__ import annotations

import contextlib
import dataclasses

import numpy as np

from dolfinx_whitneygp.circuit.compiled import Circuit
from dolfinx_whitneygp.errors import ConvergenceError
from dolfinx_whitneygp.fine.conditions import Conditions
from dolfinx_whitneygp.fine.dataset import Dataset
from dolfinx_whitneygp.fine.field_inputs import bound_form, with_numbers
from dolfinx_whitneygp.fine.sample import Sample
from dolfinx_whitneygp.model.fields import predict_fields
from dolfinx_whitneygp.model.storage import Trained
from dolfinx_whitneygp.parallel import total
from dolfinx_whitneygp.training.processes.calibrate import covering_factors

_PARTS = 4  # with fewer runs, stretches of them are held out
_ROUND_OFF = 1e-9  # a rest below this has no effect that could be measured
_FEWEST = 3  # held-out solves that factors can be taken from


def numbered(data: Dataset) -> Dataset:
    """The dataset as training sees it: with each input that is a field as a few numbers."""
    if not data.snapshots:
        return data
    groups = np.arange(len(data.snapshots[0]))
    for run in data.runs.runs:
        steps = np.array(run.snapshots)
        for stretch in np.array_split(steps, _PARTS if len(data.runs.runs) < _PARTS else 1):
            groups[stretch] = stretch[:1]
    modes, held = zip(*(snapshots.modes(groups) for snapshots in data.snapshots))
    view = with_numbers(data, modes)
    view.form = bound_form(data, modes)
    view.held_out = {own.space.facts.name: found for own, found in zip(modes, held)}
    return view


def with_rest_bands(data: Dataset, model: Trained) -> Trained:
    """The steady model of `numbered` data, with the effect of each input's usual rest.

    An input's rest is the size of what its modes leave out. The effect is how far the answer
    moves if a solve's Function is taken in the modes of the others.
    """
    engine = model.circuit.engine
    if not data.held_out or engine.equations.storage is not None:
        return model
    factors = {}
    by_snapshot = {sample.snapshot: sample for sample in data.samples}
    for name, held in data.held_out.items():
        effects = []
        for row, numbers in zip(held.rows, held.numbers):
            if numbers[-1] > _ROUND_OFF:
                with contextlib.suppress(ConvergenceError):
                    effects.append(_Effect(model, by_snapshot[row], name, numbers))
        if len(effects) >= _FEWEST:
            factors[name] = covering_factors(np.array([effect.ratios for effect in effects]))
            _add_to_errors(model, effects)
    errors = dataclasses.replace(engine.errors, rests=data.space.comm.bcast(factors))
    return model._replace(circuit=Circuit(engine.equations, errors))


class _Effect:
    """By how much the answer to a solve's inputs moves if one of them has other numbers.

    Attributes:
        values: Its results and outputs.
        changes: Their changes, in size.
        field: The field's change, over its variation.
        ratios: The changes and the field's over the rest, as `usual_rests` takes them.
    """

    def __init__(self, model: Trained, solve: Sample, name: str, numbers: np.ndarray) -> None:
        engine = model.circuit.engine
        fields = model.fields
        assert fields.form is not None
        x = solve.conditions.numbers
        other = x.copy()
        other[engine.inputs.vectors[name]] = numbers
        first, second = (predict_fields(engine, fields, Conditions(row, {})) for row in (x, other))
        self.values = first.band.values[0]
        # What the model's own modes lack of the input is in neither answer, but in the solve. It
        # explains no more of their difference than its own share.
        true = [solve.outputs.get(k, v) for k, v in zip(engine.equations.labels, self.values)]
        true[: len(solve.totals)] = solve.totals
        lacking = x[engine.inputs.vectors[name][-1]] * np.abs(self.values)
        unseen = np.minimum(np.abs(true - self.values), lacking)
        self.changes = np.hypot(second.band.values[0] - self.values, unseen)
        own = first.cell_values
        change = second.cell_values - own
        shares = fields.volumes / fields.space.complex.volume
        table = own.reshape(fields.components, -1)
        variation = table - total(fields.space.comm, table @ shares)[:, None]
        self.field = fields.form.relative_errors(change[None], variation.reshape(1, -1))
        spans = fields.spans(own)
        relative = np.divide(change, spans, out=np.zeros_like(change), where=spans > 0)
        squares = total(fields.space.comm, relative.reshape(table.shape) ** 2 @ shares)
        size = max(float(engine.layout.size_of(self.values)) / engine.layout.size, 1.0)
        self.ratios = np.append(self.changes / size, np.sqrt(2 * squares.max())) / numbers[-1]


def _add_to_errors(model: Trained, effects: list[_Effect]) -> None:
    """Count the effects among the held-out errors that the model reports."""
    info = model.results.info
    form = model.fields.form
    assert form is not None
    changes = np.mean([effect.changes for effect in effects], axis=0)
    sizes = np.mean([np.abs(effect.values) for effect in effects], axis=0)
    sizes = np.where(sizes > 0, sizes, np.inf)
    trained = model.circuit.engine.layout.sizes
    groups = form.balance.groups(len(form.space.ports))
    flux = max(changes[g].sum() / (trained[g].sum() or 1.0) for g in groups)
    field = np.mean([effect.field for effect in effects])
    for key, error in (("held_out_field_error", field), ("held_out_flux_error", flux)):
        info[key] = float(np.hypot(info[key], error))
    labels = model.circuit.engine.equations.labels
    outputs = info.get("held_out_output_error", {})
    for name in outputs:
        column = labels.index(name)
        outputs[name] = float(np.hypot(outputs[name], changes[column] / sizes[column]))
