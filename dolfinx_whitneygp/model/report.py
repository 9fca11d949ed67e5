"""A model against solves that it did not see."""

from __future__ import annotations

from typing import Any

import numpy as np

from dolfinx_whitneygp.circuit.queries import check_rows
from dolfinx_whitneygp.errors import check_names
from dolfinx_whitneygp.files.container import PathLike
from dolfinx_whitneygp.fine.conditions import Conditions, driven
from dolfinx_whitneygp.fine.dataset import BALANCED, Dataset
from dolfinx_whitneygp.model.fields import predict_fields
from dolfinx_whitneygp.model.reduction import Reduction
from dolfinx_whitneygp.parallel import total


class Report:
    """From `Surrogate.validate`. Print it, or `plot` it. Figures are equal on all ranks.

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
        true: The fluxes of the solves, ``(samples, ports)``.
        predicted: The model's.
        intervals: Their 95% intervals, ``(samples, ports, 2)``.
    """

    def __init__(self, model: Reduction, data: Dataset) -> None:
        space, self._model = model.space, model
        if not isinstance(data, Dataset) or len(data) == 0:
            raise ValueError("validate needs a Dataset with at least one solve.")
        if data.space.mesh is not space.mesh or set(data.space.ports) != set(space.ports):
            raise ValueError(
                "The dataset is on another mesh, or has other ports, than the model. "
                "Build or load it with the model's space."
            )
        check_names("the dataset", dict.fromkeys(data.parameters), model.circuit.parameters)
        theirs = [*data.parameters, *driven(data.space)]
        columns = [*(theirs.index(name) for name in model.circuit.bands.inputs.names[:-1]), -1]
        self._given = [
            Conditions(s.conditions.numbers[columns], s.conditions.profiles) for s in data.samples
        ]
        if model.solutions is not None:  # its form has the sources
            self._given = [Conditions(np.append(g.numbers[:-1], 0.0), {}) for g in self._given]
        order = [list(data.space.ports).index(name) for name in space.ports]
        self.true = np.array([sample.totals[order] for sample in data.samples])

        names = [name for name in model.circuit.outputs if name in data.outputs]
        fluxes, intervals, integrals, sources, outputs, self.outside = [], [], [], [], [], 0
        for given, sample in zip(self._given, data.samples):
            check_rows(model.circuit.bands.inputs, given.numbers[None])
            p = predict_fields(model, given)
            fluxes.append(list(p.flux.values()))
            intervals.append([p.interval(port) for port in space.ports])
            miss = np.abs(p.u.x.array[: len(sample.u)] - sample.u)
            within = miss <= 1.96 * p.u_std.x.array[: len(miss)]
            integrals.append(np.array([miss**2, sample.u**2, within]) @ space.volumes)
            sources.append(p.source)
            outputs.append([[sample.outputs[k], p.outputs[k], *p.interval(k)] for k in names])
            self.outside += p.outside
        self.predicted, self.intervals = np.array(fluxes), np.array(intervals)
        squared, norms, covered = total(space.comm, integrals).T
        self.field_errors = np.sqrt(_ratio(squared, np.where(norms > 0, norms, norms.mean())))
        self.field_error = float(self.field_errors.mean())
        self.field_coverage = float(covered.mean() / space.complex.volume)

        def by_port(values: np.ndarray) -> dict[str, float]:
            return dict(zip(space.ports, values.tolist()))

        errors, (low, high) = np.abs(self.predicted - self.true), self.intervals.transpose(2, 0, 1)
        size = np.abs(self.predicted).sum(1)
        slack = 1e-12 * size[:, None]  # a prescribed flux has a band of no width
        self.flux_error = by_port(_ratio(errors.mean(0), np.abs(self.true).mean(0)))
        self.coverage = by_port(((low - slack <= self.true) & (self.true <= high + slack)).mean(0))
        scale = np.where((size > 0) & (model.results.info["flux_scale"] == "log"), size, 1.0)[
            :, None
        ]
        self.width = by_port(
            _ratio(np.median((high - low) / scale, 0) / 2, (errors / scale).mean(0))
        )
        self.output_error: dict[str, float] = {}
        for name, table in zip(names, np.transpose(outputs, (1, 2, 0)) if names else ()):
            true, errors = table[0], np.abs(table[1] - table[0])
            self.output_error[name] = float(errors.mean() / (np.abs(true).mean() or 1.0))
            self.coverage[name] = float(np.mean((table[2] <= true) & (true <= table[3])))
            self.width[name] = float(np.median(table[3] - table[2]) / 2 / (errors.mean() or np.inf))
        self.imbalance = float(_ratio(np.abs(self.predicted.sum(1) - sources), size).max())
        self.data_imbalance = float(np.abs(data.imbalance).max())

    def __str__(self) -> str:
        column = max(4, *map(len, self.coverage))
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
                f"Validation on {len(self.true)} solves, {self.outside} outside what was trained",
                f"Field error: mean {self.field_error:.2e}, worst {self.field_errors.max():.2e}; "
                f"{self.field_coverage:.0%} within its 95% band",
                f"{'Port':<{column}}  Flux error  95% coverage  Half-width / error",
                *rows,
                f"Worst imbalance: {self.imbalance:.1e}",
                *unbalanced,
            ]
        )

    __repr__ = __str__

    def plot(self, path: PathLike | None = None) -> Any:
        """Draw errors, bands and the circuit over the mesh, at the worst sample. Collective.

        Args:
            path: An image file to write.

        Returns:
            A matplotlib Figure on rank 0, and None elsewhere.
        """
        from dolfinx_whitneygp.model.plots import plot_report

        worst = self._given[int(np.argmax(self.field_errors))]
        return plot_report(self, self._model, worst, path)


def _ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.divide(a, b, out=np.zeros_like(a), where=b > 0)
