"""An assembly's inputs along a run."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_whitneygp.coupling.catalogue import Catalogue
from dolfinx_whitneygp.coupling.own_ports import Value
from dolfinx_whitneygp.errors import check_names


class Schedule:
    """The inputs at each of so many times. A step takes those at its end. Not collective."""

    def __init__(
        self,
        catalogue: Catalogue,
        count: int,
        parameters: Mapping[str, ArrayLike] | None,
        boundary: Mapping[str, Value] | None,
    ) -> None:
        ports = catalogue.device.ports
        columns = {name: own for each in catalogue.parameters for name, own in each.items()}
        check_names("parameters", parameters or {}, columns, complete=False)
        check_names("boundary", boundary or {}, catalogue.device.entries())
        self._parameters = dict(parameters or {})
        self._boundary = dict(boundary or {})
        self._of_parameters = {}
        self._of_boundary = {}
        for name, value in self._parameters.items():
            is_series = np.shape(value)[:1] in ((count,), (count - 1,))
            if is_series and np.ndim(value) == 1 + np.ndim(columns[name]):
                if np.shape(value)[0] != catalogue.count:
                    raise ValueError(
                        f"parameters[{name!r}] has no value for each part. If it changes in time "
                        "alone, give it the shape (times, 1)."
                    )
            if np.ndim(value) > 1 + np.ndim(columns[name]):
                table = _by_time(name, np.asarray(value), count)
                self._of_parameters[name] = table[:, 0] if table.shape[1] == 1 else table
        for name, entry in self._boundary.items():
            if not callable(entry) and np.shape(entry) not in ((), (ports[name].count,)):
                self._of_boundary[name] = _by_time(name, np.asarray(entry), count)

    def parameters(self, index: int) -> dict[str, ArrayLike]:
        """At one of the times."""
        return self._parameters | {name: own[index] for name, own in self._of_parameters.items()}

    def boundary(self, index: int) -> dict[str, Value]:
        """Likewise."""
        return self._boundary | {name: own[index] for name, own in self._of_boundary.items()}


def _by_time(name: str, table: np.ndarray, count: int) -> np.ndarray:
    if len(table) not in (count, count - 1):
        raise ValueError(
            f"{name!r} has the shape {table.shape}. If it changes, its first axis must be as long "
            f"as times ({count}) or as its steps ({count - 1})."
        )
    return table if len(table) == count else np.concatenate([table[:1], table])
