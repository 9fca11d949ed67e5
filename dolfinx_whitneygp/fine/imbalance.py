"""How far solves are from balance."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from dolfinx_whitneygp.fine.conditions import SOURCE, entry_ports
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.fine.sample import Sample
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.parallel import extent, total

_TINY = np.finfo(float).tiny
_ROUND_OFF = 1e-13  # of the largest solve's fluxes: an excess that means nothing
_UNIFORM = 1e-10  # of a field's size: the range that a solver leaves in a uniform one


class Imbalances:
    """Measures a solve against a dataset's ``samples``."""

    def __init__(self, space: FineSpace, form: FineForm | None, samples: list[Sample]) -> None:
        self._space = space
        self._form = form
        self._samples = samples

    @cached_property
    def _largest(self) -> float:
        return max((float(np.abs(s.totals).sum()) for s in self._samples), default=0.0)

    def shares(self) -> np.ndarray:
        """Each sample's excess over its size, or zero if it is at rest. Collective."""
        pairs = [(self.excess(s) / self.size(s), s) for s in self._samples]
        return np.array([0.0 if share and self.at_rest(s) else share for share, s in pairs])

    def excess(self, sample: Sample) -> float:
        """The port totals minus the source; in a system, the worst field's share of its size."""
        if self._form is not None and self._form.is_system:
            totals = sample.totals.reshape(-1, np.size(sample.source))
            source = np.ravel(sample.source)
            sizes = np.abs(totals).sum(0) + np.abs(source)
            excess = np.abs(totals.sum(0) - source)
            groups = self._form.balance.groups(1)
            return max(float(excess[g].max() / (sizes[g].sum() or 1.0)) for g in groups)
        volume = (sample.shape or self._space.complex).volume
        return float(sample.totals.sum() - sample.source - sample.conditions.numbers[-1] * volume)

    def at_rest(self, sample: Sample) -> bool:
        """Whether the excess is round-off, as that of a uniform, undriven field is. Collective."""
        if np.ndim(sample.source):
            return False
        if abs(self.excess(sample)) < _ROUND_OFF * self._largest:
            return True
        if self._form is not None and not self._form.has_partitions:  # its entries tell nothing
            return False
        *entries, source = sample.conditions.numbers[-len(entry_ports(self._space)) - 1 :]
        kinds = [self._space.ports[name].kind for name in entry_ports(self._space)]
        values = {entry for entry, kind in zip(entries, kinds) if kind == "value"}
        loads = [source, *(entry for entry, kind in zip(entries, kinds) if kind == "flux")]
        if len(values) > 1 or any(loads):
            return False
        low, high = extent(self._space.comm, sample.u)
        return bool(high - low <= _UNIFORM * abs(high))

    def size(self, sample: Sample) -> float:
        """The sum of the magnitudes of the port totals and of the source. Collective."""
        if np.ndim(sample.source):  # a system's excess is relative already
            return 1.0
        density = sample.conditions.numbers[-1] + sample.conditions.profiles.get(SOURCE, 0.0)
        volumes = (sample.shape or self._space).volumes
        source = total(self._space.comm, np.sum(np.abs(density) * volumes))
        return float(np.max([np.abs(sample.totals).sum(), source, np.abs(sample.source), _TINY]))


def runs_uphill(space: FineSpace, samples: list[Sample]) -> bool:
    """Whether, without a source, every solve's fluxes go from low port values to high ones."""
    if not samples or any(port.kind != "value" for port in space.ports.values()):
        return False
    rows = np.array([s.conditions.numbers[-len(space.ports) - 1 :] for s in samples])
    values = rows[:, :-1]
    totals = np.array([s.totals for s in samples])
    if rows[:, -1].any() or any(s.conditions.profiles for s in samples):
        return False
    power = np.vecdot(totals, values - values.mean(1, keepdims=True))
    return bool(power.max() > 0 and power.min() >= -1e-9 * power.max())
