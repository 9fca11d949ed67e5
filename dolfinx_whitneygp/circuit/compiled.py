"""The compiled surrogate. It needs NumPy and safetensors only."""

from __future__ import annotations

from collections.abc import Iterable

from numpy.typing import ArrayLike

from dolfinx_whitneygp.circuit import migrations
from dolfinx_whitneygp.circuit.answers.answer import announce
from dolfinx_whitneygp.circuit.answers.prediction import Prediction
from dolfinx_whitneygp.circuit.answers.simulation import Simulation, read_run, read_start
from dolfinx_whitneygp.circuit.answers.state_space import StateSpace, linearized
from dolfinx_whitneygp.circuit.bands import residual  # noqa: F401  (binds its record)
from dolfinx_whitneygp.circuit.bands.model import ErrorModel
from dolfinx_whitneygp.circuit.engine import Engine
from dolfinx_whitneygp.circuit.equations import Equations
from dolfinx_whitneygp.circuit.inputs.queries import Entry, Named, read_query
from dolfinx_whitneygp.circuit.terms import tensors  # noqa: F401  (binds its record)
from dolfinx_whitneygp.files import container


class Circuit:
    """Port fluxes and bands without the mesh. From `Surrogate.compile` or `Circuit.load`.

    No call is collective.

    Attributes:
        parameters: The parameters' names.
        ports: The kind of each port, by name.
        outputs: The outputs' names.
    """

    def __init__(self, equations: Equations, errors: ErrorModel) -> None:
        self.engine = Engine(equations, errors)
        inputs = equations.inputs
        self.parameters = list(inputs.parameters)
        self.ports = {name: kind for name, kind in inputs.ports.items() if name}
        self.outputs = list(self.engine.outputs)

    def __repr__(self) -> str:
        return f"<Circuit of ports {self.ports} and parameters {self.parameters}>"

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The least and greatest training value of each input."""
        inputs = self.engine.inputs
        return {k: (float(a), float(b)) for k, a, b in zip(inputs.names, inputs.low, inputs.high)}

    def predict(
        self,
        *,
        parameters: Named = None,
        boundary: Named = None,
        source: Entry | None = None,
    ) -> Prediction:
        """Solve the circuit. Each input is a number or an array, and arrays broadcast.

        A source or a value that varies in space comes from `Surrogate.reduce`.

        Raises:
            ConvergenceError: If the circuit has no solution that Newton's method finds.

        Warns:
            ExtrapolationWarning: If a query is outside what was trained.
        """
        query, shape = read_query(self.engine.inputs, parameters, boundary, source)
        return announce(Prediction(self.engine, query, shape))

    def simulate(
        self,
        times: ArrayLike,
        *,
        initial: ArrayLike | Simulation = "steady",
        parameters: Named = None,
        boundary: Named = None,
        source: Entry | None = None,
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
        times, x = read_run(self.engine, times, parameters, boundary, source)
        start = read_start(self.engine, initial, x[:1])
        return announce(Simulation(self.engine, times, x[1:], start))

    def linearize(
        self,
        step: float,
        *,
        parameters: Named = None,
        boundary: Named = None,
        source: Entry | None = None,
    ) -> StateSpace:
        """The model ``x+ = A x + B u``, ``y = C x + D u`` of steps near a steady state.

        u is a step's inputs and y is its results, each less those of the steady state. For a linear
        circuit it is exact.

        Args:
            step: The length of a step.
            parameters: The parameters at the steady state.
            boundary: The ports' entries there.
            source: The source's mean density there.

        Raises:
            ValueError: If the model is not one in time, or knows no steady state.

        Warns:
            ExtrapolationWarning: If the steady state is outside what was trained.
        """
        query, _ = read_query(self.engine.inputs, parameters, boundary, source)
        return announce(linearized(self.engine, step, query))

    def save(self, path: container.PathLike) -> None:
        """Write the circuit, atomically."""
        container.write(path, "circuit", {"circuit": stored(self)})

    def export(self, path: container.PathLike, *, platforms: Iterable[str] | None = None) -> None:
        """Write the circuit for another simulator, atomically. The suffix chooses the format.

        ``.c`` is C99, with a header beside it; ``.cir`` a SPICE subcircuit; and ``.fmu`` an FMI 2.0
        co-simulation unit, which has a binary for this machine if there is a C compiler.

        Args:
            path: The file.
            platforms: For an FMU, build these binaries instead: any of ``"linux64"``, ``"win64"``,
                ``"darwin64"``, ``"aarch64-linux"`` and ``"aarch64-darwin"``.

        Raises:
            ImportError: If ``platforms`` is given and the ziglang package is missing.
            ValueError: If the suffix is none of these, or the format cannot carry the model.
        """
        from dolfinx_whitneygp.circuit.export.writer import export

        export(self.engine, path, platforms)

    @classmethod
    def load(cls, path: container.PathLike) -> Circuit:
        """Read a circuit file, or the circuit of a model file."""
        return read_circuit(container.Reader(path, ["circuit", "model"]))


def stored(circuit: Circuit) -> list[Equations | ErrorModel]:
    """The circuit's branch of a file."""
    return [circuit.engine.equations, circuit.engine.errors]


def read_circuit(file: container.Reader) -> Circuit:
    """The circuit of an open file."""
    with file.parsing():
        return Circuit(*migrations.upgraded(*file.tree("circuit")))
