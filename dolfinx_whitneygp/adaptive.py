"""Adaptive sampling: solve next where the band is widest.

The candidates are a fixed Sobol design. The first solves take them in order. After that a quick
model is fitted, and the next solve is the candidate with the widest relative band.
"""

from __future__ import annotations

import dataclasses
import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import dolfinx
import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from dolfinx_whitneygp.circuit.answers.prediction import Prediction
from dolfinx_whitneygp.circuit.inputs.queries import read_query
from dolfinx_whitneygp.errors import MAX_SAMPLES, ImbalanceWarning, check_choice, check_count, warn
from dolfinx_whitneygp.files.container import PathLike
from dolfinx_whitneygp.fine.dataset import Dataset
from dolfinx_whitneygp.fine.fields import CELL_ORDERS, FieldLike
from dolfinx_whitneygp.fine.physics.binding import Binding
from dolfinx_whitneygp.fine.physics.declared.previous import is_among
from dolfinx_whitneygp.fine.physics.ports.draws import PortDraws
from dolfinx_whitneygp.fine.ranges import Range, Ranges
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.fitting import fit
from dolfinx_whitneygp.gp.calibration import HALF_WIDTH
from dolfinx_whitneygp.model.fields import predict_fields, read_inputs
from dolfinx_whitneygp.model.surrogate import Surrogate
from dolfinx_whitneygp.parallel import collective
from dolfinx_whitneygp.training.options import Options
from dolfinx_whitneygp.training.validation import worst_error

