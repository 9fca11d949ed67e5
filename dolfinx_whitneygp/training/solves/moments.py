"""The moments of the ports' fluxes, as more outputs that training knows of each solve or step."""

from __future__ import annotations

import dataclasses
from typing import TypeVar

import numpy as np

from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.fine.physics.ports.modes import with_moments
from dolfinx_whitneygp.parallel import total
from dolfinx_whitneygp.training.solves.samples import Samples
from dolfinx_whitneygp.training.solves.steps import Steps

_AT_ONCE = 32  # fields in memory

Training = TypeVar("Training", bound=Samples | Steps)


def with_port_moments(training: Training) -> Training:
    """The training set with the moments of each port whose entry is a Function. Collective."""
    if training.form is None or (form := with_moments(training.form)) is training.form:
        return training
    count = len(training.x)
    pieces = np.split(np.arange(count), range(_AT_ONCE, count, _AT_ONCE))
    rated = training.rated
    table = np.hstack([_moments(form, training.columns(rows), rated[rows]) for rows in pieces])
    names = list(form.facts.outputs)[-len(table) :]
    return dataclasses.replace(
        training, form=form, outputs=training.outputs | dict(zip(names, table))
    )


def _moments(form: FineForm, columns: np.ndarray, x: np.ndarray) -> np.ndarray:
    """``(moments, n)`` at some fields and their inputs."""
    balance = form.balance
    moments = np.zeros((len(balance.moments), len(x)))
    for term in form.terms:
        tests = balance.tests(term.integral.role, term.integral.number)[balance.moments].tocsc()
        for block in term.blocks(len(x)) if tests.nnz else ():
            local = block.integrate(block.evaluate(term.integral.program, columns, x))
            moments += tests[:, block.dofs.ravel()] @ local.reshape(-1, len(x))
    return total(form.space.comm, moments)
