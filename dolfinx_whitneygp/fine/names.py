"""The names of a dataset's parameters and outputs, checked against each other and its ports."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np

from dolfinx_whitneygp.errors import MAX_OUTPUTS, MAX_PARAMETERS, check_names
from dolfinx_whitneygp.fine import fields
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.parallel import collective


def check_parameters(space: FineSpace, names: Collection[str]) -> None:
    """Raise ValueError unless a dataset on the space can have these parameters."""
    if len(names) > MAX_PARAMETERS:
        raise ValueError(f"There are {len(names)} parameters; keep to {MAX_PARAMETERS}.")
    for name in names:
        if not isinstance(name, str) or not name or name in space.ports:
            raise ValueError(
                f"A parameter cannot be called {name!r}: use a string that names no port."
            )


def check_outputs(space: FineSpace, names: Collection[str], declared: Collection[str]) -> None:
    """The same for outputs, beside those that the physics has ``declared``."""
    if len(names) > MAX_OUTPUTS:
        raise ValueError(f"There are {len(names)} outputs; keep to {MAX_OUTPUTS}.")
    for name in names:
        if not isinstance(name, str) or not name or name in [*space.ports, *declared]:
            raise ValueError(
                f"An output cannot be called {name!r}: use a string that names no port, and "
                "no output that the physics declares and so works out itself."
            )


def own_outputs(
    space: FineSpace,
    outputs: Mapping[str, float] | None,
    declared: Collection[str],
    earlier: Collection[str] | None,
) -> dict[str, float]:
    """The user's own numbers. ``earlier`` has all outputs of any solve before. Collective."""
    outputs = {} if outputs is None else outputs
    with collective(space.comm):
        check_names("outputs", outputs, outputs)
        check_outputs(space, outputs, declared)
        own = {name: fields.number(f"outputs[{name!r}]", value) for name, value in outputs.items()}
        if earlier is not None:
            check_names("outputs", own, [name for name in earlier if name not in declared])
    names = space.comm.bcast(list(own))
    with collective(space.comm):
        check_names("outputs", own, names)
    values = fields.same_everywhere(space, "outputs", np.array([own[name] for name in names]))
    return dict(zip(names, values.tolist()))
