"""From solves on many meshes to one basis, and to the coarse training set of the flux law."""

from __future__ import annotations

import dataclasses

import numpy as np
import torch

from dolfinx_whitneygp.circuit.bands.model import ErrorModel
from dolfinx_whitneygp.circuit.compiled import Circuit
from dolfinx_whitneygp.circuit.inputs.queries import Query
from dolfinx_whitneygp.circuit.readouts import Output, scale_at
from dolfinx_whitneygp.circuit.terms.diffusion import Diffusion, Loads
from dolfinx_whitneygp.coarse import whitney
from dolfinx_whitneygp.coarse.profiles import Profiles
from dolfinx_whitneygp.coarse.shapes import Outline, ShapeBasis, ShapeParts, cell_size, outline
from dolfinx_whitneygp.errors import warn
from dolfinx_whitneygp.fine.shapes import Shape
from dolfinx_whitneygp.gp.points import constant_trend
from dolfinx_whitneygp.gp.posterior import Regression
from dolfinx_whitneygp.parallel import extent, on_root, total
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.partitions.coarsen import (
    Coarse,
    embed,
    estimate_conductivity,
    load_shares,
)
from dolfinx_whitneygp.training.partitions.network.shapes import ShapeFit
from dolfinx_whitneygp.training.partitions.network.warm_up import warm_up
from dolfinx_whitneygp.training.processes import regress
from dolfinx_whitneygp.training.processes.calibrate import calibrate
from dolfinx_whitneygp.training.solves.samples import Samples, port_sizes
from dolfinx_whitneygp.training.validation import subsample

_OPERATOR_SHAPES = 4  # meshes that the operators are assembled on
_LEAD = 2.0  # by which nonlinear fields must beat linear ones: remeshing's noise blurs the two
#: By how much another mesh of one shape may change a measure, and a centroid over the box's size.
_MESHING = 0.02, 0.003
_REMESHING = 1.2  # the least standard deviation of a flux, in held-out errors


def fit_shapes(run: Run, samples: Samples) -> tuple[ShapeBasis, Coarse]:
    """The basis without a mesh, and the coarse training set. Collective.

    Raises:
        ValueError: If the options ask for what needs one mesh.
    """
    options = run.options
    comm = run.comm
    points = samples.points
    if options.basis not in ("auto", "network") or options.bilevel_steps:
        raise ValueError(
            "These solves are on several meshes. Only the network serves as their basis, and it "
            "takes no bilevel steps: leave basis, method and bilevel_steps at their defaults."
        )
    run.stage("shapes")
    shapes = [solve.shape for solve in samples.solves if solve.shape is not None]
    ends = np.array([extent(comm, shape.nodes.T) for shape in shapes])
    box = np.array([ends[:, 0].min(0), ends[:, 1].max(0)])
    expected = _fit_outline(run, samples, shapes, box)

    moments = _field_moments(run, samples, shapes, box)
    kernel = regress.search(run, "field", samples.inputs, points, moments, lead=_LEAD)
    linear = kernel.structure == "linear"
    fit = ShapeFit(run, samples, shapes, box, linear)
    options.check_size(len(shapes), fit.anchors.shape[1], len(samples.space.ports))
    by_centre = warm_up(fit)
    assert by_centre is not None
    parts = ShapeParts(*fit.trained(), linear, box, expected, fit.centres, np.sqrt(by_centre))
    basis = ShapeBasis(comm, parts, len(samples.space.ports), None)
    return basis, _coarsen(run, samples, shapes, parts, basis.states(points))


def _field_moments(run: Run, samples: Samples, shapes: list[Shape], box: np.ndarray) -> np.ndarray:
    """Means of each field less its offset, times a few cosines. They are linear in the field."""
    gdim = box.shape[1]
    waves = np.pi * np.array([*np.ndindex(*[{1: 6, 2: 3, 3: 2}[gdim]] * gdim)])
    rows = []
    for solve, shape, offset in zip(samples.solves, shapes, samples.inputs.offset(samples.x)):
        place = (shape.centroids - box[0]) / (box[1] - box[0])
        weighted = (solve.u - offset) * shape.volumes / shape.volume
        rows.append([weighted @ np.cos(place * wave).prod(1) for wave in waves])
    return total(run.comm, rows)


def _on_parameters(
    run: Run, samples: Samples, name: str, targets: np.ndarray
) -> tuple[Regression, regress.Errors]:
    """A regression on the parameters alone, and its held-out errors."""
    points = constant_trend(samples.points)
    kernel = regress.search(run, name, samples.inputs, points, targets, ["linear"])
    held = regress.validate(run, samples.folds, kernel, points, targets, 0)
    regression = on_root(run.comm, lambda: regress.regress(run.solver, kernel, points, targets))
    return regression, held


