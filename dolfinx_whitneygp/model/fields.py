"""A prediction with its fields on the mesh."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np

from dolfinx_whitneygp.circuit.answers.prediction import Prediction
from dolfinx_whitneygp.circuit.engine import Engine
from dolfinx_whitneygp.circuit.inputs.queries import Query, check_rows
from dolfinx_whitneygp.files.container import PathLike
from dolfinx_whitneygp.fine.complex import as_function
from dolfinx_whitneygp.fine.conditions import Conditions, read_conditions
from dolfinx_whitneygp.fine.fields import FieldLike, Given
from dolfinx_whitneygp.fine.nodes import placed
from dolfinx_whitneygp.fine.physics.inputs.space import NODES
from dolfinx_whitneygp.model.maps.field_map import FieldMap, Solved
from dolfinx_whitneygp.parallel import collective, on_root, total


class FieldPrediction(Prediction):
    """The result of `Surrogate.predict`: a circuit's prediction, with fields on the mesh.

    Each field is built on first use, which is collective: all ranks must ask for it.
    """

    def __init__(self, engine: Engine, fields: FieldMap, query: Query, given: Conditions) -> None:
        super().__init__(engine, query, (), fields.superposes)
        self._fields = fields
        self._space = fields.space
        self._solved = Solved(engine, given, query, self.answers)

    @cached_property
    def u(self) -> dolfinx.fem.Function:
        """The field's cell means, as a Function on ``space.Q``. Those of a system are a vector."""
        return self._fields.field(self.cell_values)

    @cached_property
    def solution(self) -> dolfinx.fem.Function | list[dolfinx.fem.Function]:
        """The solution on the unknown's own space, or a list if the unknown was one.

        Only a model with physics, or of a system, has it. Others raise ``ValueError``.
        """
        functions = self._functions()
        return functions[0] if len(functions) == 1 else functions

    @cached_property
    def u_std(self) -> dolfinx.fem.Function:
        """The calibrated standard deviation of ``u`` in each cell, as a Function like ``u``."""
        return self._fields.function(self.on_cells()[1], "u_std")

    def on_cells(self) -> tuple[np.ndarray, np.ndarray]:
        """The field and its standard deviation, as this rank's cell values.

        :meta private:
        """
        return self.cell_values, self._fields.deviation(self._solved, self.cell_values)

    @cached_property
    def flux_field(self) -> dolfinx.fem.Function:
        """A flux on ``space.V`` that balances the source in every cell and has the port totals.

        A system, a model without ports, and one of runs from data alone raise ``ValueError``.
        """
        if self._fields.components > 1:
            raise ValueError("A system has no flux_field. Evaluate its law on solution.")
        if not self._space.ports:
            raise ValueError("flux_field needs ports. Declare them in the physics' boundary.")
        with self._fields.unmoved():  # a facet's total is the same on the moved mesh
            return self._flux_field()

    def _flux_field(self) -> dolfinx.fem.Function:
        space = self._space
        start, sources = self._fields.flux(self._solved, self.cell_values)
        if self._fields.form is not None:  # what the quadrature or the process adds goes evenly
            missing = self.source - total(space.comm, sources.sum())
            sources = sources + missing * space.volumes / space.complex.volume
        flux = space.complex.laplacian.equilibrate(start, sources, np.array([*self.flux.values()]))
        return as_function(space.V, flux / space.complex.matrices.scale, "flux")

    def write(self, path: PathLike) -> None:
        """Write ``u``, ``u_std`` and ``flux_field`` for ParaView. Collective.

        The flux is left out if the model has none. Of a system, each field of the solution is
        written with its standard deviation.

        Args:
            path: The file. It ends in ``.pvd``, ``.bp`` or ``.xdmf``, which holds the values at
                the cells' midpoints.

        Raises:
            ValueError: If the path has another suffix.
        """
        with placed(self._space.mesh, self.nodes()):
            write_fields(self._space.comm, Path(path), self._written)

    def nodes(self) -> np.ndarray | None:
        """The coordinates of the mesh's nodes in this query, if they are an input.

        :meta private:
        """
        for name, modes in self._fields.varying.items():
            if modes.space.facts.kind == NODES:
                amounts = self._solved.x[0, self.engine.inputs.amounts[name]]
                return modes.space.nodes_at(modes.values(amounts))
        return None

    def _written(self) -> Iterator[dolfinx.fem.Function]:
        form = self._fields.form
        if form is None or not form.is_system:
            yield from (self.u, self.u_std)
            if self._fields.has_flux:
                yield self.flux_field
            return
        cells = len(self._space.volumes)
        functions = self._functions()
        fields = form.unknown.fields
        deviations = self.u_std.x.array.reshape(-1, len(form.balance.scalars))[:cells]
        for index, (field, columns) in enumerate(zip(fields, form.balance.groups(1))):
            part = field.part(functions)
            part.name = f"u{index}" if len(fields) > 1 else "u"
            V = dolfinx.fem.functionspace(self._space.mesh, ("DG", 0, field.shape))
            yield from (part, as_function(V, deviations[:, columns].ravel(), f"{part.name}_std"))

    def _functions(self) -> list[dolfinx.fem.Function]:
        dofs = self._fields.dofs(self._solved, self.cell_values)
        assert self._fields.form is not None
        return self._fields.form.unknown.functions(dofs)

    @cached_property
    def cell_values(self) -> np.ndarray:
        """The field, as this rank's cell values.

        :meta private:
        """
        return self._fields.values(self._solved)


def write_fields(
    comm: MPI.Intracomm, path: Path, functions: Callable[[], Iterable[dolfinx.fem.Function]]
) -> None:
    """Write some Functions on one mesh, which are built once the path is checked. Collective."""
    if path.suffix not in (".pvd", ".xdmf", ".bp"):
        raise ValueError(f"Cannot tell the format of {path}: end it in .pvd, .xdmf or .bp.")

    def check_folder() -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        (probe := path.with_name(f".{path.name}.tmp")).touch()
        probe.unlink()

    on_root(comm, check_folder)

    degree = 0 if path.suffix == ".xdmf" else 1  # XDMF takes no discontinuous linear Functions

    def discontinuous(function: dolfinx.fem.Function) -> dolfinx.fem.Function:
        element = "DG", degree, function.ufl_shape
        V = dolfinx.fem.functionspace(function.function_space.mesh, element)
        result = dolfinx.fem.Function(V, name=function.name)
        result.interpolate(function)
        return result

    fields = [discontinuous(function) for function in functions()]
    mesh = fields[0].function_space.mesh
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


def read_inputs(
    engine: Engine, fields: FieldMap, parameters: Given, boundary: Given, source: FieldLike | None
) -> Conditions:
    """The user's inputs, checked. Collective."""
    inputs = engine.inputs
    parameters = fields.reduced(parameters)
    boundary = fields.reduced(boundary)
    given = read_conditions(
        fields.space,
        inputs.parameters,
        parameters,
        boundary,
        source,
        ports=inputs.entry_names,
        varying=inputs.fields,
    )
    check_rows(inputs, given.numbers[None])
    return given


def predict_fields(engine: Engine, fields: FieldMap, given: Conditions) -> FieldPrediction:
    """The answer to checked inputs, without warnings. Collective."""
    query = fields.query(engine, given)
    with collective(fields.space.comm):
        return FieldPrediction(engine, fields, query, given)
