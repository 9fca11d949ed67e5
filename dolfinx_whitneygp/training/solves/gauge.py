"""Learn how the user's solver fixes what the form leaves free, such as a pressure's constant.

It may pin a node, remove the mean of the degrees of freedom, or subtract an integral. Each makes a
solve's part along the null vectors a linear function of its other part, which is regressed here.
"""

from __future__ import annotations

import copy
import dataclasses
from itertools import pairwise

import numpy as np

from dolfinx_whitneygp.errors import warn
from dolfinx_whitneygp.fine.dataset import Dataset
from dolfinx_whitneygp.fine.modes import decompose
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.fine.physics.null_space import Gauge
from dolfinx_whitneygp.fine.physics.scheme import Previous
from dolfinx_whitneygp.fine.runs import RunData, Runs
from dolfinx_whitneygp.fine.sample import Sample
from dolfinx_whitneygp.parallel import total
from dolfinx_whitneygp.training.validation import subsample

_SOLVES = 128  # that the regression looks at
_RIDGES = np.logspace(-8, -1, 8)  # relative to the largest mode
#: Of the constants' scatter. Any rule leaves far less of a held-out one, and chance leaves all.
_EXPLAINED = 0.3
_NOTICED = 1e-6  # of the field: a smaller scatter is the solver's tolerance


def with_gauge(data: Dataset) -> Dataset:
    """The dataset, with a form that has its solves' gauge. Collective.

    Warns:
        UserWarning: If they have none. They are then shifted to the mean zero.
    """
    if data.form is None or not len(data.form.null) or not len(data):
        return data
    view = copy.copy(data)
    form = view.form = copy.copy(data.form)
    fields = _some_fields(data)
    # The nearer of the two common rules leaves less to regress, and often nothing.
    common = _of_means(form), Gauge.plain(form.unknown, form.null)
    scatters = [np.linalg.norm(gauge.of(fields).std(0)) for gauge in common]
    nearer = common[form.space.comm.bcast(int(scatters[1] < _EXPLAINED * scatters[0]))]
    form.gauge, is_arbitrary = _learnt(nearer, fields)
    if is_arbitrary:
        warn(
            "The form leaves a constant or a rigid motion free, and in the solves it follows no "
            "rule. The model's has the mean zero. To keep your own, give the solver the null "
            "space, or subtract the mean before record."
        )
        view.samples = [_shifted(form, sample) for sample in data.samples]
        view.runs = _shifted_runs(form, data)
    return view


def _some_fields(data: Dataset) -> np.ndarray:
    """The degrees of freedom of some solves, and of some steps' ends, as rows."""
    solves = [data.samples[i].values for i in subsample(len(data.samples), _SOLVES)]
    if not data.runs.runs:
        return np.array(solves)
    coefficients, modes = data.runs.store(data.form).factors()
    ends = np.concatenate([run.states[1:] for run in data.runs.runs])
    return np.array([*solves, *(coefficients[ends[subsample(len(ends), _SOLVES)]] @ modes)])


def _of_means(form: FineForm) -> Gauge:
    """The gauge in which a field is orthogonal to the null vectors, as an integral."""
    volumes = np.tile(form.space.volumes, len(form.balance.scalars))
    functionals = form.unknown.update((form.null @ form.averages.T * volumes) @ form.averages, True)
    gauge = Gauge.plain(form.unknown, form.null)._replace(functionals=functionals)
    return gauge._replace(functionals=np.linalg.solve(gauge.of(form.null).T, functionals))


