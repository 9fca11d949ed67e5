"""A parallel solver's round-off differs from run to run, and training would amplify it."""

from __future__ import annotations

import dataclasses

from mpi4py import MPI

import numpy as np

from dolfinx_whitneygp.fine.sample import Sample
from dolfinx_whitneygp.parallel import extent

_BITS = 20  # below a field's range: far under a network's errors, and far over round-off
_FLAT = 1e-4  # of a field's size: the least that its range counts as


def rounded(array: np.ndarray | float, bits: int, size: np.ndarray | float) -> np.ndarray:
    """The array on a grid of so many bits below ``size``."""
    step = np.exp2(np.round(np.log2(size + 1e-280)) - bits)
    return np.round(array / step) * step


def without_round_off(comm: MPI.Intracomm, solve: Sample) -> Sample:
    """The solve with its field rounded, so that all that is regressed on it repeats. Collective."""
    low, high = extent(comm, solve.u)
    size = max(high - low, _FLAT * abs(high))
    return dataclasses.replace(solve, u=rounded(solve.u, _BITS, size))
