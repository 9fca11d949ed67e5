"""A prediction with its fields on the mesh."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np

from dolfinx_whitneygp.circuit.equations import factor
from dolfinx_whitneygp.circuit.inputs import Query
from dolfinx_whitneygp.circuit.prediction import Prediction
from dolfinx_whitneygp.files.container import PathLike
from dolfinx_whitneygp.fine.complex import as_function
from dolfinx_whitneygp.fine.conditions import SOURCE, Conditions
from dolfinx_whitneygp.model.reduction import Reduction
from dolfinx_whitneygp.parallel import collective, on_root, total


class FieldPrediction(Prediction):
    """A `Prediction` with fields. Each is built on first use, which is collective."""

    def __init__(self, model: Reduction, query: Query, given: Conditions) -> None:
        self._model, self._given, self._space = model, given, model.space
        super().__init__(
            model.circuit.bands, query, (), model.basis is None or model.basis.superposes
        )
        self._point = self.bands.inputs.points(query.x)

    @cached_property
    def u(self) -> Any:
        """The field, a Function on ``space.Q``."""
        return self._model.on_cells(self._values, "u")

    @cached_property
    def solution(self) -> Any:
        """With physics: the solution on the form's own space, or a list of them for blocks."""
        if self._model.solutions is None:
            raise ValueError("solution needs a model trained with physics. The field is u.")
        functions = self._model.solutions.form.unknown.functions(self._dofs)
        return functions[0] if len(functions) == 1 else functions

    @cached_property
    def u_std(self) -> Any:
        """The field's standard deviation in each cell, a Function on ``space.Q``."""
        return self._model.on_cells(self.on_cells()[1], "u_std")

    def on_cells(self) -> tuple[np.ndarray, np.ndarray]:
        """The field and its standard deviation, as this rank's cell values."""
        inputs, equations = self.bands.inputs, self.bands.equations
        model, excess = self._model, inputs.excess(self._query.x)
        unit: Any = equations.unit
        if model.basis is not None:
            values = model.basis.deviation(self._point, excess)
        elif model.solutions is None:  # a model of runs, from data alone
            assert model.time_basis and self._solution
            size = equations.state_deviation(self._solution) * self.estimate.factor[0, 0]
            values, unit = size[0] * model.time_basis.profile, model.spans(self._values)
        else:
            assert model.solutions and model.solutions.parts.calibration and self._solution
            calibration = model.solutions.parts.calibration
            size = equations.state_deviation(self._solution) * calibration(
                self._point.coordinates, excess
            )
            values = np.maximum(size, calibration.least(excess))[0] * model.solutions.profile
            unit = model.spans(self._values)
        # What training never varied is as uncertain in the field as in the fluxes.
        untrained = self.estimate.untrained[0] / equations.wiring.size * unit
        return self._values, np.hypot(values, untrained)

    @cached_property
    def flux_field(self) -> Any:
        """A flux on ``space.V`` that balances the source in every cell and has the port totals."""
        space, model = self._space, self._model
        if self.bands.equations.wiring.scalars > 1:
            raise ValueError("A system has no flux_field. Evaluate its law on solution.")
        if model.basis is None and model.solutions is None:
            raise ValueError("A model of runs from data alone has no flux_field. Use flux.")
        s = factor(self.bands.equations.logarithm, self._point)[0, 0]
        sources = (self._given.numbers[-1] + self._given.profiles.get(SOURCE, 0.0)) * space.volumes
        form = model.solutions.form if model.solutions else None
        if form is not None and form.terms:
            start, sources = form.fluxes(self._dofs, self._query.x[0])
        elif (regression := model.results.flux_regression) is not None:
            start = s * regression.mean(self._point)[0] @ model.flux_modes
        else:
            start = (
                s
                * model.results.info["diffusion"]
                * space.complex.laplacian.flux(self._values, self._traces())
            )
        if form is not None:  # what the quadrature or the process adds is spread evenly
            missing = self.source - total(space.comm, sources.sum())
            sources = sources + missing * space.volumes / space.complex.volume
        flux = space.complex.laplacian.equilibrate(start, sources, np.array([*self.flux.values()]))
        return as_function(space.V, flux / space.complex.matrices.scale, "flux")

    def write(self, path: PathLike) -> None:
        """Write ``u``, ``u_std`` and ``flux_field`` for ParaView. Collective.

        Of a system, each field of the solution is written with its standard deviation.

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

        fields = [copy(f, int(path.suffix != ".xdmf")) for f in self._written()]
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

    def _written(self) -> Iterator[Any]:
        solutions = self._model.solutions
        if solutions is None or not solutions.form.is_system:
            yield from (self.u, self.u_std)
            yield from [self.flux_field] if solutions or self._model.basis else []
            return
        form, cells = solutions.form, len(self._space.volumes)
        functions, fields = form.unknown.functions(self._dofs), form.unknown.fields
        deviations = self.u_std.x.array.reshape(-1, len(form.balance.scalars))[:cells]
        for index, (field, columns) in enumerate(zip(fields, form.balance.groups(1))):
            part = field.part(functions)
            part.name = f"u{index}" if len(fields) > 1 else "u"
            V = dolfinx.fem.functionspace(self._space.mesh, ("DG", 0, field.shape))
            yield from (part, as_function(V, deviations[:, columns].ravel(), f"{part.name}_std"))

    @cached_property
    def _dofs(self) -> np.ndarray:
        solutions = self._model.solutions
        assert solutions is not None
        if self._model.basis is None:
            return solutions.solved(self.estimate.state[0], self._query.x)
        return solutions.regressed(self._point, self._query.x, self._values)

    @cached_property
    def _values(self) -> np.ndarray:
        if self._model.solutions is None and self._model.time_basis is not None:
            return self.estimate.state[0] @ self._model.time_basis.vectors
        if self._model.basis is None:
            assert self._model.solutions is not None
            return self._model.solutions.form.averages @ self._dofs
        level = self.bands.inputs.level(self._query.x)[0]
        return level + self.estimate.state[0] @ self._model.basis(self._point)

    def _traces(self) -> np.ndarray:
        """Each port's Dirichlet value or, where it has none, the mean of the cells beside it."""
        space, names = self._space, self.bands.inputs.names
        weighted = space.complex.matrices.left(self._values) * space.complex.matrices.areas
        traces = (
            total(space.comm, [weighted[dofs].sum() for dofs in space.complex.port_dofs])
            / space.complex.areas
        )
        for i, (name, port) in enumerate(space.ports.items()):
            if port.kind == "value" and not port.resistance:
                traces[i] = self._given.numbers[names.index(name)]
        return traces


def predict_fields(model: Reduction, given: Conditions) -> FieldPrediction:
    """The answer to checked inputs, without warnings. Collective."""
    query = model.query(given)
    with collective(model.space.comm):
        return FieldPrediction(model, query, given)
