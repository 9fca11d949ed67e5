"""A prediction with its fields on the mesh."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dolfinx
import numpy as np

from dolfinx_whitneygp.container import PathLike
from dolfinx_whitneygp.fine.conditions import SOURCE, Conditions
from dolfinx_whitneygp.parallel import on_root, total
from dolfinx_whitneygp.prediction import Prediction
from dolfinx_whitneygp.recovery.inputs import Query
from dolfinx_whitneygp.recovery.solve import factor

if TYPE_CHECKING:
    from dolfinx_whitneygp.surrogate import Surrogate


class FieldPrediction(Prediction):
    """A `Prediction` with fields. Each is built on first use, which is collective."""

    def __init__(self, model: Surrogate, query: Query, given: Conditions) -> None:
        self._model, self._given, self._space = model, given, model.space
        super().__init__(model._circuit, query, ())
        self._point = model._circuit._inputs.points(query.x)

    @cached_property
    def u(self) -> Any:
        """The field, a Function on ``space.Q``."""
        return self._space._function(self._space.Q, self._values, "u")

    @cached_property
    def u_std(self) -> Any:
        """The field's standard deviation in each cell, a Function on ``space.Q``."""
        circuit = self._circuit
        values = self._model._basis.deviation(self._point, circuit._inputs.excess(self._query.x))
        # What training never varied is as uncertain in the field as in the fluxes.
        guess = self._guess[0] / circuit._equations.wiring.size * circuit._equations.unit
        return self._space._function(self._space.Q, np.hypot(values, guess), "u_std")

    @cached_property
    def flux_field(self) -> Any:
        """A flux on ``space.V`` that balances the source in every cell and has the port totals."""
        space, model = self._space, self._model
        s = factor(self._circuit._equations.logarithm, self._point)[0, 0]
        if (regression := model._extras.flux_regression) is not None:
            start = s * regression.mean(self._point)[0] @ model._flux_modes
        else:
            start = (
                s * model.info["diffusion"] * space._laplacian.flux(self._values, self._traces())
            )
        density = self._given.numbers[-1] + self._given.profiles.get(SOURCE, 0.0)
        flux = space._laplacian.equilibrate(start, density * space.volumes, self._flux[0])
        return space._function(space.V, flux / space._matrices.scale, "flux")

    def write(self, path: PathLike) -> None:
        """Write ``u``, ``u_std`` and ``flux_field`` for ParaView. Collective.

        Args:
            path: Ends in ``.pvd``, ``.xdmf`` (the flux at cell midpoints) or ``.bp``.
        """
        mesh, path = self._space.mesh, Path(path)
        if path.suffix not in (".pvd", ".xdmf", ".bp"):
            raise ValueError(f"Cannot tell the format of {path}: end it in .pvd, .xdmf or .bp.")

        def check_folder() -> None:
            path.parent.mkdir(parents=True, exist_ok=True)
            (probe := path.with_name(f".{path.name}.tmp")).touch()
            probe.unlink()

        on_root(mesh.comm, check_folder)

        def copy(function: Any, degree: int) -> Any:
            element = ("DG", degree, function.ufl_shape)
            result = dolfinx.fem.Function(
                dolfinx.fem.functionspace(mesh, element), name=function.name
            )
            result.interpolate(function)
            return result

        fields = [
            copy(f, int(path.suffix != ".xdmf")) for f in (self.u, self.u_std, self.flux_field)
        ]
        if path.suffix == ".xdmf":
            with dolfinx.io.XDMFFile(mesh.comm, path, "w") as file:
                file.write_mesh(mesh)
                for field in fields:
                    file.write_function(field)
        elif path.suffix == ".pvd":
            with dolfinx.io.VTKFile(mesh.comm, path, "w") as file:
                file.write_function(fields)
        else:
            with dolfinx.io.VTXWriter(mesh.comm, path, fields) as file:
                file.write(0.0)

    @cached_property
    def _values(self) -> np.ndarray:
        level = self._circuit._inputs.level(self._query.x)[0]
        return level + self._state[0] @ self._model._basis(self._point)

    def _is_linear(self) -> bool:
        return super()._is_linear() and self._model._basis.linear

    def _traces(self) -> np.ndarray:
        """Each port's Dirichlet value or, where it has none, the mean of the cells beside it."""
        space, names = self._space, self._circuit._inputs.names
        weighted = space._matrices.left(self._values) * space._matrices.areas
        traces = (
            total(space.comm, [weighted[dofs].sum() for dofs in space._port_dofs]) / space._areas
        )
        for i, (name, port) in enumerate(space.ports.items()):
            if port.kind == "value" and not port.resistance:
                traces[i] = self._given.numbers[names.index(name)]
        return traces
