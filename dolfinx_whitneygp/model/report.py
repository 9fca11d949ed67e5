"""A model against solves that it did not see."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dolfinx_whitneygp.files.container import PathLike
from dolfinx_whitneygp.fine.dataset import BALANCED, Dataset
from dolfinx_whitneygp.model.comparisons import Comparison, Rows
from dolfinx_whitneygp.model.storage import Trained
from dolfinx_whitneygp.parallel import total

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Report:
    """From `Surrogate.validate`. Print it, or `plot` it. Figures are equal on all ranks.

    Each step of a run counts as a sample. Of a system, errors and widths are the worst field's.

    Attributes:
        field_error: Mean relative L2 error of the field.
        field_coverage: Share of the domain where the field is within 1.96 ``u_std``, on average.
        flux_error: By port, the mean absolute error over the mean absolute flux.
        output_error: The same by output.
        coverage: By port and output, the share of values within their 95% interval.
        width: Likewise, that interval's median half-width over the mean absolute error. On a
            logarithmic scale, both are first divided by the size of their sample's fluxes.
        imbalance: The largest excess of predicted fluxes over the source, relative to their size.
        data_imbalance: The same for the solves: the largest of `Dataset.imbalance`.
        outside: How many samples are outside what was trained.
        field_errors: The field error of each sample.
        true: The fluxes of the solves, ``(samples, ports)``, and in a system the components.
        predicted: The model's.
        intervals: Their 95% intervals, on one more axis.
    """

    def __init__(self, model: Trained, data: Dataset) -> None:
        space = model.fields.space
        self._model = model
        self._data = data
        if not isinstance(data, Dataset) or len(data) == 0:
            raise ValueError("validate needs a Dataset with at least one solve.")
        model.fields.check_meshes(data)
        comparison = Comparison(model, data)
        count = model.circuit.engine.layout.components
        rows = Rows(*map(np.concatenate, zip(*comparison.solves(), *comparison.runs())))
        self._given = [comparison.given(sample.conditions) for sample in comparison.data.samples]
        form = model.fields.form
        groups = [np.arange(1)] if form is None else form.balance.groups(1)
        self.outside = int(rows.outside.sum())

        squared, norms, covered, volumes = total(space.comm, rows.integrals).swapaxes(0, 1)
        squared, norms = (
            np.column_stack([a[:, g].sum(1) for g in groups]) for a in (squared, norms)
        )
        errors = np.sqrt(_ratio(squared, np.where(norms > 0, norms, norms.mean(0))))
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
        # Where a system's loads cancel, its ports' forces are round-off.
        layout = model.circuit.engine.layout
        least = 1e-6 * (count > 1) * layout.sizes[layout.ports].reshape(-1, count).max(0)
        figures = np.array([_figures(fluxes[:, :, g], logarithmic, least[g].max()) for g in groups])
        worst = figures[:, 0].max(0), figures[:, 1].min(0), figures[:, 2].max(0)
        self.flux_error, self.coverage, self.width = (
            dict(zip(space.ports, w.tolist())) for w in worst
        )
        self.output_error: dict[str, float] = {}
        for index, name in enumerate(comparison.outputs):
            own = _figures(outputs[:, [index], None], False)[:, 0].tolist()
            self.output_error[name], self.coverage[name], self.width[name] = own
        sizes = np.maximum(rows.sizes, least)
        shares = (_ratio(np.abs(rows.excess[:, g]).max(1), sizes[:, g].sum(1)) for g in groups)
        self.imbalance = float(max(share.max() for share in shares))
        self.data_imbalance = float(np.abs(data.imbalance).max(initial=0))
        self._counted = " and ".join(
            f"{count} {what}"
            for count, what in ((len(data.samples), "solves"), (data.runs.steps, "steps"))
            if count
        )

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
        return "\n".join(
            [
                f"Validation on {self._counted}, {self.outside} outside what was trained",
                f"Field error: mean {self.field_error:.2e}, worst {self.field_errors.max():.2e}; "
                f"{self.field_coverage:.0%} within its 95% band",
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
            path: An image file to write.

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


def _figures(table: np.ndarray, logarithmic: bool, least: float = 0.0) -> np.ndarray:
    """The error, coverage and width of each port, from ``(samples, ports, components, 4)``."""
    true, predicted, low, high = np.moveaxis(table, -1, 0)
    errors = np.abs(predicted - true).sum(2)
    size = np.abs(predicted).sum((1, 2))[:, None]
    slack = 1e-12 * size[..., None]  # a prescribed flux has a band of no width
    scale = np.where((size > 0) & logarithmic, size, 1.0)
    means = np.maximum(np.abs(true).sum(2).mean(0), least)
    return np.array(
        [
            _ratio(errors.mean(0), means),
            ((low - slack <= true) & (true <= high + slack)).mean((0, 2)),
            _ratio(
                np.median((high - low).sum(2) / scale, 0) / 2,
                np.maximum(errors / scale, 1e-4 * least).mean(0),
            ),
        ]
    )


def _ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.divide(a, b, out=np.zeros_like(a), where=b > 0)
