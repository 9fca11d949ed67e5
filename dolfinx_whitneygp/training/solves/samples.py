"""A dataset made ready for training: repeats merged, inputs scaled, profiles reduced."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from dolfinx_whitneygp.circuit.inputs.scaled import INTERIOR, Inputs
from dolfinx_whitneygp.coarse.profiles import encode
from dolfinx_whitneygp.errors import grouped
from dolfinx_whitneygp.fine.conditions import SOURCE, entry_ports, weights
from dolfinx_whitneygp.fine.dataset import Dataset
from dolfinx_whitneygp.fine.features import scatter
from dolfinx_whitneygp.fine.modes import decompose
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.fine.ports import Port
from dolfinx_whitneygp.fine.sample import Sample
from dolfinx_whitneygp.fine.space import FineSpace, with_ports
from dolfinx_whitneygp.gp.points import Points
from dolfinx_whitneygp.model.storage import Info
from dolfinx_whitneygp.parallel import extent, on_root, total
from dolfinx_whitneygp.training.design.grids import grid_levels
from dolfinx_whitneygp.training.design.scaling import describe_inputs, with_fields
from dolfinx_whitneygp.training.design.ties import find_ties
from dolfinx_whitneygp.training.solves.rounding import without_round_off
from dolfinx_whitneygp.training.validation import Fold, folds_of

_MODES = 24  # of one profile, at most
_NEAR_REST = 0.15  # share of the solves, the smallest, that count as being as large as the next
_SMALL_FIELD = 0.3  # of the fields' root mean square: the least norm that an error is relative to
_REPEAT = 1e-6  # the distance of coordinates within which two solves are one
_NEAR_REPEAT = 2e-3  # and within which they would predict each other, so share a fold
_MANY = 256  # solves, above which fewer folds must do
_FOLDS = 16
_FEWER_FOLDS = 5
_ROUND_OFF = 1e-9  # of a solve's fluxes


class TrainingSet(Protocol):
    """What steady solves and the steps of runs have alike. `Samples` says what each is."""

    space: FineSpace
    form: FineForm | None
    inputs: Inputs
    x: np.ndarray
    points: Points

    @property
    def rated(self) -> np.ndarray:
        """The rows of inputs, each with its rate ``1 / dt``."""

    def columns(self, rows: np.ndarray) -> np.ndarray:
        """The fields of some rows, as the columns that the form's terms read."""


@dataclass
class Samples:
    """The training set. Only ``solves`` and ``shapes`` are sharded.

    Attributes:
        data: The dataset.
        space: The fine space, with its ports as a circuit from data alone sees them.
        solves: The solves, without repeats.
        shapes: By location, the modes of the profiles that were seen there.
        inputs: The scaling of the inputs.
        x: The rows of inputs.
        points: The same for kernels.
        flux: The port totals.
        moments: Each field's root mean square about its offset, and about its mean.
        unit: Size of the fields about their offset.
        fold: The validation fold of each solve. A group shares one.
        imbalance: The largest of `Dataset.imbalance`, in size.
        group: The same number for solves that are held out together, such as near repeats.
        outputs: The values of each output.
        form: The user's problem, or a system's unknown, if there is one.
    """

    data: Dataset
    space: FineSpace
    solves: list[Sample]
    shapes: dict[str, np.ndarray]
    inputs: Inputs
    x: np.ndarray
    points: Points
    flux: np.ndarray
    moments: np.ndarray
    unit: float
    fold: np.ndarray
    imbalance: float
    group: np.ndarray
    outputs: dict[str, np.ndarray]
    form: FineForm | None

    @property
    def folds(self) -> list[Fold]:
        """The folds of validation."""
        return folds_of(self.fold)

    @property
    def rated(self) -> np.ndarray:
        """The rows of inputs, each with the rate ``1 / dt`` of a steady solve."""
        return np.pad(self.x, ((0, 0), (0, 1)))

    @property
    def summary(self) -> np.ndarray:
        """Numbers by which a checkpoint knows these solves again."""
        x = comparable(self.inputs, self.x)
        return np.column_stack([x, self.flux, self.moments, *self.outputs.values()])

    @property
    def info(self) -> Info:
        """What `Surrogate.info` says of it."""
        return {"samples": len(self.x), "imbalance": self.imbalance}

    def columns(self, rows: np.ndarray) -> np.ndarray:
        """Some of the solves, as the columns that the form's terms read."""
        assert self.form is not None
        return np.hstack([self.form.state(self.solves[row].values) for row in rows])

    def extremes(self) -> np.ndarray:
        """Each field's least and greatest value less its offset, ``(solves, 2)``. Collective."""
        ends = np.array([extent(self.space.comm, solve.u) for solve in self.solves])
        return ends - self.inputs.offset(self.x)[:, None]


def comparable(inputs: Inputs, x: np.ndarray) -> np.ndarray:
    """Rows of inputs with no column that is round-off alone, as a field's last numbers may be."""
    x = x.copy()
    x[:, inputs.rests] += 1
    for columns in inputs.amounts.values():
        x[:, columns] += 2 * np.abs(x[:, columns]).max(initial=0)
    return x


