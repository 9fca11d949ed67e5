"""Adaptive sampling: solve next where the band is widest."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, TypeAlias, cast

import dolfinx
import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from dolfinx_whitneygp.circuit.answers.prediction import Prediction
from dolfinx_whitneygp.circuit.inputs.queries import read_query
from dolfinx_whitneygp.errors import (
    MAX_SAMPLES,
    ImbalanceWarning,
    check_count,
    check_names,
    grouped,
)
from dolfinx_whitneygp.files.container import PathLike
from dolfinx_whitneygp.fine.dataset import Dataset
from dolfinx_whitneygp.fine.fields import FieldLike, is_number, number
from dolfinx_whitneygp.fine.physics.ports.draws import PortDraws
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.fitting import fit
from dolfinx_whitneygp.model.fields import predict_fields, read_inputs
from dolfinx_whitneygp.model.surrogate import Surrogate
from dolfinx_whitneygp.parallel import collective

#: A range ``(low, high)``, a fixed number, or for a vector a list of those.
Range: TypeAlias = "float | Sequence[Range | None] | np.ndarray"

_CANDIDATES = 11  # as a power of two
_FEW_CANDIDATES = 7  # where each needs work on the mesh
_HIGHEST_DEGREE = 12
#: Of the tolerance: the errors that a part may have on the draws. Those are far rougher than the
#: values that its neighbours give it, on which its errors are a tenth of that or less.
_OF_A_PART = 3.0
_SEARCH_GROWTH = 1.25  # kernels are searched afresh each time the dataset has grown by this
_FAILURES_IN_A_ROW = 5
_QUICK_STEPS = 10  # of the network, between the solves of shapes: the fewest that `fit` takes


class _Box:
    """The ranges of the inputs, as a map from the unit cube."""

    def __init__(
        self, parameters: Mapping[str, Range], boundary: Mapping[str, Range], source: Range | None
    ):
        self._entries = [("parameters", *item) for item in parameters.items()]
        self._entries += [("boundary", *item) for item in boundary.items()]
        self._entries += [] if source is None else [("source", "source", source)]
        self._ends = np.array([self.range_of(name, span) for _, name, span in self._entries])
        self._ends = self._ends.reshape(-1, 2)
        self._free = self._ends[:, 0] < self._ends[:, 1]
        self.dimension = int(self._free.sum())
        # A range over two decades or more is sampled evenly in its logarithm.
        least, most = np.sort(np.abs(self._ends)).T
        self._log = (np.sign(self._ends).prod(1) > 0) & (most >= 100 * least)

    def __call__(self, unit: np.ndarray) -> dict[str, Any]:
        """Keyword arguments for one point, or for an array of points."""
        inputs: dict[str, Any] = {"parameters": {}, "boundary": {}}
        columns = iter(unit.T)
        for (group, name, _), (low, high), free, log in zip(
            self._entries, self._ends, self._free, self._log
        ):
            t = next(columns) if free else 0.0
            value = low * (high / low) ** t if log else low + t * (high - low)
            (inputs if group == "source" else inputs[group])[name] = (
                value if np.ndim(value) else float(value)
            )
        return inputs

    @staticmethod
    def range_of(name: str, span: Range) -> tuple[float, float]:
        """The checked ends of a range or of a fixed number."""
        ends = (span, span) if is_number(span) else span
        if not isinstance(ends, tuple | list | np.ndarray) or len(ends) != 2:
            raise TypeError(f"{name!r} must be a number or a range (low, high), not {span!r}.")
        low, high = (number(repr(name), end) for end in ends)
        if low > high:
            raise ValueError(f"The range of {name!r} is {span}; give it as (low, high).")
        return low, high


def adapt(
    data: Dataset,
    solver: Callable[..., Any],
    *,
    parameters: Mapping[str, Range] | None = None,
    boundary: Mapping[str, Range] | None = None,
    source: Range | Callable[..., FieldLike] | None = None,
    degree: int | None = None,
    tolerance: float = 1e-3,
    budget: int = 64,
    path: PathLike | None = None,
    seed: int = 0,
    **options: Any,
) -> Surrogate:
    """Add solves to ``data``, each where the band is widest, and fit. Collective.

    Args:
        data: Solves so far, perhaps none. It grows in place, so they outlive any error here.
        solver: Called on all ranks with ``parameters``, ``boundary`` and, if given, ``source``.
            It returns ``(u, flux)`` or ``(u, flux, outputs)`` as `Dataset.add` takes them; if the
            parameters change the shape, its own `FineSpace` follows those. With
            physics the Constants are set before, and it may just solve, to be recorded. If it
            raises or gives NaN, that point is skipped with a warning; five such in a row raise
            the last error.
        parameters: A range ``(low, high)``, or a fixed number, for each parameter.
        boundary: The same for each port that takes an entry; for a vector, a list of those.
            If the entry is a Function, that is the range of its mean, and smooth shapes are drawn
            around it. The model is then a part, which can be joined through those shapes.
        source: The same for a uniform source; or a function of ``parameters`` and ``boundary``
            that returns the source, where they determine it.
        degree: That of the polynomials which the shapes are: by default 5 in 2D, and 3 in 3D.
        tolerance: Stop when no 95% half-width exceeds this share of the largest flux: that of
            the same query on a logarithmic scale, and that of any query otherwise. An output's
            is measured against its own largest value. A part is made the fastest whose errors are
            well within it, since an assembly solves it many times.
        budget: Most calls of ``solver``.
        path: A file that the dataset is saved to after every solve.
        seed: Seeds the design and the fits.
        **options: Passed to `fit`.

    Returns:
        The model of all solves. ``history["band"]`` has the widest band before each new solve
        and at the end; the tolerance was met if its last entry is below it.
    """
    comm = data.space.comm
    derived = source if callable(source) else None
    parameters = parameters or {}
    boundary = boundary or {}
    named = {*parameters, *boundary}
    # Bad options should not wait for the first solves to be paid for.
    inspect.signature(fit).bind(data, seed=seed, **options)
    with collective(comm):
        if data.runs.runs:
            raise ValueError("adapt chooses steady solves, but this dataset has runs in time.")
        functions = _port_functions(data)
        check_names("boundary", {k: 0 for k in functions if k in boundary}, functions)
        means = {k: _mean_ranges(k, boundary[k], f) for k, f in functions.items()}
        boundary = {name: span for name, span in boundary.items() if name not in functions}
        if degree is not None:
            check_count("degree", degree, 0, _HIGHEST_DEGREE)
        known = data.parameters if len(data) or data.binding else parameters
        parameters = _by_component(parameters, known)
        entries = data.entries if len(data) or data.binding else _entry_names(data, boundary)
        boundary = _by_component(boundary, entries)
        check_names("parameters", parameters, known)
        check_names("boundary", boundary, entries)
        check_count("budget", budget, 1, MAX_SAMPLES)
        if not tolerance >= 0:
            raise ValueError(f"tolerance={tolerance} must not be negative.")
        if {"checkpoint", "start"} & set(options):
            raise ValueError("adapt resumes from the dataset: give path=, not checkpoint or start.")
        box = _Box(parameters, boundary, None if callable(source) else source)
        if not (box.dimension or any(np.ptp(own, axis=1).any() for own in means.values())):
            raise ValueError("Nothing varies: give at least one input as a range (low, high).")
    draws = PortDraws(data.space, functions, means, degree, len(data) + budget)
    if path is not None:
        data.save(path)

    def inputs_at(point: np.ndarray) -> dict[str, Any]:
        inputs = box(point[: box.dimension])
        inputs["boundary"] |= draws(point[box.dimension :])
        if derived:
            with collective(comm):
                inputs["source"] = derived(**inputs)
        return inputs

    one_by_one = bool(derived or functions)
    candidates = _candidates(box.dimension, draws.dimension, one_by_one, len(data) + budget, seed)
    available = np.ones(len(candidates), dtype=bool)
    failed: list[np.ndarray] = []
    least = min(2 * candidates.shape[1] + len(boundary) + 3, len(data) + budget)
    if functions and _SEARCH_GROWTH * least > len(data) + budget:
        least = len(data) + budget + 1  # the few solves left to choose are not worth a fit
    quick: dict[str, Any] = options | {"basis": "regression", "bilevel_steps": 0, "progress": False}
    asked = options.get("basis", "auto")
    with_form = data.binding is not None and asked in ("auto", "form")
    model = None
    searched = 0
    in_a_row = 0
    bands: list[float] = []
    for calls in range(budget + 1):
        score = np.ones(len(candidates))
        if len(data) >= least:
            afresh = len(data) >= _SEARCH_GROWTH * searched
            # One solve adds little among the many shapes of a part.
            if model is None or (not in_a_row and (afresh or not functions)):
                searched = len(data) if afresh else searched
                if with_form:  # between searches, the circuit that the last one chose
                    chosen = "form" if model and model.info["circuit"] == "form" else "regression"
                    quick["basis"] = asked if afresh else chosen
                if data.shaped:  # the fluxes' bands owe nothing to the network
                    quick |= {"basis": "network", "steps": _QUICK_STEPS}
                with warnings.catch_warnings(action="ignore", category=ImbalanceWarning):
                    warnings.filterwarnings("ignore", "Tied inputs")  # the last fit says both
                    model = fit(data, seed=seed, start=None if afresh else model, **quick)
                widths = comm.bcast(
                    _widths(model, candidates, box, inputs_at if one_by_one else None)
                )
                bands.append(float(widths.max()))
            score = widths.copy()
            for point in failed:  # keep away from where the solver failed
                score *= -np.expm1(-((cdist(candidates, point[None])[:, 0] / 0.1) ** 2))
            # One narrow band can be luck; two fits in a row must agree.
            if len(bands) > 1 and bands[-1] <= tolerance and bands[-2] <= 3 * tolerance:
                break
        elif len(data) and calls == 0:  # a resumed start does not repeat its first points
            available[: len(data)] = False
        if calls == budget or not available.any():
            break
        point = candidates[np.argmax(np.where(available, score, -1))]
        available &= np.any(candidates != point, axis=1)
        try:
            inputs = inputs_at(point)
            _solve(data, solver, inputs, named)
        except Exception as error:
            failed.append(point)
            if (in_a_row := in_a_row + 1) == _FAILURES_IN_A_ROW:
                error.add_note(
                    f"That is {in_a_row} failures in a row. The dataset has {len(data)} solves."
                )
                raise
            warnings.warn(
                f"The solve at {box(point[: box.dimension])} failed and is skipped: {error!r}",
                stacklevel=2,
            )
            continue
        in_a_row = 0
        if path is not None:
            data.save(path)
    with warnings.catch_warnings():
        if functions and tolerance:
            options = {"tolerance": _OF_A_PART * tolerance} | options
            warnings.filterwarnings("ignore", "No circuit meets tolerance")
        model = fit(data, seed=seed, **options)
    if functions:
        bands.append(float(comm.bcast(_widths(model, candidates, box, inputs_at).max())))
    model.history["band"] = np.array(bands)
    return model


def _candidates(numbers: int, shapes: int, one_by_one: bool, solves: int, seed: int) -> np.ndarray:
    """Points of the unit cube: for so many inputs that are numbers, and then for `PortDraws`."""
    power = _FEW_CANDIDATES if one_by_one else _CANDIDATES
    power = max(power, solves.bit_length()) if shapes else power
    sobol = qmc.Sobol(numbers, rng=seed).random_base2(power)
    # Errors are largest on the faces of the box, so a margin of candidates is pushed onto them.
    pushed = np.clip(1.06 * sobol - 0.03, 0, 1)
    return np.hstack([pushed, np.random.default_rng(seed).random((len(sobol), shapes))])


def _port_functions(data: Dataset) -> dict[str, dolfinx.fem.Function]:
    """The user's Function of each port that has one as its entry."""
    binding = data.binding
    if binding is None or not binding.varying:
        return {}
    if others := [
        name
        for name in binding.varying
        if not binding.varying[name] or name not in data.space.ports
    ]:
        raise ValueError(
            f"adapt chooses numbers and the shapes on ports, but {others} are other Functions or "
            "nodes. Draw those in a loop of your own, and record each solve."
        )
    if binding.physics is None:
        raise ValueError("adapt fills your own Functions. Load the dataset with physics=physics.")
    return dict(binding.physics.varying)


