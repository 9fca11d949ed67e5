"""The compiled surrogate, `Circuit`. It needs only NumPy and safetensors."""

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
    """A trained model without its mesh: the fluxes, the outputs and their bands.

    Get one from `Surrogate.compile` or `Circuit.load`; the constructor is not public. A circuit
    gives the same fluxes and bands as its surrogate, but no fields. It needs neither DOLFINx nor
    MPI, and none of its calls is collective.

    Attributes:
        parameters: The names of the parameters. One that is a vector or a Function is listed by
            its entries, as ``k[0]``, ``k[1]`` and so on.
        ports: The kind of each port, by name: ``"value"``, ``"flux"`` or ``"outflow"``.
        outputs: The names of the outputs.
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
        """The least and the greatest training value of each input, by name.

        The inputs are the parameters, the ports' entries and the source. For a periodic parameter
        the two numbers are the ends of the arc that training covered.
        """
        inputs = self.engine.inputs
        return {k: (float(a), float(b)) for k, a, b in zip(inputs.names, inputs.low, inputs.high)}

    def predict(
        self,
        *,
        parameters: Named = None,
        boundary: Named = None,
        source: Entry | None = None,
    ) -> Prediction:
        """Answer one steady query, or a batch of them.

        Each input is a number or an array, and the arrays broadcast against each other. An input
        that is a vector has its components on the last axis. For an input that is a Function, and
        for a source or a port's value that varies in space, pass what `Surrogate.reduce` returns.

        Args:
            parameters: The value of each parameter, by name.
            boundary: The entry of each port that has one, by name: the value of a ``"value"``
                port, or the outward total of a ``"flux"`` port.
            source: The source's mean density. Without it there is no source, whatever the training
                samples had. A model of a system, or with its sources in its form, takes none.

        Returns:
            The fluxes and the outputs with their bands, in the shape that the inputs broadcast to.

        Raises:
            TypeError: If an input is not a real number or an array of them.
            ValueError: If a name is unknown or missing, a value is not finite, the arrays do not
                broadcast, or the model is one in time that knows no steady state.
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
        """Run the model in time, from ``times[0]`` through the other times.

        This is `Surrogate.simulate` without fields or ``history``. Each input is a number, or an
        array with an entry for each time or for each step. A step takes the entry at its end.

        Args:
            times: Two or more increasing times: the start, and then the end of each step.
            initial: Where the run starts: ``"steady"`` for the steady state of the first inputs, a
                number for a uniform field, or an earlier result of this model to go on from. A
                system also takes one number for each component.
            parameters: The value of each parameter, by name.
            boundary: The entry of each port that has one, by name.
            source: The source's mean density. Without it there is no source.

        Returns:
            The fluxes and the outputs with their bands, with an entry for each of ``times[1:]``.

        Raises:
            TypeError: If an input or ``initial`` is of another type.
            ValueError: If the model is steady, the times do not increase, an input is missing or
                has the wrong length, or the model's scheme cannot take this start or these steps.
            ConvergenceError: If the start or a step has no solution that Newton's method finds.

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
        """Linearise one step in time about the steady state of some inputs.

        The result is the model ``x+ = A x + B u``, ``y = C x + D u``. Here ``u`` has a step's
        inputs and ``y`` its fluxes and outputs, each less their steady values. It is exact for a
        linear circuit, as long as the parameters that multiply the field stay as they are.

        Args:
            step: The length of a step.
            parameters: The value of each parameter at the steady state, by name.
            boundary: The entry of each port there, by name.
            source: The source's mean density there. Without it there is no source.

        Returns:
            The tuple ``(A, B, C, D, dt)``, which also names its inputs and outputs.

        Raises:
            ValueError: If the model is not one in time or knows no steady state, ``step`` is not
                a positive number, or the inputs are those of more than one steady state.
            ConvergenceError: If the steady state is not found.

        Warns:
            ExtrapolationWarning: If the steady state is outside what was trained.
        """
        query, _ = read_query(self.engine.inputs, parameters, boundary, source)
        return announce(linearized(self.engine, step, query))

    def save(self, path: container.PathLike) -> None:
        """Write the circuit to one file, atomically. `Circuit.load` reads it.

        Args:
            path: The file. One that exists is replaced.
        """
        container.write(path, "circuit", {"circuit": stored(self)})

    def export(self, path: container.PathLike, *, platforms: Iterable[str] | None = None) -> None:
        """Write the circuit for another simulator, atomically. The suffix chooses the format.

        Args:
            path: The file. ``.c`` gives C99, with a header beside it. ``.cir`` gives a SPICE
                subcircuit. ``.fmu`` gives an FMI 2.0 co-simulation unit, which has a binary for
                this machine if there is a C compiler.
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
        """Read a circuit from a file.

        Args:
            path: A file that `Circuit.save` or `Surrogate.save` wrote.

        Returns:
            The circuit.

        Raises:
            FileFormatError: If the file is damaged, of another kind, or from a newer release.
        """
        return read_circuit(container.Reader(path, ["circuit", "model"]))


def stored(circuit: Circuit) -> list[Equations | ErrorModel]:
    """The circuit's branch of a file."""
    return [circuit.engine.equations, circuit.engine.errors]


def read_circuit(file: container.Reader) -> Circuit:
    """The circuit of an open file."""
    with file.parsing():
        return Circuit(*migrations.upgraded(*file.tree("circuit")))
