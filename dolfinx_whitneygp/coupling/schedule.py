"""An assembly's inputs along a run."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_whitneygp.coupling.catalogue import Catalogue
from dolfinx_whitneygp.coupling.own_ports import PortEntry
from dolfinx_whitneygp.errors import check_names


class Schedule:
    """The inputs at each of ``count`` times. A step takes those at its end. Not collective."""

    def __init__(
        self,
        catalogue: Catalogue,
        count: int,
        parameters: Mapping[str, ArrayLike] | None,
        boundary: Mapping[str, PortEntry] | None,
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
            shape = np.shape(value)
            axes = len(shape) - np.ndim(columns[name])  # before a vector's components
            if axes == 1 and shape[0] in (count, count - 1) and shape[0] != catalogue.count:
                raise ValueError(
                    f"parameters[{name!r}] has no value for each part. If it changes in time "
                    "alone, give it the shape (times, 1)."
                )
            if axes > 1:
                table = _by_time(name, np.asarray(value), count)
                self._of_parameters[name] = table[:, 0] if table.shape[1] == 1 else table
        for name, entry in self._boundary.items():
            if not callable(entry) and np.shape(entry) not in ((), (ports[name].count,)):
                self._of_boundary[name] = _by_time(name, np.asarray(entry), count)

    def parameters(self, index: int) -> dict[str, ArrayLike]:
        """The parameters at one of the times."""
        return self._parameters | {name: own[index] for name, own in self._of_parameters.items()}

    def boundary(self, index: int) -> dict[str, PortEntry]:
        """The ports' entries at one of the times."""
        return self._boundary | {name: own[index] for name, own in self._of_boundary.items()}


def _by_time(name: str, table: np.ndarray, count: int) -> np.ndarray:
    """A row for each time. If the table has one for each step, the start takes the first."""
    if len(table) not in (count, count - 1):
        raise ValueError(
            f"{name!r} has the shape {table.shape}. If it changes, its first axis must be as long "
            f"as times ({count}) or as its steps ({count - 1})."
        )
    return table if len(table) == count else np.concatenate([table[:1], table])
