"""A model's file: its circuit, its field map, and what its fit found."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import dolfinx
import numpy as np

from dolfinx_whitneygp.circuit.compiled import Circuit, read_circuit, stored
from dolfinx_whitneygp.circuit.terms.form import Matrices
from dolfinx_whitneygp.circuit.terms.previous_field import PreviousField
from dolfinx_whitneygp.coarse.basis import Basis
from dolfinx_whitneygp.coarse.profiles import Profiles
from dolfinx_whitneygp.coarse.shapes import ShapeBasis
from dolfinx_whitneygp.coarse.solutions import SolutionBasis
from dolfinx_whitneygp.coarse.time_basis import TimeBasis
from dolfinx_whitneygp.files import container
from dolfinx_whitneygp.files.schema import BRANCHES, record
from dolfinx_whitneygp.fine import sharding
from dolfinx_whitneygp.fine.conditions import SOURCE
from dolfinx_whitneygp.fine.nodes import unmoved
from dolfinx_whitneygp.fine.physics.files.storage import has_moving_nodes, read_form
from dolfinx_whitneygp.fine.shapes import with_layout
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.gp.kernels import Kernel
from dolfinx_whitneygp.model.maps.field_map import FieldMap
from dolfinx_whitneygp.model.maps.modes import FormModes, RunModes
from dolfinx_whitneygp.model.maps.partitions import FluxModes, MeshPartitions
from dolfinx_whitneygp.model.maps.shapes import ShapePartitions
from dolfinx_whitneygp.parallel import collecting, collective

#: What training chose and measured. The keys are for reading, and the values are plain JSON.
Info = dict[str, Any]


@record("Extras")
@dataclass
class FitResults:
    """What a fit found besides the circuit and the fields.

    Attributes:
        info: What training chose and measured.
        history: The losses of each stage.
        kernels: The kernels that each search found.
    """

    info: Info
    history: dict[str, np.ndarray] = field(default_factory=dict)
    kernels: dict[str, Kernel] = field(default_factory=dict)


class Trained(NamedTuple):
    """All that a `Surrogate` holds."""

    circuit: Circuit
    fields: FieldMap
    results: FitResults


def write_model(path: container.PathLike, model: Trained) -> None:
    """Write a model's file, atomically. Collective."""
    space = model.fields.space
    own = model.fields.stored()
    about, mesh = sharding.describe(space, facets="flux" in own.tree)
    tree: dict[str, object] = dict.fromkeys(BRANCHES["model"].split())
    tree |= {"space": about, "circuit": stored(model.circuit), "extras": model.results}
    tree |= {"info": model.results.info, **own.tree}
    arrays = own.arrays if "shapes" in own.tree else mesh | own.arrays
    container.write(path, "model", tree, arrays, space.comm)


def read_model(path: container.PathLike, space: FineSpace | dolfinx.mesh.Mesh) -> Trained:
    """Read a model's file, on any number of ranks. Collective."""
    with collecting(space.comm), collective(space.comm):
        file = container.Reader(path, ["model"])
    with collective(space.comm), file.parsing():
        circuit = read_circuit(file)
        results = file.tree("extras")
        conductivity = results.info.get("diffusion", 1.0)
        moves = has_moving_nodes(file)
        shapes = file.tree("shapes")
        if shapes is not None:
            wanted, parts = shapes
    if shapes is None:
        space = space if isinstance(space, FineSpace) else sharding.space_on(file, space)
        with unmoved(space, moves):
            return Trained(circuit, _read_fields(file, space, circuit, conductivity), results)
    if not isinstance(space, FineSpace):
        raise TypeError("A model of several shapes needs a FineSpace with its ports, not a mesh.")
    space = with_layout(space, wanted, f"file {file.path}")
    basis = ShapeBasis(space.comm, parts, len(space.ports), None)
    return Trained(circuit, ShapePartitions(space, basis, conductivity), results)


def _read_fields(
    file: container.Reader, space: FineSpace, circuit: Circuit, conductivity: float
) -> FieldMap:
    """The map of a model on one mesh."""
    equations = circuit.engine.equations
    shards = sharding.Shards(file, space)
    space = shards.space
    form, vectors, _, histories, places = read_form(file, space, len(circuit.ranges))
    with collective(space.comm), file.parsing():
        inputs = equations.inputs
        counts = {own.space.facts.name: len(own.vectors) for own in form.varying} if form else {}
        if counts != {name: len(inputs.vectors[name]) for name in inputs.fields}:
            raise ValueError("the modes of its inputs do not fit its circuit")
        modes, queries, deviations = (
            shards.read(k, "cells") for k in ("modes", "queries", "deviations")
        )
        if not (file.has("basis") or file.has("solutions")):
            vectors = modes if form is None else vectors
            if len(vectors) != equations.history_size:
                raise ValueError("its modes do not fit its circuit")
            return RunModes(TimeBasis(space, form, vectors, deviations.ravel()))
        solutions = None
        if form is not None:
            known = equations.term(Matrices)
            states = len(vectors) - len(form.lifts)
            if known and (known.lifted != form.facts.lifted or known.states != states):
                raise ValueError("its form does not fit its circuit")
            previous = equations.term(PreviousField)
            if len(places) != (previous.local.stop - previous.shared if previous else 0):
                raise ValueError("its history does not fit its circuit")
            parts = file.tree("solutions")
            local = len(form.scheme.local) if form.scheme else 0
            if parts.limits is not None and parts.limits.shape != (local, 2):
                raise ValueError("its history does not fit its modes")
            solutions = SolutionBasis(form, parts, vectors, deviations.ravel(), places, histories)
        if file.has("basis"):
            basis = Basis(space, file.tree("basis"), modes, queries, deviations)
            flux = None
            if file.has("flux"):
                flux = FluxModes(file.tree("flux"), shards.read("flux", "facets"))
            profiles = _read_profiles(file, shards)
            return MeshPartitions(space, basis, conductivity, profiles, flux, solutions)
        if solutions is None:
            raise ValueError("it lacks the form of its solutions")
        return FormModes(solutions, equations.storage is not None)


def _read_profiles(file: container.Reader, shards: sharding.Shards) -> Profiles:
    profiles = Profiles({}, {}, *file.tree("profiles"))
    for index, location in enumerate([*shards.space.ports, SOURCE]):
        rows = sharding.rows_of(shards.space, location)
        for name, target in (("shapes", profiles.shapes), ("effects", profiles.effects)):
            if len(array := shards.read(f"{name}.{index}", rows)):
                target[location] = array
    return profiles