def _mean_ranges(name: str, span: Range, function: dolfinx.fem.Function) -> np.ndarray:
    """``(components, 2)``. One range or one number stands for each component."""
    count = function.function_space.value_size
    is_one = is_number(span) or (
        len(cast("Sequence[Range]", span)) == 2
        and all(map(is_number, cast("Sequence[Range]", span)))
    )
    each = [span] * count if is_one else list(cast("Sequence[Range]", span))
    if len(each) != count:
        raise ValueError(f"{name!r} has {count} components. Give one range, or one for each.")
    return np.array([_Box.range_of(name, 0.0 if own is None else own) for own in each])


def _entry_names(data: Dataset, spans: Mapping[str, Range]) -> list[str]:
    """Those that a first solve will set. An entry is a vector if it has a range within it."""
    names = []
    for port in data.entries:
        span = spans.get(port)
        if isinstance(span, list | tuple) and any(isinstance(part, list | tuple) for part in span):
            names += [f"{port}[{i}]" for i in range(len(span))]
        else:
            names.append(port)
    return names


def _by_component(spans: Mapping[str, Range], expected: Collection[str]) -> dict[str, Range]:
    """With each vector's ranges, or its one fixed number, under the names of its components."""
    check_names("the ranges", spans, spans)
    result = {}
    for name, span in spans.items():
        parts = grouped(list(expected)).get(name)
        if name in expected or parts is None:
            result[name] = span
            continue
        each = (
            [span] * len(parts) if is_number(span) else list(cast("Sequence[Range | None]", span))
        )
        if len(each) != len(parts):
            raise ValueError(
                f"{name!r} has {len(parts)} components. Give a range or a number for each."
            )
        result |= {f"{name}[{i}]": 0.0 if part is None else part for i, part in enumerate(each)}
    return result