_CANDIDATES = 11  # as a power of two
_FEW_CANDIDATES = 7  # where each needs work on the mesh
_HIGHEST_DEGREE = 12
#: Of the tolerance: the errors that a part may have on the draws. Those are far rougher than the
#: values that its neighbours give it, on which its errors are a tenth of that or less.
_OF_A_PART = 3.0
#: Of the tolerance: the widest band of the fit before the last. One narrow band can be chance.
_BAND_BEFORE = 3.0
_SEARCH_GROWTH = 1.25  # kernels are searched afresh each time the dataset has grown by this
_FAILURES_IN_A_ROW = 5
_NEAR_A_FAILURE = 0.1  # in the unit cube: nearer than this to a failed solve, a band counts less
_QUICK_STEPS = 10  # of the network, between the solves of shapes: the fewest that `fit` takes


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
    cell_order: str = "local",
    **options: Any,
) -> Surrogate:
    """Add solves to ``data``, each where the band is widest, and fit a model. Collective.

    The bands that count are those of the ports' fluxes and of the outputs, and not the field's.
    A range whose ends have one sign and differ by a factor of 100 or more is sampled evenly in
    its logarithm.

    Args:
        data: The steady solves so far, perhaps none. It grows in place, so the solves outlive
            any error here.
        solver: Your solver. It is called on all ranks with the keywords ``parameters``,
            ``boundary`` and, if that is given, ``source``. It returns ``(u, flux)`` or
            ``(u, flux, outputs)`` as `Dataset.add` takes them, followed by its own `FineSpace` if
            the parameters change the shape. With physics, the declared inputs are set before the
            call, and it may just solve, or return the form's unknowns. The solve is then recorded,
            with the outputs that it returns as a dict, if any.
        parameters: A range ``(low, high)`` or a fixed number for each parameter. A vector takes a
            list with one of those for each component.
        boundary: The same for each port that takes an entry. If the entry is a Function, this is
            the range of its mean, and smooth shapes are drawn around that. The model is then a
            part, which can be joined to others through those shapes.
        source: A range or a fixed number for a uniform source. If the other inputs determine the
            source, give a function of ``parameters`` and ``boundary`` that returns it.
        degree: The degree, from 0 to 12, of the polynomials that are drawn along a port. By
            default it is 5 in 2D and 3 in 3D, or less if the budget is too small for that.
        tolerance: Sampling stops when no 95% half-width exceeds this share of the largest flux.
            If the model's fluxes are on a logarithmic scale, that is the largest flux of the same
            query, and otherwise that of any query. An output is measured against its own largest
            value. This is not the ``tolerance`` of `fit`, except that a part is made the fastest
            circuit whose errors are within three times it, since an assembly solves it many times.
        budget: The most calls of ``solver``.
        path: A file that the dataset is saved to after every solve.
        seed: Seeds the design and the fits.
        cell_order: The order of the arrays that ``solver`` returns, as in `Dataset.add`.
        **options: Options of `fit`, other than ``checkpoint`` and ``start``.

    Returns:
        The model of all the solves. Its ``history["band"]`` has the widest band of each fit that
        chose a solve, and at the end. The tolerance was met if the last entry is below it.

    Raises:
        ValueError: If a range or an option is not valid, no input varies, or the dataset has runs
            in time. Also if the nodes, or a Function that is not a port's entry, are an input.
        Exception: The last error, if five solves in a row fail.

    Warns:
        UserWarning: If a solve raises or gives NaN; that point is skipped. Also if the problem has
            neither ports nor outputs, and so no band; the whole budget is then spread evenly.
            Also if a part's held-out errors exceed three times the tolerance.
    """
    if not isinstance(data, Dataset):
        raise TypeError(f"adapt needs a Dataset, not {type(data).__name__}.")
    comm = data.space.comm
    derived = source if callable(source) else None
    with collective(comm):
        _check_options(data, {"seed": seed} | options)
        if data.runs.runs:
            raise ValueError("adapt chooses steady solves, but this dataset has runs in time.")
        if degree is not None:
            check_count("degree", degree, 0, _HIGHEST_DEGREE)
        check_choice("cell_order", cell_order, CELL_ORDERS)
        check_count("budget", budget, 1, MAX_SAMPLES)
        if not tolerance >= 0:
            raise ValueError(f"tolerance={tolerance} must not be negative.")
        uniform = None if callable(source) else source
        ranges = Ranges(data, parameters or {}, boundary or {}, uniform)
    most = len(data) + budget
    is_part = bool(ranges.functions)
    draws = PortDraws(data.space, ranges.functions, ranges.means, degree, most)
    if path is not None:
        data.save(path)

    def inputs_at(point: np.ndarray) -> dict[str, Any]:
        inputs = ranges(point[: ranges.dimension])
        inputs["boundary"] |= draws(point[ranges.dimension :])
        if derived:
            with collective(comm):
                inputs["source"] = derived(**inputs)
        return inputs

    one_by_one = derived is not None or is_part
    candidates = _candidates(ranges.dimension, draws.dimension, one_by_one, most, seed, len(data))

    def widths_of(model: Surrogate) -> np.ndarray:
        return comm.bcast(_widths(model, candidates, ranges, inputs_at if one_by_one else None))

    first_fit = min(2 * candidates.shape[1] + ranges.entries + 3, most)  # at so many solves
    if is_part and _SEARCH_GROWTH * first_fit > most:
        first_fit = most + 1  # the few solves left to choose are not worth a fit
    available = np.ones(len(candidates), dtype=bool)
    if len(data) < first_fit or not _has_band(data):
        available[: len(data)] = False  # a resumed design does not repeat its first points
        if not is_part:  # after a failure, it came further than it has solves
            available &= ~ranges.are_solved(candidates, data)
    fits = _QuickFits(data, seed, options)
    widths: np.ndarray = np.ones(len(candidates))
    bands: list[float] = []
    failed: list[np.ndarray] = []
    in_a_row = 0
    for calls in range(budget + 1):
        if len(data) >= first_fit and _has_band(data):
            # One solve adds little among the many shapes of a part.
            is_due = fits.is_search_due or not is_part
            if not bands or (is_due and not in_a_row):
                widths = widths_of(fits.refit())
                bands.append(float(widths.max()))
            if len(bands) > 1 and bands[-1] <= tolerance and bands[-2] <= _BAND_BEFORE * tolerance:
                break
        if calls == budget or not available.any():
            break
        score = _away_from(failed, candidates, widths) if bands else widths
        point = candidates[np.argmax(np.where(available, score, -1))]
        available &= np.any(candidates != point, axis=1)
        try:
            _solve(data, solver, ranges, inputs_at(point), cell_order)
        except Exception as error:
            failed.append(point)
            in_a_row += 1
            if in_a_row == _FAILURES_IN_A_ROW:
                error.add_note(
                    f"That is {in_a_row} failures in a row. The dataset has {len(data)} solves."
                )
                raise
            where = ranges(point[: ranges.dimension])
            warn(f"The solve at {where} failed and is skipped: {error!r}")
            continue
        in_a_row = 0
        if path is not None:
            data.save(path)

    if not _has_band(data):
        warn(
            "With neither ports nor outputs there is no band to choose solves by or to stop at, "
            "so the whole budget was spread evenly. Declare an output that matters to you."
        )
    if is_part:
        model = _fit_part(data, _OF_A_PART * tolerance, {"seed": seed} | options)
        bands.append(float(widths_of(model).max()))
    else:
        model = fit(data, seed=seed, **options)
    model.history["band"] = np.array(bands)
    return model


