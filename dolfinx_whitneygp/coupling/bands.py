"""The standard deviation of a result of joined parts.

With the adjoint weights w, a result's error is ``sum over the parts of w . (the error of y)``.
Parts of one model err alike, and so do the readings of one part: their deviations add up, and not
their squares. A part conserves exactly, so the share of w that is a uniform level or a rigid
rotation meets no error, and is projected out.

The shapes that a joint lacks add ``sum_j conductance_j |c_j| |w_j|`` over those shapes. That is
extrapolated from the last shapes that it has. A port with only its mean has none, and takes the
part's mean gradients as if they ran along the port.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator
from functools import cached_property

import numpy as np

from dolfinx_whitneygp.circuit.inputs.scaled import INTERIOR
from dolfinx_whitneygp.coupling.batch import Settled
from dolfinx_whitneygp.coupling.component import Component
from dolfinx_whitneygp.coupling.device import Device
from dolfinx_whitneygp.coupling.network import Group
from dolfinx_whitneygp.parallel import collective, extent, total

LOCKED = (
    "A port passes only the mean of a vector, and so cannot turn. A structure that bends may be "
    "many times too stiff. Train the port with a Function as its entry."
)
_RIDGE = 1e-12  # keeps a balance that meets no error from a division by zero
_KEPT = 1e-6  # of the currents: a sum that changes by less is a balance that the model keeps
_WIDTHS = {2: np.sqrt(12), 3: np.sqrt(6)}  # of a straight edge and of a square, over their radius
_CUBIC = 0.1  # of the linear shape's energy: a half wave across a port has 0.04 in the cubic one
_FLAT = 1e-6  # of the spread of the ports' centres: a direction along which they give no gradient
_TWO_PAIRS = 5  # the least degree with two pairs of degrees above the linear one, to compare
_TINY = np.finfo(float).tiny


class GroupErrors:
    """The errors of a group's parts at a solution. Not collective.

    Args:
        group: The group.
        is_free: The mask ``(parts, ports)`` of the ports whose true value may be any function, of
            which the shapes hold only a part: joints, and terminals on a host.
    """

    def __init__(self, group: Group, is_free: np.ndarray) -> None:
        self.settled: Settled = group.batch.settled()
        self._group = group
        self._component = group.component
        self._is_free = is_free
        self._coefficients = group.batch.coefficients
        self._conductances = group.conductances()
        self._turns = np.reshape([*_turns(group.component)], (-1, len(group.component.trial)))
        self._balances = _balances(group, self._turns)
        cannot_turn = [port.lacks_linear for port in group.component.ports]
        #: Mask of the parts that have a vector on a port which cannot turn.
        self.is_locked = (is_free & cannot_turn).any(1) & bool(len(self._turns))

    def of_parts(self, weights: np.ndarray) -> np.ndarray:
        """The standard deviation that each part's own error gives ``weights . y``."""
        return np.vecdot(np.abs(self.relative(weights)), self.settled.std)

    def of_shapes(self, weights: np.ndarray) -> np.ndarray:
        """For each part, the error of ``weights . y`` from missing shapes and from its seams."""
        component = self._component
        adjoint = self.relative(weights)[:, component.rows]
        products = self._unturned(self._coefficients) * self._unturned(adjoint)
        energies = self._conductances * np.abs(products)
        errors = np.zeros(self._is_free.shape)
        for index, (port, own) in enumerate(zip(component.ports, component.slices)):
            errors[:, index] = _tail(energies[:, own], port.degrees)
            if port.surface is not None and port.lacks_linear:
                slopes = _gradients(component, self._coefficients) * _gradients(component, adjoint)
                means = self._conductances[:, own][:, : len(port.scalars)]
                errors[:, index] += _exposure(component, index) * np.vecdot(means, slopes)
        seams = component.seams
        jumps = np.abs((self._coefficients @ seams.jumps.T) * (adjoint @ seams.jumps.T))
        # Where two given values clash, the flux through the seam is as large as the mesh makes it.
        shares = np.where(seams.acting(self._group.batch.is_unknown), 1.0, 1 / seams.stiffness)
        work = np.abs(np.vecdot(adjoint, self.settled.readings[:, component.rows]))
        return np.vecdot(errors, self._is_free) + np.vecdot(jumps, shares) + work * self.is_locked

    def relative(self, weights: np.ndarray) -> np.ndarray:
        """The weights less their projection on the `_balances`, in the norm of y's variances."""
        weighted = (weights * self.settled.std**2) @ self._balances.T
        amounts = np.linalg.solve(self._gram, weighted[..., None])[..., 0]
        return weights - amounts @ self._balances

    def unresolved(self) -> np.ndarray:
        """The root mean square of what the shapes lack of each scalar, ``(parts, scalars)``."""
        component = self._component
        count = component.engine.layout.components
        squares = np.zeros((len(self._is_free), count))
        for index, (port, own) in enumerate(zip(component.ports, component.slices)):
            if port.refusal or port.surface is None:
                continue
            for place, scalar in enumerate(port.scalars):
                is_own = component.scalars[own] == scalar
                lacking = _tail(self._coefficients[:, own][:, is_own] ** 2, port.degrees[is_own])
                if port.lacks_linear:
                    slopes = _gradients(component, self._coefficients)[:, place]
                    lacking = lacking + (port.surface.radius * slopes) ** 2
                lacking = lacking * self._is_free[:, index]
                squares[:, scalar] = np.maximum(squares[:, scalar], lacking)
        return np.sqrt(squares)

    def _unturned(self, coefficients: np.ndarray) -> np.ndarray:
        """The coefficients less the rigid rotation that fits their linear shapes best."""
        linear = self._turns * (self._component.degrees == 1)
        return coefficients - coefficients @ np.linalg.pinv(linear) @ linear

    @cached_property
    def _gram(self) -> np.ndarray:
        pairs = self._balances[:, None] * self._balances
        gram = np.tensordot(self.settled.std**2, pairs, (1, 2))
        return gram + (_RIDGE * gram + _TINY) * np.eye(len(pairs))


