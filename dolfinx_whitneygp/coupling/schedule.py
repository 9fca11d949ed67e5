"""An assembly's inputs along a run."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_whitneygp.circuit.answers.simulation import at_times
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
                table = at_times(count, name, np.asarray(value), 2 + np.ndim(columns[name]))
                self._of_parameters[name] = table[:, 0] if table.shape[1] == 1 else table
        for name, entry in self._boundary.items():
            if not callable(entry) and np.shape(entry) not in ((), (ports[name].count,)):
                self._of_boundary[name] = at_times(count, name, np.asarray(entry), most_axes=2)

    def parameters(self, index: int) -> dict[str, ArrayLike]:
        """The parameters at one of the times."""
        return self._parameters | {name: own[index] for name, own in self._of_parameters.items()}

    def boundary(self, index: int) -> dict[str, PortEntry]:
        """The ports' entries at one of the times."""
        return self._boundary | {name: own[index] for name, own in self._of_boundary.items()}
