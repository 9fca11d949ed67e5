"""A system from data alone: an unknown of several components, with a total for each at each port.

It is kept as a `FineForm` that has no terms, so it is stored, fitted and written as any system is.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import cast

import dolfinx
import numpy as np
from numpy.typing import ArrayLike

from dolfinx_whitneygp.errors import by_component, check_names
from dolfinx_whitneygp.fine import fields
from dolfinx_whitneygp.fine.conditions import Conditions, entry_ports
from dolfinx_whitneygp.fine.fields import Flux, Given, Solution
from dolfinx_whitneygp.fine.physics.balance import components
from dolfinx_whitneygp.fine.physics.binding import values_of
from dolfinx_whitneygp.fine.physics.discrete.elements import describe_element
from dolfinx_whitneygp.fine.physics.discrete.unknown import Unknown
from dolfinx_whitneygp.fine.physics.form import FineForm, FormFacts
from dolfinx_whitneygp.fine.sample import Sample
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.parallel import collective


def bare_form(space: FineSpace, u: Solution) -> FineForm | None:
    """The unknown of a vector or mixed Function, or of a list of Functions. Collective.

    There is none for anything else, or for a scalar with its H(div) flux.
    """
    functions = list(u) if isinstance(u, list | tuple) else [u]
    if not all(isinstance(function, dolfinx.fem.Function) for function in functions):
        return None
    spaces = [cast("dolfinx.fem.Function", function).function_space for function in functions]
    if sum(V.value_size for V in spaces) < 2:
        return None
    with collective(space.comm):
        for function in functions:
            fields.check_function(space, "u", function, "a Function")
    spaces = [V.collapse()[0] if V.component() else V for V in spaces]
    for V in spaces:
        describe_element(V.ufl_element())  # so that a dataset that cannot be saved is never begun
    unknown = Unknown(spaces)
    count = len(components(unknown, []))
    if count == 1:
        return None
    facts = FormFacts([], {}, np.ones(count), "there is none", [], None, [], [], [])
    fixed = np.zeros(unknown.size, dtype=bool)
    return FineForm(space, unknown, facts, fixed, np.zeros((1, unknown.size)))


def entry_names(space: FineSpace, boundary: Given) -> list[str]:
    """The inputs of a first solve's entries: ``tip``, or ``tip[0]`` and so on. Collective."""
    names = []
    with collective(space.comm):
        check_names("boundary", given := {} if boundary is None else boundary, entry_ports(space))
        for port in entry_ports(space):
            value = getattr(given[port], "value", given[port])
            is_array = isinstance(value, np.ndarray) and value.ndim == 1
            if is_array or isinstance(value, list | tuple):
                names += [f"{port}[{i}]" for i in range(len(cast("list[float]", value)))]
            else:
                names.append(port)
    return space.comm.bcast(names)


def read_system(
    form: FineForm, u: Solution, flux: Flux, conditions: Conditions, in_run: bool
) -> Sample:
    """One solve or step, without its outputs. Collective."""
    space = form.space
    count = len(form.balance.scalars)
    if conditions.profiles or conditions.numbers[-1]:
        raise TypeError(
            "A system takes numbers in boundary, and no source. Give the size of a load that "
            "varies as a parameter: what the totals leave of the balance is learnt as a source."
        )
    with collective(space.comm):
        check_names("flux", flux, space.ports)
        for port, given in cast("Mapping[str, ArrayLike]", flux).items():
            if np.shape(given) != (count,):
                raise ValueError(
                    f"u has {count} components, so flux[{port!r}] needs a total for each, and not "
                    f"the shape {np.shape(given)}. For one total, give a scalar Function."
                )
    totals = component_totals(space, flux, count)
    values = values_of(form, u, None)
    source = np.zeros(count) if in_run else totals.reshape(-1, count).sum(0)
    return Sample(conditions, form.averages @ values, totals, None, {}, values, source)


def component_totals(space: FineSpace, flux: Flux, count: int) -> np.ndarray:
    """The ports' totals, with so many components side by side. Collective."""
    names = [f"{port}[{i}]" for port in space.ports for i in range(count)]
    with collective(space.comm):
        check_names("flux", given := by_component(flux, names), names)
        totals = np.array([fields.number(f"flux[{name!r}]", given[name]) for name in names])
    return fields.same_everywhere(space, "flux", totals)