class DeviceErrors:
    """The errors of a device at a solution. All calls are collective.

    Args:
        device: The device.
        interface: The names of its ports that lie on a host.

    Attributes:
        groups: The errors of each group.
    """

    def __init__(self, device: Device, interface: Collection[str] = ()) -> None:
        self._device = device
        masks = [group.batch.is_unknown.copy() for group in device.groups]
        for site in device.sites(interface):
            masks[site.number][site.rows, site.index] = True
        with collective(device.comm):
            self.groups = [GroupErrors(group, mask) for group, mask in zip(device.groups, masks)]

    def deviation(self, weights: list[np.ndarray]) -> float:
        """The standard deviation of a result with these adjoint weights on the parts' y."""
        pairs = list(zip(self.groups, weights))
        of_parts = sum(errors.of_parts(own).sum() for errors, own in pairs)
        of_shapes = sum(errors.of_shapes(own).sum() for errors, own in pairs)
        for site, sizes, *_ in self._device.remainders:
            # The adjoint's current in the shapes that are lacking is at most that in the last ones.
            currents = site.group.by_coefficients(weights[site.number])[site.rows]
            own = currents[:, site.group.component.slices[site.index]]
            of_shapes += sizes @ np.linalg.norm(own[:, _last(site.port.degrees, 0)], axis=1)
        return float(np.hypot(*total(self._device.comm, [of_parts, of_shapes])))

    def of_fields(self) -> list[np.ndarray]:
        """For each group ``(parts, scalars)``: the standard deviation of the ports' values.

        It is the relative error of the energy ``c . currents`` times the range of the field's
        means, in quadrature with what the shapes leave `GroupErrors.unresolved`.
        """
        device = self._device
        weights = [group.on_readings(group.batch.coefficients) for group in device.groups]
        energy = 0.0
        lows = np.full((device.components, 1), np.inf)
        highs = -lows
        for group, errors, own in zip(device.groups, self.groups, weights):
            component = group.component
            energy += np.abs(np.vecdot(errors.relative(own), errors.settled.readings)).sum()
            for scalar, field in enumerate(component.of_scalars):
                of_field = np.isin(component.scalars, np.flatnonzero(component.of_scalars == field))
                means = group.batch.coefficients[:, of_field & (component.degrees == 0)]
                lows[scalar] = means.min(initial=lows[scalar, 0])
                highs[scalar] = means.max(initial=highs[scalar, 0])
        spans = np.maximum(extent(device.comm, highs)[1] - extent(device.comm, lows)[0], 0)
        share = min(self.deviation(weights) / (total(device.comm, energy) or np.inf), 1.0)
        return [np.hypot(share * spans, errors.unresolved()) for errors in self.groups]


