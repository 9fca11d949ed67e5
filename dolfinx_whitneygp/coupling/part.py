"""A trained model at its place: ``x in the world = rotation @ x on its mesh + offset``."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import dolfinx
import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from dolfinx_whitneygp.errors import by_component, check_names
from dolfinx_whitneygp.fine.fields import Given, number
from dolfinx_whitneygp.model.surrogate import Surrogate

_ORTHOGONAL = 1e-5  # what a matrix that was typed with six digits leaves
_LISTED = 8  # parts that a message names


class Part:
    """A model at its place, for an `Assembly` or a `CoupledProblem`.

    Its mesh is turned about the mesh's origin, and then moved.

    Args:
        model: A `Surrogate` from `fit`, `adapt` or `load`. Many parts may share one.
        offset: Where the origin of its mesh goes. By default it stays where it is.
        rotation: In 2D an angle in radians, counterclockwise. In 3D a rotation vector, or a
            SciPy ``Rotation``. In either, an orthogonal matrix, which may also mirror the part.
        parameters: Its own parameters, by name. Any that it lacks must come with each query. A
            vector is in the part's axes, and so turns with it. A Constant or a Function is read
            now, which for a Function is collective.
        source: Its uniform source density, if the model is from data alone.

    Raises:
        TypeError: If ``model`` is no `Surrogate`. A `Circuit` does not know where its ports are.
        ValueError: If ``offset`` or ``rotation`` does not suit the mesh's dimension, or the matrix
            is not orthogonal.
    """

    __slots__ = ("model", "offset", "parameters", "rotation", "source")

    def __init__(
        self,
        model: Surrogate,
        offset: ArrayLike | None = None,
        rotation: ArrayLike | Rotation | None = None,
        parameters: Given = None,
        *,
        source: float = 0.0,
    ) -> None:
        if not isinstance(model, Surrogate):
            raise TypeError(
                f"A Part needs a model from fit or load, not a {type(model).__name__}: the mesh "
                "tells where its ports are."
            )
        dim = model.space.centroids.shape[1]
        self.model = model
        self.offset = (0.0,) * dim if offset is None else _point(offset, dim)
        self.rotation = None if rotation is None else _matrix(rotation, dim)
        self.source = number("source", source)
        given = {} if parameters is None else parameters
        check_names("parameters", given, given)
        self.parameters = {
            name: value if type(value) is float else np.array(_held(value))
            for name, value in (model.trained.fields.reduced(given) or {}).items()
        }

    def __repr__(self) -> str:
        return f"<Part at {self.offset} with {self.parameters}>"


def _held(value: object) -> object:
    return value.value if isinstance(value, dolfinx.fem.Constant) else value


def _point(offset: ArrayLike, dim: int) -> tuple[float, ...]:
    try:
        point = tuple(map(float, np.ravel(offset).tolist()))
    except (TypeError, ValueError):
        point = ()
    if not dim <= len(point) <= 3 or any(point[dim:]) or not math.isfinite(sum(point)):
        raise ValueError(f"offset={offset!r} must be {dim} finite coordinates.")
    return point[:dim]


def _matrix(rotation: ArrayLike | Rotation, dim: int) -> np.ndarray:
    given = np.asarray(rotation.as_matrix() if isinstance(rotation, Rotation) else rotation)
    is_finite = given.dtype.kind in "fiu" and np.isfinite(given).all()
    if is_finite and (dim, given.shape) == (2, ()):
        cosine, sine = math.cos(given), math.sin(given)
        return np.array([[cosine, -sine], [sine, cosine]])
    if is_finite and (dim, given.shape) == (3, (3,)):
        return Rotation.from_rotvec(given).as_matrix()
    if is_finite and given.shape in ((dim, dim), (3, 3)):
        left, sizes, right = np.linalg.svd(given[:dim, :dim])
        if np.abs(sizes - 1).max() < _ORTHOGONAL:
            return left @ right
    other = {1: "", 2: "an angle in radians, or ", 3: "a rotation vector, or "}[dim]
    raise ValueError(
        f"rotation={rotation!r} must be {other}an orthogonal {dim} x {dim} matrix. A part cannot "
        "be stretched."
    )


def named(indices: Iterable[int] | np.ndarray) -> str:
    """Some parts in words, as ``"parts 1, 2 and 5"``."""
    ordered = np.sort(np.fromiter(indices, int)).tolist()
    if len(ordered) == 1:
        return f"part {ordered[0]}"
    if len(ordered) > _LISTED:
        return f"parts {', '.join(map(str, ordered[:_LISTED]))} and {len(ordered) - _LISTED} more"
    return f"parts {', '.join(map(str, ordered[:-1]))} and {ordered[-1]}"


class Places(NamedTuple):
    """Where some parts are.

    Attributes:
        indices: Each one's place in the user's list.
        models: The index of its model.
        offsets: ``(parts, gdim)``.
        rotations: ``(parts, gdim, gdim)``.
    """

    indices: np.ndarray
    models: np.ndarray
    offsets: np.ndarray
    rotations: np.ndarray

    @staticmethod
    def of(parts: Sequence[Part], models: Sequence[Surrogate]) -> Places:
        """The places of all parts, whose distinct models are ``models``."""
        numbers = {id(model): index for index, model in enumerate(models)}
        offsets = np.array([part.offset for part in parts])
        rotations = np.tile(np.eye(offsets.shape[1]), (len(parts), 1, 1))
        if turned := [i for i, part in enumerate(parts) if part.rotation is not None]:
            rotations[turned] = [parts[i].rotation for i in turned]
        of_parts = np.array([numbers[id(part.model)] for part in parts])
        return Places(np.arange(len(parts)), of_parts, offsets, rotations)

    @staticmethod
    def joined(pieces: Sequence[Places]) -> Places:
        """Several as one."""
        return Places(*map(np.concatenate, zip(*pieces)))

    def take(self, rows: np.ndarray | slice) -> Places:
        """Some of them."""
        return Places(*(array[rows] for array in self))

    def placed(self, points: np.ndarray) -> np.ndarray:
        """Rows of points of a model's mesh in the world, ``(parts, points, gdim)``."""
        return points @ self.rotations.swapaxes(1, 2) + self.offsets[:, None]


def inputs_of(parts: Sequence[Part], indices: np.ndarray, model: Surrogate) -> np.ndarray:
    """A row of inputs for each of some parts of one model. A parameter that it lacks is NaN."""
    inputs = model.compile().engine.inputs
    names = inputs.parameters
    x = np.zeros((len(indices), len(inputs.low)))
    rows = []
    for index in indices.tolist():
        given = parts[index].parameters
        try:
            if list(given) != names or not all(type(value) is float for value in given.values()):
                given = by_component(given, names, inputs.fields)
                check_names("its parameters", given, names, complete=False)
                given = {name: number(repr(name), value) for name, value in given.items()}
        except (TypeError, ValueError) as error:
            raise type(error)(f"In part {index}: {error}") from None
        rows.append([*(given.get(name, np.nan) for name in names), parts[index].source])
    x[:, [*range(len(names)), inputs.source]] = np.reshape(rows, (-1, len(names) + 1))
    return x