def _fit_part(data: Dataset, tolerance: float, options: dict[str, Any]) -> Surrogate:
    """The fastest model within a tolerance, or the most accurate one. Collective."""
    if not tolerance:
        return fit(data, **options)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No circuit meets tolerance")  # it has other remedies
        model = fit(data, tolerance=tolerance, **options)
    if (error := worst_error(model.info)) > tolerance:
        warn(
            f"The part's held-out errors reach {error:.2g}, which is over {_OF_A_PART:g} times the "
            "tolerance. Give a larger budget, a lower degree or narrower ranges."
        )
    return model


def _check_options(data: Dataset, options: dict[str, Any]) -> None:
    """Raise what `fit` would for these options, before any solve is paid for."""
    if {"checkpoint", "start"} & set(options):
        raise ValueError("adapt resumes from the dataset: give path=, not checkpoint or start.")
    call = inspect.signature(fit).bind(data, **options)
    call.apply_defaults()
    given = {field.name: call.arguments[field.name] for field in dataclasses.fields(Options)}
    Options.of(call.arguments["method"], **given).check_form(data.binding is not None)


def _has_band(data: Dataset) -> bool:
    return bool(data.space.ports or data.outputs)


class _QuickFits:
    """The cheap models of a growing dataset, whose bands choose its next solves.

    A fit refines the kernels and keeps the kind of circuit of the one before, unless a new search
    for those is due.
    """

    def __init__(self, data: Dataset, seed: int, options: dict[str, Any]) -> None:
        self._data = data
        self._options = dict(options, seed=seed, bilevel_steps=0, progress=False)
        self._asked = options.get("basis", "auto")
        self._model: Surrogate | None = None
        self._searched = 0  # the number of solves at the last search

    @property
    def is_search_due(self) -> bool:
        """Whether the next fit starts afresh."""
        return len(self._data) >= _SEARCH_GROWTH * self._searched

    def refit(self) -> Surrogate:
        """A model of the solves so far. Collective."""
        data = self._data
        start = self._model
        if self.is_search_due:
            start = None
            self._searched = len(data)
        options: dict[str, Any] = self._options | {"basis": "regression"}
        if data.shaped:  # the fluxes' bands owe nothing to the network
            options |= {"basis": "network", "steps": _QUICK_STEPS}
        elif data.binding is not None and self._asked in ("auto", "form"):
            if start is None:
                options["basis"] = self._asked
            elif start.info["circuit"] == "form":
                options["basis"] = "form"
        with warnings.catch_warnings(action="ignore", category=ImbalanceWarning):
            warnings.filterwarnings("ignore", "Tied inputs")  # the last fit says both
            self._model = fit(data, start=start, **options)
        return self._model


def _candidates(
    numbers: int, shapes: int, one_by_one: bool, solves: int, seed: int, solved: int
) -> np.ndarray:
    """Points of the unit cube: for so many inputs that are numbers, and then for `PortDraws`.

    A design that resumes after ``solved`` of its ``solves`` draws new shapes.
    """
    power = _FEW_CANDIDATES if one_by_one else _CANDIDATES
    power = max(power, solves.bit_length()) if shapes else power
    sobol = qmc.Sobol(numbers, rng=seed).random_base2(power)
    # Errors are largest on the faces of the box, so a margin of candidates is pushed onto them.
    pushed = np.clip(1.06 * sobol - 0.03, 0, 1)
    return np.hstack([pushed, np.random.default_rng(seed + solved).random((len(sobol), shapes))])


