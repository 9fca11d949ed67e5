"""A dataset in its file."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from dolfinx_whitneygp.errors import MAX_SAMPLES
from dolfinx_whitneygp.files import container
from dolfinx_whitneygp.fine import sharding
from dolfinx_whitneygp.fine.conditions import SOURCE, Conditions
from dolfinx_whitneygp.fine.nodes import placed, unmoved
from dolfinx_whitneygp.fine.physics.binding import Binding
from dolfinx_whitneygp.fine.physics.declared.declaration import Physics
from dolfinx_whitneygp.fine.physics.files.storage import (
    describe_form,
    has_interior_facets,
    has_moving_nodes,
    read_form,
)
from dolfinx_whitneygp.fine.physics.files.vectors import mismatch
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.fine.physics.snapshots import Snapshots
from dolfinx_whitneygp.fine.sample import Sample
from dolfinx_whitneygp.fine.shape_files import ShapeShards, describe_shapes
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.parallel import collective, total

_SAME_MEANS = 1e-4  # relative; a mesh counts as the file's if it is within 1e-6 of it


def write_dataset(data: Any, path: container.PathLike) -> None:
    """Write a `Dataset` with its mesh, its ports and its form. Collective."""
    samples = data.samples
    facets = {i: s.facets for i, s in enumerate(samples) if s.facets is not None}
    about, arrays = sharding.describe(data.space, facets=bool(facets))
    element, mesh = sharding.describe_mesh(data.space.mesh)
    arrays |= mesh | {
        "u": [s.u[: len(data.space.volumes)] for s in samples],
        "flux": list(facets.values()),
    }
    owners = []
    for index, location in enumerate([*data.space.ports, SOURCE]):
        owners.append([i for i, s in enumerate(samples) if location in s.conditions.profiles])
        arrays[f"profile.{index}"] = [samples[i].conditions.profiles[location] for i in owners[-1]]
    physics = None
    shapes = None
    runs, modes, histories = data.runs.describe()
    if data.shaped:
        shapes, arrays = describe_shapes(data.space, samples)
    if data.form is not None and len(data):
        of_inputs = [snapshots.store.modes for snapshots in data.snapshots]
        vectors = [*(s.values for s in samples), *modes]
        physics, more = describe_form(data.form, vectors, of_inputs, histories)
        arrays |= more
    else:
        arrays |= {
            "runs": modes,
            "heater": [] if data.runs.source_shape is None else [data.runs.source_shape],
        }
    tree = {
        "space": about,
        "element": element,
        "parameters": data.parameters,
        "entries": data.entries,
        "periodic": data.periodic,
        "numbers": np.array([s.conditions.numbers for s in samples]),
        "totals": np.array([s.totals for s in samples]),
        "with_flux": list(facets),
        "with_profile": owners,
        "outputs": {k: np.array([s.outputs[k] for s in samples]) for k in data.outputs},
        "physics": physics,
        "runs": runs,
        "shapes": shapes,
        "sources": np.array([s.source for s in samples]),
        "snapshots": {
            "of_samples": [sample.snapshot for sample in samples],
            "stores": [snapshots.describe() for snapshots in data.snapshots],
        },
        "imbalance": float(np.abs(data.imbalance).max(initial=0)),
    }
    container.write(path, "dataset", tree, arrays, data.space.comm)


def read_dataset(
    cls: Any,
    path: container.PathLike,
    comm: MPI.Intracomm,
    space: FineSpace | None,
    physics: Physics | None,
) -> Any:
    """The dataset of the class ``cls``, on the user's ``space`` if that is given. Collective."""
    with collective(comm):
        file = container.Reader(path, ["dataset"])
        if file.shape("u")[1] > MAX_SAMPLES:
            raise ValueError(f"{path} has more than {MAX_SAMPLES:,} samples, the limit.")
        if comm.rank == 0:
            file.verify()
        shaped = file.tree("shapes") is not None
        has_ghosts = has_interior_facets(file)
        moves = has_moving_nodes(file)
    if shaped:
        return _read_solves(cls, file, ShapeShards(file, comm, space), physics)
    if space is None and physics is not None:
        with placed(physics.mesh, physics.nodes):
            space = sharding.space_on(file, physics.mesh)
    space = space or sharding.restore_space(file, comm, has_ghosts)
    with unmoved(space, moves):
        return _read_solves(cls, file, sharding.Shards(file, space), physics)


