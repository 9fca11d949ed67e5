"""A model against solves that it did not see."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dolfinx_whitneygp.files.container import PathLike
from dolfinx_whitneygp.fine.dataset import BALANCED, Dataset
from dolfinx_whitneygp.model.comparisons import Comparison, Rows
from dolfinx_whitneygp.model.storage import Trained
from dolfinx_whitneygp.parallel import total

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Where a system's loads cancel, its ports' forces are round-off. So their errors are relative to
#: no less than this share of the largest force in training.
_CANCELLED = 1e-6
_LEAST_ERROR = 1e-4  # of that floor: the least error that a band's width is compared with
_ROUND_OFF = 1e-12  # of a sample's fluxes: a prescribed flux has a band of no width
#: Of a field's norm: if it varies by less, an error relative to that norm looks too small.
_MOSTLY_OFFSET = 0.2
_UNIFORM = 1e-6  # of a field's norm: a variation below this is lost in the squares' round-off


class Report:
    """A model's errors and bands on a dataset, from `Surrogate.validate`. Print it, or `plot` it.

    All ranks have the same figures. Each step of a run counts as a sample. Of a system, errors and
    widths are the worst field's. Where a true value is zero in all samples, its error is relative
    to the size of such values in training.

    Attributes:
        field_error: The mean relative L2 error of the field. If that is mostly an offset, as a
            temperature in kelvin is, the printed report also has the error over its variation.
        field_coverage: The share of the domain where the field is within 1.96 times ``u_std``, as
            a mean over the samples.
        flux_error: By port, the mean absolute error over the mean absolute flux.
        output_error: By output, the mean absolute error over the mean absolute value.
        coverage: By port and output, the share of the true values within their 95% interval.
        width: By port and output, that interval's median half-width over the mean absolute error.
            On a logarithmic scale, both are first divided by the size of their sample's fluxes.
        imbalance: The largest excess of predicted fluxes over the source, relative to their size.
            In a run the source is less the growth of ``stored``, which is by definition the running
            sum of the source less the fluxes. So a run shows only that sum's round-off, and not
            whether its field holds the amount.
        data_imbalance: The same for the solves, which is the largest of `Dataset.imbalance`.
        outside: The number of samples that are outside what was trained.
        field_errors: The field error of each sample, with shape ``(samples,)``.
        true: The fluxes of the solves, with shape ``(samples, ports)``. A system's have one more
            axis for the components.
        predicted: The model's fluxes, shaped like ``true``.
        intervals: Their 95% intervals, with the lower and the upper end on one more axis.
    """

    def __init__(self, model: Trained, data: Dataset) -> None:
        if not isinstance(data, Dataset) or len(data) == 0:
            raise ValueError("validate needs a Dataset with at least one solve.")
        model.fields.check_meshes(data)
        self._model = model
        self._data = data
        space = model.fields.space
        form = model.fields.form
        equations = model.circuit.engine.equations
        layout = equations.layout
        count = layout.components
        # The components of each field.
        groups = [np.arange(1)] if form is None else form.balance.groups(1)
        comparison = Comparison(model, data)
        rows = Rows(*map(np.concatenate, zip(*comparison.solves(), *comparison.runs())))
        self._given = [comparison.given(sample.conditions) for sample in comparison.data.samples]
        self.outside = int(rows.outside.sum())

        squared, norms, sums, covered, volumes = total(space.comm, rows.integrals).swapaxes(0, 1)
        squared, norms, variations = (
            np.column_stack([a[:, g].sum(1) for g in groups])
            for a in (squared, norms, norms - sums**2 / volumes)
        )
        self._of_variation = _error_of_variation(squared, norms, variations)
        norms = np.where(norms > 0, norms, norms.mean(0))
        norms = np.where(norms > 0, norms, equations.unit**2 * volumes[:, :1])
        errors = np.sqrt(_ratio(squared, norms))
        self.field_errors = errors.max(1)
        self.field_error = float(errors.mean(0).max())
        self.field_coverage = float(np.mean(covered / volumes))

        fluxes, outputs = np.split(rows.values, [len(space.ports) * count], axis=1)
        fluxes = fluxes.reshape(len(fluxes), -1, count, 4)
        table = fluxes if count > 1 else fluxes[:, :, 0]
        self.true = table[..., 0]
        self.predicted = table[..., 1]
        self.intervals = table[..., 2:]
        logarithmic = model.results.info["flux_scale"] == "log"
        trained = layout.sizes[layout.ports].reshape(-1, count).max(0)
        least = _CANCELLED * trained if count > 1 else np.zeros(1)
        by_field = [
            _figures(fluxes[:, :, g], trained[g].max(), logarithmic, least[g].max()) for g in groups
        ]
        flux_errors, coverages, widths = np.array(by_field).swapaxes(0, 1)
        self.flux_error: dict[str, float] = dict(zip(space.ports, flux_errors.max(0).tolist()))
        self.coverage: dict[str, float] = dict(zip(space.ports, coverages.min(0).tolist()))
        self.width: dict[str, float] = dict(zip(space.ports, widths.max(0).tolist()))
        self.output_error: dict[str, float] = {}
        for index, name in enumerate(comparison.outputs):
            own = _figures(outputs[:, [index], None], comparison.output_sizes[index])
            self.output_error[name] = own.error.item()
            self.coverage[name] = own.coverage.item()
            self.width[name] = own.width.item()

        sizes = np.maximum(rows.sizes, least)
        shares = (_ratio(np.abs(rows.excess[:, g]).max(1), sizes[:, g].sum(1)) for g in groups)
        self.imbalance = float(max(share.max() for share in shares))
        self.data_imbalance = float(np.abs(data.imbalance).max(initial=0))
        counts = {"solves": len(data.samples), "steps": data.runs.steps}
        self._counted = " and ".join(f"{n} {what}" for what, n in counts.items() if n)

    def __str__(self) -> str:
        column = max([4, *map(len, self.coverage)])
        rows = [
            f"{port:<{column}}  {error:10.2e}{self.coverage[port]:14.0%}{self.width[port]:20.1f}"
            for port, error in (self.flux_error | self.output_error).items()
        ]
        if self.output_error:
            rows.insert(len(self.flux_error), "Outputs")
        trained = self._model.results.info.get("imbalance", 0.0)
        unbalanced = [
            f"The {which} solves do not balance: their worst imbalance is {worst:.1e}"
            for which, worst in (("validation", self.data_imbalance), ("training", trained))
            if worst > BALANCED
        ]
        of_offset = f"Field error over the field's variation: {self._of_variation:.2e}"
        return "\n".join(
            [
                f"Validation on {self._counted}, {self.outside} outside what was trained",
                f"Field error: mean {self.field_error:.2e}, worst {self.field_errors.max():.2e}; "
                f"{self.field_coverage:.0%} within its 95% band",
                *([of_offset] if self._of_variation else []),
                f"{'Port':<{column}}  Flux error  95% coverage  Half-width / error",
                *rows,
                f"Worst imbalance: {self.imbalance:.1e}",
                *unbalanced,
            ]
        )

    __repr__ = __str__

    def plot(self, path: PathLike | None = None) -> Figure | None:
        """Draw errors, bands and the circuit over the mesh, at the worst sample. Collective.

        Of runs, the last panel has the fluxes step by step.

        Args:
            path: An image file to write, if any.

        Returns:
            A matplotlib Figure on rank 0, and None elsewhere.
        """
        from dolfinx_whitneygp.model.plots import plot_report

        engine = self._model.circuit.engine
        if len(self._given) < len(self.true):
            return plot_report(self, engine, self._model.fields, None, path)
        worst = int(np.argmax(self.field_errors))
        with self._model.fields.of_solve(self._data, worst).meshed() as fields:
            return plot_report(self, engine, fields, self._given[worst], path)


class _Figures(NamedTuple):
    """Those of `Report`, for each of some ports or outputs."""

    error: np.ndarray
    coverage: np.ndarray
    width: np.ndarray


def _error_of_variation(squared: np.ndarray, norms: np.ndarray, variations: np.ndarray) -> float:
    """The worst such error of the fields that are mostly an offset, or zero.

    The arguments are squared norms, ``(samples, fields)``: of the error, of the field, and of the
    field less its mean.
    """
    error, norm, variation = (np.sqrt(a.clip(0)).mean(0) for a in (squared, norms, variations))
    has_offset = (_UNIFORM * norm < variation) & (variation < _MOSTLY_OFFSET * norm)
    return float(np.max(error[has_offset] / variation[has_offset], initial=0))


def _figures(
    table: np.ndarray, trained: float, logarithmic: bool = False, least: float = 0.0
) -> _Figures:
    """From `Rows.values` as ``(samples, ports, components, 4)``.

    Errors are relative to the mean true size, but to ``least`` at least. If that is zero, they are
    relative to the size that was ``trained``.
    """
    true, predicted, low, high = np.moveaxis(table, -1, 0)
    errors = np.abs(predicted - true).sum(2)
    size = np.abs(predicted).sum((1, 2))[:, None]
    slack = _ROUND_OFF * size[..., None]
    scale = np.where((size > 0) & logarithmic, size, 1.0)
    means = np.maximum(np.abs(true).sum(2).mean(0), least)
    half_widths = np.median((high - low).sum(2) / scale, 0) / 2
    return _Figures(
        error=_ratio(errors.mean(0), np.where(means > 0, means, trained)),
        coverage=((low - slack <= true) & (true <= high + slack)).mean((0, 2)),
        width=_ratio(half_widths, np.maximum(errors / scale, _LEAST_ERROR * least).mean(0)),
    )


def _ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.divide(a, b, out=np.zeros_like(a), where=b > 0)