def _solve(
    data: Dataset, solver: Callable[..., Any], inputs: dict[str, Any], named: set[str]
) -> None:
    """Call the user's solver, with vectors where those were ``named``, and add what it found."""
    physics = data.binding.physics if data.binding else None
    arguments = dict(inputs)
    for group in ("parameters", "boundary"):
        numbers = {name: value for name, value in inputs[group].items() if is_number(value)}
        values = np.array(list(numbers.values()))
        vectors = {k: values[i] for k, i in grouped(list(numbers)).items() if k in named}
        arguments[group] = vectors | {k: v for k, v in inputs[group].items() if k in named}
    with collective(data.space.comm):
        if data.binding is not None:
            data.binding.set(inputs["parameters"] | inputs["boundary"])
        result = solver(**arguments)
    if physics is not None and not isinstance(result, tuple):
        return data.record(outputs=result if isinstance(result, Mapping) else None)
    u, flux, *rest = result
    space = next((item for item in rest if isinstance(item, FineSpace)), None)
    mesh = u.function_space.mesh if isinstance(u, dolfinx.fem.Function) else data.space.mesh
    if space is None and mesh._cpp_object is not data.space.mesh._cpp_object:
        raise ValueError("u is on a mesh of its own. Return its FineSpace too: (u, flux, space).")
    outputs = next((item for item in rest if item is not space), None)
    data.add(u, flux, **arguments, outputs=outputs, space=space)