def _read_solves(cls: Any, file: container.Reader, shards: Any, physics: Physics | None) -> Any:
    comm = shards.space.comm
    shaped = isinstance(shards, ShapeShards)
    with collective(comm), file.parsing():
        tree = file.tree()
        data = cls(shards.space, periodic=tree["periodic"])
        data.parameters = tree["parameters"]
        rows = zip(tree["numbers"], shards.read("u", "cells"), tree["totals"], strict=True)
        samples = [Sample(Conditions(x, {}), u, totals, None) for x, u, totals in rows]
        if tree["with_flux"]:
            for i, facets in zip(tree["with_flux"], shards.read("flux", "facets"), strict=True):
                samples[i].facets = facets
        for index, location in enumerate([*data.space.ports, SOURCE]):
            stored = shards.read(f"profile.{index}", sharding.rows_of(data.space, location))
            for i, values in zip(tree["with_profile"][index], stored, strict=True):
                samples[i].conditions.profiles[location] = values
        for name, values in (tree["outputs"] or {}).items():
            data.outputs.append(name)
            for sample, value in zip(samples, values.tolist(), strict=True):
                sample.outputs[name] = value
        for sample, shape in zip(samples, shards.shapes if shaped else ()):
            sample.shape = shape
        data.samples = samples
        entries = tree["physics"]["facts"].entries if tree["physics"] else ()
        inputs = len(data.parameters) + len(entries) + 1
    functions = (physics.varying if physics else {}).items()
    own = {name: f.function_space for name, f in functions if isinstance(f, dolfinx.fem.Function)}
    data.form, vectors, of_inputs, histories, _ = read_form(file, data.space, inputs, own)
    if data.form is not None:
        with collective(comm), file.parsing():
            for sample, values, source in zip(
                samples, vectors[: len(samples)], tree["sources"], strict=True
            ):
                sample.values = values
                sample.source = source
        if samples and not data.form.is_system:
            _check_means(file, data.form, samples[-1])
        for sample in samples if data.form.is_system else ():
            sample.u = data.form.averages @ sample.values
        data.entries = data.form.facts.entries
        if data.form.is_declared:
            data.binding = Binding(data.space, physics, data.form, data.parameters)
    with collective(comm), file.parsing():
        if tree["runs"] is not None:
            modes = shards.read("runs", "cells") if data.form is None else vectors[len(samples) :]
            data.runs.restore(tree["runs"], modes, histories, data.form)
            data.runs.source_shape = next(iter(shards.read("heater", "cells")), None)
        if of_inputs:
            _restore_snapshots(data, tree["snapshots"], of_inputs)
    return data


def _restore_snapshots(data: Any, tree: dict[str, Any], modes: list[np.ndarray]) -> None:
    for own, about, vectors in zip(data.form.varying, tree["stores"], modes, strict=True):
        data.snapshots.append(Snapshots.restored(own.space, about, vectors))
    for sample, index in zip(data.samples, tree["of_samples"], strict=True):
        sample.snapshot = index
    indices = [*tree["of_samples"], *(index for run in data.runs.runs for index in run.snapshots)]
    if any(sorted(indices) != list(range(len(snapshots))) for snapshots in data.snapshots):
        raise ValueError("its solves do not fit the fields of their inputs")


def _check_means(file: container.Reader, form: FineForm, sample: Sample) -> None:
    """Raise unless a solve's degrees of freedom give its stored cell means.

    Nothing else shows that those of a discontinuous element were read in the wrong order.
    """
    difference = form.averages @ sample.values - sample.u
    error, size = total(form.space.comm, [np.abs(difference).sum(), np.abs(sample.u).sum()])
    if error > _SAME_MEANS * size:
        raise mismatch(file)