def _last(degrees: np.ndarray, least: int) -> np.ndarray:
    """Mask of the shapes of the last two degrees, from the degree ``least`` on.

    Two, since symmetry may leave one empty. A linear shape counts only if it is the last: a uniform
    gradient or a rigid rotation says nothing of the others.
    """
    highest = degrees.max(initial=0)
    return degrees >= max(highest - 1, min(highest, 2), least)


def _tail(energies: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """From positive ``energies`` of a port, ``(parts, shapes)``, the sum over the missing shapes.

    It is the sum over the last two degrees, times the root of its ratio to the two before. The root
    is for corners, where the energies fall only as a power of the degree.
    """
    highest = degrees.max(initial=0)
    last = energies[:, _last(degrees, 1)].sum(1)
    if highest == 2:  # the linear shapes alone tell of the odd ones
        return last + _CUBIC * energies[:, degrees == 1].sum(1)
    if highest < _TWO_PAIRS:
        return last
    before = energies[:, (degrees >= highest - 3) & (degrees < highest - 1)].sum(1)
    return last * np.sqrt(last / np.maximum(before, last + _TINY))


def _gradients(component: Component, coefficients: np.ndarray) -> np.ndarray:
    """For each part and scalar, the size of the gradient that fits its ports' means best."""
    pairs = [(p, own) for p, own in zip(component.ports, component.slices) if not p.refusal]
    centres = np.array([port.geometry[0].centre for port, _ in pairs])
    means = np.stack([coefficients[:, own][:, : len(port.scalars)] for port, own in pairs], axis=1)
    return np.linalg.norm(np.linalg.pinv(centres - centres.mean(0), _FLAT) @ means, axis=1)


def _exposure(component: Component, index: int) -> float:
    """The energy of a unit gradient along a port, over the conductance of its mean.

    Its linear shape fades within ``width / pi``, and its mean over the distance to the centre.
    """
    surfaces = [port.geometry[0] for port in component.ports]
    own = surfaces[index]
    if len(own.centre) == 1:
        return 0.0
    width = _WIDTHS[len(own.centre)] * own.radius
    depth = np.linalg.norm(own.centre - np.mean([surface.centre for surface in surfaces], axis=0))
    reaching = min(width / (2 * depth), 1.0) if depth else 1.0  # of the gradient, down a narrow arm
    return float(np.pi * depth / width * (reaching * own.radius) ** 2)


def _balances(group: Group, turns: np.ndarray) -> np.ndarray:
    """Rows whose product with y has no error: each scalar's totals, and a vector's moments."""
    component = group.component
    layout = component.engine.layout
    rows = np.zeros((layout.components, component.source.stop))
    if component.engine.equations.storage is None or INTERIOR in layout.inputs.ports:
        rows[:, layout.ports] = np.tile(np.eye(layout.components), len(layout.inputs.ports))
    slopes = group.batch.slopes[:1]
    for turn in turns:
        row = group.on_readings(turn)
        if np.abs(slopes @ row).sum() <= _KEPT * (np.abs(slopes) @ np.abs(row)).sum():
            rows = np.vstack([rows, row])
    return rows


def _turns(component: Component) -> Iterator[np.ndarray]:
    """The coefficients of each rigid turn of each vector field."""
    if any(port.surface is None for port in component.ports):
        return
    dim = len(component.ports[0].geometry[0].centre)
    for field, (shape, _) in enumerate(component.fields):
        scalars = np.flatnonzero(component.of_scalars == field)
        for i, j in itertools.combinations(range(dim), 2) if shape == (dim,) else ():
            turn = np.zeros(len(component.trial))
            for port, own in zip(component.ports, component.slices):
                surface, shapes = port.geometry
                if not port.refusal:
                    x, y = surface.shares * surface.flat.T[[i, j]]
                    turn[own] = x @ shapes[:, scalars[j]] - y @ shapes[:, scalars[i]]
            yield turn