def _fit_outline(run: Run, samples: Samples, shapes: list[Shape], box: np.ndarray) -> Outline:
    """Regress the meshes' outlines on the parameters, and warn if those do not explain them."""
    table = np.array([outline(run.comm, shape, len(samples.space.ports)) for shape in shapes])
    is_measure = np.arange(table.shape[1]) % (1 + box.shape[1]) == 0
    means = table.mean(0)
    scales = np.where(is_measure & (means > 0), means, np.linalg.norm(box[1] - box[0]))
    table /= scales
    regression, held = _on_parameters(run, samples, "outline", table)
    missed = np.sqrt(np.mean(held.errors**2, axis=0))
    meshing = np.where(is_measure, *_MESHING)
    if np.any(missed > np.maximum(0.5 * table.std(0), meshing)):
        warn(
            "The meshes differ in ways that the parameters do not explain, so the model takes "
            "that for noise. Give every number that changes the shape as a parameter, or add "
            "solves."
        )
    tolerance = 4 * missed + 0.05 * np.ptp(table, axis=0) + meshing
    sizes = [cell_size(run.comm, shape) for shape in shapes]
    return Outline(regression, scales, tolerance, np.array([min(sizes), max(sizes)]))


def _coarsen(
    run: Run,
    samples: Samples,
    shapes: list[Shape],
    parts: ShapeParts,
    states: np.ndarray,
) -> Coarse:
    """The operators are the means of those on a few of the meshes, built one at a time."""
    rows = subsample(len(shapes), _OPERATOR_SHAPES)
    run.stage("operators", len(rows))
    laplacians = []
    shares = []
    metrics = []
    conductivities = []
    embeddings = []
    for row in rows:
        space = shapes[row].space(run.comm, samples.space.ports)
        basis = ShapeBasis(run.comm, parts, len(space.ports), Shape.of(space))
        W = basis(samples.points.take(slice(row, row + 1)))
        u = samples.inputs.offset(samples.x)[row] + states[row] @ W
        solves = [dataclasses.replace(samples.solves[row], u=u)]
        alone = dataclasses.replace(samples, space=space, solves=solves, x=samples.x[[row]])
        conductivity = estimate_conductivity(alone)
        operators = whitney.assemble(space, torch.from_numpy(W))
        laplacians.append(whitney.diffusion(space, operators, conductivity)[0].numpy())
        shares.append(load_shares(space, operators))
        metrics.append(operators.M0.numpy() / space.complex.volume)
        conductivities.append(conductivity)
        embeddings.append(embed(space, operators).ravel())
        space.destroy()
        run.bar.update()

    embedding = None
    if run.options.kernel == "shared":
        kernel = regress.blank_kernel(samples.inputs, "linear", "rbf", 1)
        kernel.theta[-1] = 0.0  # so few meshes give little more than the mean
        at = constant_trend(samples.points.take(rows))
        embedding = regress.regress(run.solver, kernel, at, np.array(embeddings))
    volume = float(np.mean([shape.volume for shape in shapes]))
    return Coarse(
        query=Query(samples.x),
        states=[states],
        metric=np.mean(metrics, axis=0),
        diffusion=Diffusion(np.mean(laplacians, axis=0)),
        loads=Loads(np.mean(shares, axis=0), volume),
        embedding=embedding,
        profiles=Profiles({}, {}, {}, {}),
        conductivity=float(np.mean(conductivities)),
    )


def at_mean_volume(samples: Samples, volume: float) -> tuple[Samples, np.ndarray]:
    """The solves less the source that each has beyond ``volume``, and `Loads.outlets`."""
    is_open = [kind != "flux" for kind in samples.inputs.ports.values()]
    outlets = port_sizes(samples.flux) ** 2 * is_open
    outlets /= outlets.sum()
    beyond = np.array([solve.shape.volume - volume for solve in samples.solves if solve.shape])
    surplus = samples.x[:, samples.inputs.source] * beyond
    return dataclasses.replace(samples, flux=samples.flux - np.outer(surplus, outlets)), outlets


def with_measure(run: Run, samples: Samples, circuit: Circuit, outlets: np.ndarray) -> Circuit:
    """The circuit of `at_mean_volume`, with the volume as a function of the parameters."""
    volumes = np.array([[solve.shape.volume] for solve in samples.solves if solve.shape])
    regression, held = _on_parameters(run, samples, "volume", np.log(volumes))
    calibration = calibrate(samples.inputs, samples.points.coordinates, [regression.kernel], *held)
    measure = run.comm.bcast(Output("volume", regression, 1.0, calibration, float(volumes.mean())))
    equations = circuit.engine.equations
    terms = [
        dataclasses.replace(term, measure=measure, outlets=outlets)
        if isinstance(term, Loads)
        else term
        for term in equations.terms
    ]
    # Another mesh of a trained shape has other fluxes, and no solve shows by how much. So no band
    # is narrower, for its flux, than the held-out errors were.
    calibration = circuit.engine.errors.calibration
    sizes = port_sizes(samples.flux / scale_at(equations.logarithm, samples.points))
    calibration = dataclasses.replace(
        calibration, precision=_REMESHING * calibration.typical / sizes
    )
    return Circuit(dataclasses.replace(equations, terms=terms), ErrorModel(calibration))
