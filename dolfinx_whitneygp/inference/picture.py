"""A posterior's corner plot, beside the fit to each sensor."""

from __future__ import annotations

import math

import corner
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from dolfinx_whitneygp.circuit.bands.model import quantile
from dolfinx_whitneygp.circuit.engine import USUAL_LEVEL
from dolfinx_whitneygp.inference.estimate import Estimate

_PANEL = 1.8  # inches
_FIT_WIDTH = 4.5
_SENSORS_A_COLUMN = 6


def drawn(
    samples: dict[str, np.ndarray],
    best: dict[str, float],
    found: Estimate,
    times: np.ndarray | None,
) -> Figure:
    """The figure. ``times`` are the ends of the steps, if the measurements are of a run."""
    sensors = len(found.measured.names)
    columns = math.ceil(sensors / _SENSORS_A_COLUMN)
    rows = math.ceil(sensors / columns)
    side = _PANEL * max(len(samples) + 0.5, 0.7 * rows, 2.5)
    widths = side, _FIT_WIDTH * columns
    figure = Figure(figsize=(sum(widths), side))
    left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=widths)[0]
    corner.corner(
        np.column_stack(list(samples.values())),
        labels=list(samples),
        truths=list(best.values()) if len(best) > 1 else None,  # corner fails on one
        levels=(0.68, USUAL_LEVEL),
        smooth=1.0,
        plot_datapoints=False,
        max_n_ticks=3,
        labelpad=0.18,
        quiet=True,
        fig=left,
    )
    for axis in (axis for axes in left.axes for axis in (axes.xaxis, axes.yaxis)):
        if isinstance(axis.get_major_formatter(), ScalarFormatter):
            axis.set_major_formatter("{x:.8g}")  # a common factor would lie in the next panel
    if len(best) == 1:
        left.axes[0].axvline(*best.values())
    left.subplots_adjust(left=1.25 / side, bottom=1.25 / side, top=0.95)
    layout = {"left": 0.8 / widths[1], "right": 0.97, "bottom": 0.55 / side, "top": 0.92}
    grid = right.subplots(rows, columns, sharex=True, squeeze=False, gridspec_kw=layout)
    for sensor, axes in enumerate(grid.T.flat):
        if sensor < sensors:
            _draw_fit(axes, found, sensor, times)
        else:
            axes.set_axis_off()
    grid[0, 0].legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
    for axes in grid[-1]:
        axes.set_xlabel("experiment" if times is None else "time")
    return figure


def _draw_fit(axes: Axes, found: Estimate, sensor: int, times: np.ndarray | None) -> None:
    """The measurements with their noise, and the posterior's readings with the model's band."""
    z = quantile(USUAL_LEVEL)
    measured = found.measured
    readings = found.readings.values[..., sensor]
    best = readings[0]
    reach = z * np.hypot(np.nanstd(readings, axis=0), found.std[:, sensor])
    label = f"fit, {USUAL_LEVEL:.0%}"
    if times is None:
        places = np.arange(len(best))
        axes.errorbar(places + 0.1, best, reach, fmt="s", color="C0", label=label)
        axes.set_xlim(-0.5, len(best) - 0.5)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    else:
        places = times
        axes.plot(times, best, color="C0", label=label)
        axes.fill_between(times, best - reach, best + reach, color="C0", alpha=0.3, linewidth=0)
    taken = measured.taken[:, sensor]
    values = measured.values[taken, sensor]
    noise = z * measured.noise[taken, sensor]
    axes.errorbar(places[taken], values, noise, fmt="k.", ms=3, lw=0.4, zorder=1, label="measured")
    axes.set_ylabel(measured.names[sensor])
