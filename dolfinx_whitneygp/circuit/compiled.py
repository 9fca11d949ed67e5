"""The compiled surrogate. It needs NumPy and safetensors only."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from dolfinx_whitneygp.circuit import capacity, marching  # noqa: F401  (they bind records)
from dolfinx_whitneygp.circuit.answer import announce
from dolfinx_whitneygp.circuit.bands import Bands
from dolfinx_whitneygp.circuit.equations import Equations
from dolfinx_whitneygp.circuit.inputs import SINK
from dolfinx_whitneygp.circuit.prediction import Prediction, Single
from dolfinx_whitneygp.circuit.queries import read_query
from dolfinx_whitneygp.circuit.simulation import Simulation, read_run, read_start
from dolfinx_whitneygp.files import container
from dolfinx_whitneygp.gp.calibration import Calibration


class Circuit:
    """Port fluxes and bands without the mesh. From `Surrogate.compile` or `Circuit.load`.

    No call is collective.

    Attributes:
        parameters: The parameters' names.
        ports: The kind of each port, by name.
        outputs: The outputs' names.
    """

    def __init__(self, equations: Equations, calibration: Calibration) -> None:
        self.bands = Bands(equations, calibration)
        inputs = self.bands.inputs
        self.parameters, self.ports = (
            list(inputs.parameters),
            {k: kind for k, kind in inputs.ports.items() if k != SINK},
        )
        self.outputs = list(self.bands.outputs)

    def __repr__(self) -> str:
        return f"<Circuit of ports {self.ports} and parameters {self.parameters}>"

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The least and greatest training value of each input."""
        inputs = self.bands.inputs
        return {k: (float(a), float(b)) for k, a, b in zip(inputs.names, inputs.low, inputs.high)}

    def predict(
        self,
        *,
        parameters: Mapping[str, Any] | None = None,
        boundary: Mapping[str, Any] | None = None,
        source: Any = None,
    ) -> Prediction:
        """Solve the circuit. Each input is a number or an array, and arrays broadcast.

        A source or a value that varies in space comes from `Surrogate.reduce`.

        Raises:
            ConvergenceError: If the circuit has no solution that Newton's method finds.

        Warns:
            ExtrapolationWarning: If a query is outside what was trained.
        """
        row = self.bands.shortcut.row(parameters, boundary, source)
        if found := self.bands.shortcut(row):
            return Single(self.bands, row, *found)
        query, shape = read_query(self.bands.equations.wiring, parameters, boundary, source)
        return announce(Prediction(self.bands, query, shape))

    def simulate(
        self,
        times: Any,
        *,
        initial: Any = "steady",
        parameters: Mapping[str, Any] | None = None,
        boundary: Mapping[str, Any] | None = None,
        source: Any = None,
    ) -> Simulation:
        """Step from ``times[0]`` through the other times.

        Each input is a number, or an array with an entry for each time or for each step. A step
        takes the entry at its end.

        Args:
            times: Any increasing times.
            initial: A number, ``"steady"`` for the steady state of the first inputs, or an earlier
                result to go on from.
            parameters: The parameters.
            boundary: The ports' entries.
            source: The source's mean density.

        Raises:
            ConvergenceError: If a step has no solution that Newton's method finds.

        Warns:
            ExtrapolationWarning: If the run leaves what was trained.
        """
        times, x = read_run(self.bands, times, parameters, boundary, source)
        return announce(
            Simulation(self.bands, times, x[1:], read_start(self.bands, initial, x[:1]))
        )

    def save(self, path: container.PathLike) -> None:
        """Write the circuit, atomically."""
        container.write(path, "circuit", {"circuit": stored(self)})

    def export(self, path: container.PathLike) -> None:
        """Write the circuit for another simulator, atomically. The suffix chooses the format.

        ``.c`` is C99, with a header beside it; ``.cir`` a SPICE subcircuit; and ``.fmu`` an FMI 2.0
        co-simulation unit, which has a binary if there is a C compiler.

        Raises:
            ValueError: If the suffix is none of these, or the format cannot carry the model.
        """
        from dolfinx_whitneygp.circuit.export.writer import export

        export(self.bands, path)

    @classmethod
    def load(cls, path: container.PathLike) -> Circuit:
        """Read a circuit file, or the circuit of a model file."""
        return read_circuit(container.Reader(path, ["circuit", "model"]))


def stored(circuit: Circuit) -> list[Any]:
    """The circuit's branch of a file."""
    return [circuit.bands.equations, circuit.bands.calibration]


def read_circuit(file: container.Reader) -> Circuit:
    """The circuit of an open file."""
    with file.parsing():
        return Circuit(*file.tree("circuit"))