def port_sizes(flux: np.ndarray) -> np.ndarray:
    """Root mean square flux of each port, kept off zero."""
    sizes = np.sqrt(np.mean(flux**2, axis=0))
    return np.maximum(sizes, 1e-6 * sizes.max() or 1.0)


def floored(sizes: np.ndarray) -> np.ndarray:
    """Sizes that the solves' errors can be relative to, even near equilibrium."""
    return np.maximum(sizes, np.quantile(sizes, _NEAR_REST) or sizes.max() or 1.0)


def field_sizes(norms: np.ndarray, unit: float) -> np.ndarray:
    """The fields' norms, with a floor so that their errors can be relative to them."""
    return np.maximum(norms, _SMALL_FIELD * np.sqrt(np.mean(norms**2)) or unit)


def prepare(data: Dataset, seed: int, rounding: bool = False) -> Samples:
    """The training set of a steady scalar. Collective.

    ``rounding`` is for a network that starts from a regression of the fields.

    Raises:
        ValueError: If there are too few distinct samples.
    """
    space = data.space
    solves = _solves(data)
    if rounding:
        solves = [without_round_off(space.comm, solve) for solve in solves]
    shapes = _shapes(space, solves)
    x = np.array([encode(space, shapes, solve.conditions)[0] for solve in solves])
    flux = np.array([solve.totals for solve in solves])
    if data.form is not None:
        space, flux = _without_form(space, x[:, len(data.parameters) :], flux)
    if not flux.any():
        raise ValueError("Every flux is zero, so there is no law to learn. Add solves with a flux.")
    cells = [(s.u, (s.shape or space).volumes) for s in solves]
    volumes = np.array([(s.shape or space.complex).volume for s in solves])
    means = total(space.comm, [u @ w for u, w in cells]) / volumes
    variations = total(space.comm, [(u - m) ** 2 @ w for (u, w), m in zip(cells, means)])
    variations = np.sqrt(variations / volumes)

    kinds = {name: port.kind for name, port in space.ports.items()}
    values = x[:, len(data.parameters) :][:, : len(entry_ports(space))]
    values = values[:, [kinds[name] == "value" for name in entry_ports(space)]]
    contrast = np.ptp(values, axis=1) if values.size else 0 * means
    unit = float(np.sqrt(np.mean(variations**2 + contrast**2)))
    unit = unit if unit > 1e-13 * np.abs(means).max() else float(np.abs(means).max() or 1.0)
    conductance = (np.median(np.abs(flux).max(1)) or np.abs(flux).max()) / unit
    locations = [*entry_ports(space), SOURCE]
    locations += [location for location, modes in shapes.items() for _ in modes]
    per_kind = {"value": conductance, "flux": 1.0}
    unit_flux = np.array(
        [space.complex.volume if at == SOURCE else per_kind[kinds[at]] for at in locations]
    )

    def describe(rows: np.ndarray) -> Inputs:
        origin = float(means[rows].mean())
        return describe_inputs(x[rows], data.parameters, data.periodic, kinds, unit_flux, origin)

    coordinates = describe(np.arange(len(x))).points(x).coordinates
    outputs = np.column_stack([flux / unit / conductance, means / unit, variations / unit])
    keep, near = _distinct(coordinates, outputs)
    inputs = describe(keep)
    x = x[keep]
    departures = means[keep] - inputs.offset(x)
    readings = np.column_stack([flux[keep] / np.abs(flux).max(), departures / unit])
    moments = np.column_stack([np.hypot(departures, variations[keep]), variations[keep]])
    solves = [solves[i] for i in keep]
    samples = _in_folds(data, solves, inputs, x, flux[keep], moments, readings, near, seed)
    return replace(samples, space=space, shapes=shapes, unit=unit)


def prepare_system(data: Dataset, seed: int) -> Samples:
    """As `prepare`, with each field measured against its own variation. Collective."""
    space = data.space
    solves = _solves(data)
    assert data.form is not None
    x = np.array([solve.conditions.numbers for solve in solves])
    flux = np.array([solve.totals for solve in solves])
    means, units = data.form.scales([solve.u for solve in solves])
    tables = (solve.u.reshape(len(units), -1) - means[:, None] for solve in solves)
    squares = total(space.comm, [units**-2 @ table**2 @ space.volumes for table in tables])
    sizes = np.sqrt(squares / space.complex.volume)[:, None]
    keep, near = _distinct(describe_by_span(data, x, flux).points(x).coordinates, sizes)
    x = x[keep]
    flux = flux[keep]
    solves = [solves[i] for i in keep]
    inputs = describe_by_span(data, x, flux)
    # A mean may vanish by symmetry, so these have weights that no symmetry shares.
    weights = scatter(space, space.centroids) * space.volumes / space.complex.volume
    averages = total(space.comm, [s.u.reshape(len(units), -1) @ weights for s in solves]) / units
    return _in_folds(data, solves, inputs, x, flux, np.tile(sizes[keep], 2), averages, near, seed)


def _solves(data: Dataset) -> list[Sample]:
    if (count := len(data.samples)) < 3:
        raise ValueError(f"Too few samples: {count}. Add solves; fitting needs at least 3.")
    return list(data.samples)