def _widths(
    model: Surrogate,
    candidates: np.ndarray,
    box: _Box,
    inputs_at: Callable[[np.ndarray], dict[str, Any]] | None,
) -> np.ndarray:
    """The widest relative 95% half-width at each candidate."""
    engine = model.compile().engine
    fields = model.trained.fields
    if inputs_at is None:
        inputs = {"source": None} | box(candidates)
        with collective(model.space.comm):
            answers = [Prediction(engine, *read_query(engine.inputs, **inputs))]
    else:
        each = ({"source": None} | inputs_at(point) for point in candidates)
        given = (read_inputs(engine, fields, **inputs) for inputs in each)
        answers = [predict_fields(engine, fields, conditions) for conditions in given]
    values = np.abs(np.concatenate([p.band.values for p in answers]))
    std = np.concatenate([p.band.std for p in answers])
    ports = engine.layout.ports.stop
    if fields.form is not None and fields.form.is_system:
        for group in fields.form.balance.groups(len(engine.inputs.ports)):  # each in its units
            unit = values[:, group].max() or 1.0
            values[:, group] = values[:, group] / unit
            std[:, group] = std[:, group] / unit
    size = values[:, :ports].max(1)
    floor = np.quantile(size, 0.05) if model.info["flux_scale"] == "log" else size.max()
    outputs = std[:, ports:] / np.maximum(values[:, ports:].max(0), 1e-300)
    return 1.96 * np.maximum(
        std[:, :ports].max(1) / np.maximum(size, floor or 1.0), outputs.max(1, initial=0)
    )
