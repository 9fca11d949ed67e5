"""The compiled surrogate. It needs NumPy and safetensors only."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_whitneygp import container
from dolfinx_whitneygp.errors import ExtrapolationWarning, check_names
from dolfinx_whitneygp.prediction import Prediction
from dolfinx_whitneygp.recovery.calibration import Calibration
from dolfinx_whitneygp.recovery.diffusion import Diffusion
from dolfinx_whitneygp.recovery.inputs import Inputs, Query
from dolfinx_whitneygp.recovery.kernels import EdgeKernel, Kernel
from dolfinx_whitneygp.recovery.laws import BoundaryLaw, EdgeInputs, EdgeLaw
from dolfinx_whitneygp.recovery.posterior import Posterior, Regression
from dolfinx_whitneygp.recovery.solve import Equations
from dolfinx_whitneygp.recovery.wiring import Wiring

#: The dataclasses of a stored circuit. Their names and fields are part of the file format.
STORED = (
    *(Equations, Wiring, Inputs, Diffusion, Calibration, BoundaryLaw, EdgeLaw, EdgeInputs),
    *(Regression, Posterior, Kernel, EdgeKernel),
)
_MARGIN = 0.05  # of a range's width: a design's samples stop short of the ends of its range


@dataclass(frozen=True)
class Profile:
    """A source or a Dirichlet value that varies in space, as `Surrogate.reduce` returns it."""

    _site: str
    _mean: float
    _rest: Query


class Circuit:
    """Port fluxes and bands without the mesh. From `Surrogate.compile` or `Circuit.load`.

    No call is collective.

    Attributes:
        parameters: The parameters' names.
        ports: The kind of each port, by name.
    """

    def __init__(self, equations: Equations, calibration: Calibration) -> None:
        self._equations, self._calibration = equations, calibration
        inputs = self._inputs = equations.wiring.inputs
        self.parameters, self.ports = list(inputs.parameters), dict(inputs.ports)
        law, terminals = equations.law, len(equations.wiring.diffusion.mean)
        linear = isinstance(law, BoundaryLaw) and all(
            part.kernel.structure == "linear" for part in law.regressions
        )
        if linear and equations.logarithm is not None:
            linear = equations.logarithm.kernel.structure == "linear"

        fixed = np.ones(len(inputs.low), dtype=bool)
        fixed[inputs.varying] = False
        is_parameter = np.arange(len(fixed)) < len(self.parameters)
        self._frozen = np.flatnonzero(fixed & is_parameter)
        # How far outside a query may be without a warning. The minor modes of profiles scatter.
        self._margins = np.where(np.arange(len(fixed)) < len(inputs.names), _MARGIN, 0.5)
        # What is linear in the drives holds at any value of those that varied.
        self._linear_margins = np.where(fixed | is_parameter, self._margins, np.inf)
        self._is_linear = linear

        self._positive = np.flatnonzero(inputs.logarithmic).tolist()
        self._padding = [0.0] * (len(inputs.low) - len(inputs.names))

        if isinstance(law, BoundaryLaw):
            work = len(law.regressions[0].features) * (len(inputs.sources) + 1) + terminals**2
        else:
            work = law.training.shape[0] * law.kernel.edges * max(terminals, law.kernel.edges)
        self._rows_at_once = max(1, 2**17 // work)

    def __repr__(self) -> str:
        return f"<Circuit of ports {self.ports} and parameters {self.parameters}>"

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The least and greatest training value of each input."""
        inputs = self._inputs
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
        return announce(Prediction(self, *self._query(parameters, boundary, source)))

    def save(self, path: container.PathLike) -> None:
        """Write the circuit, atomically."""
        container.write(path, "circuit", {"circuit": [self._equations, self._calibration]})

    @classmethod
    def load(cls, path: container.PathLike) -> Circuit:
        """Read a circuit file, or the circuit of a model file."""
        return cls._read(container.Reader(path, ["circuit", "model"]))

    @classmethod
    def _read(cls, file: container.Reader) -> Circuit:
        with file.parsing():
            return cls(*file.tree(STORED, "circuit"))

    def _query(self, parameters: Any, boundary: Any, source: Any) -> tuple[Query, tuple[int, ...]]:
        """Checked rows of inputs, and the shape that the user's arrays broadcast to."""
        inputs, wiring = self._inputs, self._equations.wiring
        parameters = {} if parameters is None else parameters
        boundary = {} if boundary is None else boundary
        check_names("parameters", parameters, inputs.parameters)
        check_names("boundary", boundary, inputs.driven)
        given = [parameters[name] for name in inputs.parameters]
        given += [*(boundary[name] for name in inputs.driven), 0.0 if source is None else source]
        if all(isinstance(value, float | int) for value in given):  # the quick, common case
            x, shape, profiles = np.array([given + self._padding], dtype=float), (), []
        else:
            x, shape = self._broadcast(given)
            profiles = [value._rest for value in given if isinstance(value, Profile)]
        self._check(x)
        rest = np.zeros((len(x), wiring.partitions)), np.zeros((len(x), len(wiring.diffusion.mean)))
        query = Query(x, *rest, np.zeros(len(x)))
        for profile in profiles:
            query = Query(*(whole + part for whole, part in zip(query, profile)))
        return query, shape

    def _broadcast(self, given: list[Any]) -> tuple[np.ndarray, Any]:
        inputs = self._inputs
        sites = [*[None] * len(inputs.parameters), *inputs.driven, ""]
        columns = [_column(*entry) for entry in zip(inputs.names, sites, given)]
        try:
            shape = np.broadcast_shapes(*(column.shape for column in columns))
        except ValueError:
            shapes = {name: column.shape for name, column in zip(inputs.names, columns)}
            raise ValueError(f"The inputs' shapes {shapes} do not broadcast together.") from None
        if 0 in shape:
            raise ValueError("The query is empty: give at least one value for each input.")
        x = np.zeros((*shape, len(inputs.low)))
        for index, column in enumerate(columns):
            x[..., index] = column
        return x.reshape(-1, len(inputs.low)), shape

    def _check(self, x: np.ndarray) -> None:
        inputs = self._inputs
        if np.count_nonzero(np.isfinite(x)) < x.size:
            name = inputs.names[int(np.argmin(np.isfinite(x).all(0)))]
            raise ValueError(f"{name!r} is NaN or infinite. Give finite numbers.")
        if bad := [inputs.names[i] for i in self._positive if x[:, i].min() <= 0]:
            raise ValueError(
                f"{bad[0]!r} must be positive: it was in training, "
                "over decades, and the model takes its logarithm."
            )


def announce(prediction: Any) -> Any:
    """Pass a prediction on, with a warning for each way in which it is outside training."""
    for reason in prediction.warnings:
        warnings.warn(reason, ExtrapolationWarning, stacklevel=3)
    return prediction


def _column(name: str, site: str | None, value: Any) -> np.ndarray:
    if isinstance(value, Profile):
        if value._site != site:
            raise ValueError(f"The profile given for {name!r} was reduced for another input.")
        value = value._mean
    column = None if callable(value) else np.asarray(value)
    if column is None or column.dtype.kind not in "fiub":
        raise TypeError(
            f"{name!r} must be a real number or an array of them, not {type(value).__name__}. "
            "For a Constant, pass float(constant); for a Function, model.reduce(function)."
        )
    return column