def _learnt(gauge: Gauge, fields: np.ndarray) -> tuple[Gauge, bool]:
    """The fields' own gauge, from a first guess; and whether some constant follows no rule.

    Each constant ``c`` that the guess leaves is regressed on its field's other part ``w``, as
    ``c = mean(c) + slopes . (w - mean(w))``. The gauge takes that rule in if it explains ``c``.
    """
    unknown = gauge.unknown
    functionals = gauge.functionals.copy()
    values = gauge.values.copy()
    is_arbitrary = False
    constants = gauge.of(fields)
    others = gauge.fixed(fields)
    mean = others.mean(0)
    for part in unknown.fields:
        weights = 1.0 * (part.dofs & unknown.owned)
        own = np.flatnonzero(total(unknown.comm, np.abs(gauge.null) @ weights))
        if not len(own):
            continue
        coordinates, modes = decompose(unknown.comm, list((others - mean) * part.dofs), weights)
        count = total(unknown.comm, weights.sum())
        size = np.sqrt(total(unknown.comm, np.mean(others**2, axis=0) @ weights))
        for index in own:
            targets = constants[:, index] - constants[:, index].mean()
            slopes, misfit = unknown.comm.bcast(_regressed(coordinates, targets))
            if misfit < _EXPLAINED * targets.std():
                # It reads a field's other part alone, so the null vectors keep their amounts.
                correction = gauge.transposed((slopes @ modes / count)[None])[0]
                functionals[index] -= correction
                values[index] = constants[:, index].mean()
                values[index] -= total(unknown.comm, (correction * mean) @ weights)
            elif targets.std() > _NOTICED * size:
                is_arbitrary = True
            else:
                values[index] = constants[:, index].mean()
    return gauge._replace(functionals=functionals, values=values), is_arbitrary


def _regressed(coordinates: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, float]:
    """The slopes of centred targets by orthogonal columns, and the usual leave-one-out misfit."""
    sizes = np.linalg.norm(coordinates, axis=0)
    if not sizes.any():
        return np.zeros(len(sizes)), np.inf
    left = coordinates / sizes
    best = np.zeros(len(sizes)), np.inf
    for ridge in _RIDGES * sizes.max():
        kept = sizes**2 / (sizes**2 + ridge**2)
        slack = np.maximum(1 - 1 / len(targets) - left**2 @ kept, np.finfo(float).eps)
        misfit = float(np.median(np.abs(targets - left @ (kept * (targets @ left))) / slack))
        if misfit < best[1]:
            best = kept * (targets @ left) / sizes, misfit
    return best


def _in_gauge(form: FineForm, values: np.ndarray) -> np.ndarray:
    return form.gauge.fixed(values[None])[0] + form.gauge.values @ form.null


def _shifted(form: FineForm, sample: Sample) -> Sample:
    """The solve in the form's gauge, with what that changes of its fluxes and outputs."""
    x = sample.conditions.numbers
    values = _in_gauge(form, sample.values)
    changes = form.rows(values, x) - form.rows(sample.values, x)
    totals, _, outputs = np.split(changes, [len(sample.totals), form.balance.balanced])
    moved = {name: sample.outputs[name] + own for name, own in zip(form.facts.outputs, outputs)}
    return dataclasses.replace(
        sample,
        u=form.averages @ values,
        totals=sample.totals + totals,
        outputs=sample.outputs | moved,
        values=values,
        source=sample.source + np.squeeze(totals.reshape(-1, len(form.balance.scalars)).sum(0)),
    )


def _shifted_runs(form: FineForm, data: Dataset) -> Runs:
    """The runs likewise. A history of its own stays, since the form does not see its constant."""
    runs = copy.copy(data.runs)
    if runs.fields is None or (scheme := form.scheme) is None:
        return runs
    field = runs.fields.reader()
    history = runs.histories.reader() if runs.histories else None
    count = len(runs.fields)
    runs.fields = None
    for index in range(count):
        runs.store(form).append(_in_gauge(form, field(index)))
    scalars = len(form.balance.scalars)
    declared = [data.outputs.index(name) for name in form.facts.outputs]

    def rows(run: RunData, step: int, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        start = history(run.histories[step]) if history else scheme.at_rest(old)
        return form.rows(new, run.x[step], Previous(start, run.times[step + 1] - run.times[step]))

    def shifted(run: RunData) -> RunData:
        changes = np.zeros((len(run.x), form.balance.count))
        for step, ends in enumerate(pairwise(map(field, run.states))):
            moved = (_in_gauge(form, values) for values in ends)
            changes[step] = rows(run, step, *moved) - rows(run, step, *ends)
        of_ports, rest = np.hsplit(changes, [len(run.totals[0])])
        _, of_outputs, of_sources = np.hsplit(rest, [scalars, rest.shape[1] - scalars])
        outputs = np.array(run.outputs)
        outputs[:, declared] += of_outputs
        totals = list(run.totals + of_ports)
        sources = list(run.sources + of_sources.reshape(np.shape(run.sources)))
        return dataclasses.replace(run, totals=totals, sources=sources, outputs=outputs.tolist())

    runs.runs = [*map(shifted, runs.runs)]
    return runs