def _away_from(failed: list[np.ndarray], candidates: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The widths, times ``1 - exp(-(distance / _NEAR_A_FAILURE)^2)`` for each failed point."""
    for point in failed:
        distance = cdist(candidates, point[None])[:, 0]
        widths = widths * -np.expm1(-((distance / _NEAR_A_FAILURE) ** 2))
    return widths


def _solve(
    data: Dataset,
    solver: Callable[..., Any],
    ranges: Ranges,
    inputs: dict[str, Any],
    cell_order: str,
) -> None:
    """Call the user's solver, and add what it found."""
    arguments = ranges.as_given(inputs)
    with collective(data.space.comm):
        if data.binding is not None:
            data.binding.set(inputs["parameters"] | inputs["boundary"])
        result = solver(**arguments)
    if data.binding is not None and _has_only_solved(data.binding, result):
        return data.record(outputs=result if isinstance(result, Mapping) else None)
    u, flux, *rest = result
    space = next((item for item in rest if isinstance(item, FineSpace)), None)
    mesh = u.function_space.mesh if isinstance(u, dolfinx.fem.Function) else data.space.mesh
    if space is None and mesh._cpp_object is not data.space.mesh._cpp_object:
        raise ValueError("u is on a mesh of its own. Return its FineSpace too: (u, flux, space).")
    outputs = next((item for item in rest if item is not space), None)
    data.add(u, flux, **arguments, outputs=outputs, cell_order=cell_order, space=space)


def _has_only_solved(binding: Binding, result: object) -> bool:
    """Whether a solver left its solve in the physics' unknown, and returned none to add.

    DOLFINx's solvers return their unknowns, or the number of iterations and whether they converged.
    """
    if binding.physics is None or not isinstance(result, tuple):
        return binding.physics is not None
    vectors = [f.x._cpp_object for f in binding.physics.functions]
    functions = [item for item in result if not isinstance(item, int)]
    if not all(hasattr(f, "x") and is_among(f.x._cpp_object, vectors) for f in functions):
        return False
    # A mixed form's (u, flux) may be of a truer model.
    return not (binding.scalars == 1 and len(functions) == 2 and functions[1].ufl_shape)


def _widths(
    model: Surrogate,
    candidates: np.ndarray,
    ranges: Ranges,
    inputs_at: Callable[[np.ndarray], dict[str, Any]] | None,
) -> np.ndarray:
    """The widest relative 95% half-width at each candidate.

    With ``inputs_at`` each candidate is a query on the mesh, and otherwise all are one batch.
    """
    engine = model.compile().engine
    fields = model.trained.fields
    if inputs_at is None:
        inputs = {"source": None} | ranges(candidates)
        with collective(model.space.comm):
            answers = [Prediction(engine, *read_query(engine.inputs, **inputs))]
    else:
        each = ({"source": None} | inputs_at(point) for point in candidates)
        given = (read_inputs(engine, fields, **inputs) for inputs in each)
        answers = [predict_fields(engine, fields, conditions) for conditions in given]
    values = np.abs(np.concatenate([p.band.values for p in answers]))
    std = np.concatenate([p.band.std for p in answers])
    if fields.form is not None and fields.form.is_system:
        for group in fields.form.balance.groups(len(engine.inputs.ports)):  # each in its units
            unit = values[:, group].max() or 1.0
            values[:, group] = values[:, group] / unit
            std[:, group] = std[:, group] / unit
    ports = slice(engine.layout.ports.stop)
    outputs = slice(ports.stop, None)
    size = values[:, ports].max(1)
    # On a logarithmic scale, the floor keeps a flux that crosses zero from taking every solve.
    floor = np.quantile(size, 0.05) if model.info["flux_scale"] == "log" else size.max()
    of_fluxes = std[:, ports].max(1) / np.maximum(size, floor or 1.0)
    of_outputs = std[:, outputs] / np.maximum(values[:, outputs].max(0), 1e-300)
    return HALF_WIDTH * np.maximum(of_fluxes, of_outputs.max(1, initial=0))