def _in_folds(
    data: Dataset,
    solves: list[Sample],
    inputs: Inputs,
    x: np.ndarray,
    flux: np.ndarray,
    moments: np.ndarray,
    readings: np.ndarray,
    near: np.ndarray,
    seed: int,
) -> Samples:
    """The set of distinct solves, with their inputs' ties. Collective.

    They are grouped as `grid_levels` finds from the ``readings``, or else by ``near`` repeats.
    """
    comm = data.space.comm
    inputs.ties = on_root(comm, lambda: find_ties(inputs, x))
    levels = on_root(comm, lambda: grid_levels(inputs, x, readings))
    group = comm.bcast(near) if levels is None else levels
    count = _FOLDS if len(x) <= _MANY else _FEWER_FOLDS
    return Samples(
        data=data,
        space=data.space,
        solves=solves,
        shapes={},
        inputs=inputs,
        x=x,
        points=inputs.points(x),
        flux=flux,
        moments=moments,
        unit=1.0,
        fold=np.random.default_rng(seed).permutation(group.max() + 1)[group] % count,
        imbalance=float(np.abs(data.imbalance).max()),
        group=group,
        outputs={name: np.array([s.outputs[name] for s in solves]) for name in data.outputs},
        form=data.form,
    )


def _distinct(coordinates: np.ndarray, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows without their repeats, and for each its group of near repeats.

    A repeat tells a likelihood that there is no noise, and nothing else.
    """
    repeats = _clusters(np.hstack([coordinates, 0.01 * outputs]), _REPEAT)
    keep = np.sort(np.unique(repeats, return_index=True)[1])
    near = _clusters(coordinates[keep], _NEAR_REPEAT)
    if near.max() < 2:  # replicates of one or two noisy experiments
        near = np.arange(len(keep))
    return keep, near


def describe_by_span(data: Dataset, x: np.ndarray, flux: np.ndarray) -> Inputs:
    """The scaling of rows whose entries have no common unit: each one's span is worth a flux."""
    kinds = {name: port.kind for name, port in data.space.ports.items()}
    vectors = grouped([*data.parameters, *data.entries])
    numbers = x.copy()  # the amounts of a field's modes have no scale or pattern of their own
    for name in data.held_out:
        numbers[:, vectors[name]] = 0
    loads = numbers[:, len(data.parameters) : -1]
    spans = np.ptp(loads, axis=0)
    size = np.abs(flux).max(initial=0) or 1.0
    other = spans.max(initial=0) or np.abs(loads).max(initial=0) or 1.0
    unit_flux = np.append(size / np.where(spans > 0, spans, other), data.space.complex.volume)
    for name in data.held_out.keys() & grouped(data.entries).keys():
        unit_flux[vectors[name] - len(data.parameters)] = 0
    inputs = describe_inputs(
        numbers, data.parameters, data.periodic, kinds, unit_flux, 0.0, data.entries
    )
    return with_fields(inputs, x, data.held_out)


def _without_form(
    space: FineSpace, entries: np.ndarray, flux: np.ndarray
) -> tuple[FineSpace, np.ndarray]:
    """Ports and fluxes that keep their meaning where the form's sources and terms are not known.

    The interior port takes up the source. An entry that is not its port's total is just a load.
    """
    ports = dict(space.ports)
    sizes = np.abs(flux).sum(1)
    for name, entry in zip(entry_ports(space), entries.T):
        gaps = np.abs(flux[:, list(ports).index(name)] - entry)
        if ports[name].kind == "flux" and np.any(gaps > _ROUND_OFF * sizes):
            ports[name] = Port(ports[name].where)
    if np.any(np.abs(flux.sum(1)) > _ROUND_OFF * np.maximum(sizes, 1e-3 * sizes.max())):
        ports[INTERIOR] = Port([], kind="outflow")
        flux = np.column_stack([flux, -flux.sum(1)])
    return with_ports(space, ports), flux


def _clusters(points: np.ndarray, radius: float) -> np.ndarray:
    """A label for each point, shared by those that a chain of steps within the radius joins."""
    tree = KDTree(np.column_stack([points, np.zeros(len(points))]))
    links = tree.sparse_distance_matrix(tree, radius, output_type="coo_matrix")
    links.data[:] = 1
    return connected_components(links, directed=False)[1]


def _shapes(space: FineSpace, solves: list[Sample]) -> dict[str, np.ndarray]:
    """The leading modes of each location's profiles: all of them, if they are few."""
    shapes = {}
    for location in [*space.ports, SOURCE]:
        profiles = [
            s.conditions.profiles[location] for s in solves if location in s.conditions.profiles
        ]
        if profiles:
            coefficients, modes = decompose(
                space.comm, profiles, weights(space, location), tolerance=1e-6
            )
            sizes = np.linalg.norm(coefficients, axis=0)
            count = int(np.sum(sizes > 1e-3 * sizes[0]))
            if count < len(sizes) or count > min(len(solves) - 3, _MODES):
                count = min(count, max(len(solves) // 4, 1), _MODES)
            shapes[location] = modes[:count].copy()
    return shapes
