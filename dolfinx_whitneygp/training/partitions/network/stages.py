"""Whether a fit tries the network, and the order of its stages."""

from __future__ import annotations

import numpy as np

from dolfinx_whitneygp.coarse.basis import Basis
from dolfinx_whitneygp.parallel import total
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.partitions.coarsen import coarsen
from dolfinx_whitneygp.training.partitions.network.bilevel import train_bilevel
from dolfinx_whitneygp.training.partitions.network.warm_up import FLOOR, NetworkFit, warm_up
from dolfinx_whitneygp.training.partitions.responses import Regressed, unspanned
from dolfinx_whitneygp.training.solves.samples import Samples
from dolfinx_whitneygp.training.validation import subsample

_FEWEST = 10  # solves
_SPANNED = 3e-4  # projection error at twice the solves, extrapolated from that at half of them
_SMOOTH = 0.8  # correlation of neighbouring cells, which noise on cells or on nodes stays under
_PROBES = 8  # solves that are tested for noise
_FILLED = 0.1  # share of the domain that noise fills, at least; Gaussian noise has 1/3


def with_network(run: Run, samples: Samples, regressed: Regressed, rival: float) -> Basis | None:
    """The basis with a trained network, unless none is wanted or it does no better. Collective.

    ``rival`` is the held-out field error of a basis besides the regressed one.
    """
    options = run.options
    optional = options.basis == "auto" and not options.bilevel_steps
    if options.basis == "regression" or (optional and not is_promising(samples, regressed, rival)):
        return None
    # Where regression fails, as at a moving front, its partitions are a worse start than none.
    corrects = options.basis != "network" and not optional
    network = NetworkFit(run, samples, regressed, corrects)
    rival = min(rival, float(regressed.errors[network.held].mean()))
    by_cell = warm_up(network, rival if optional else None)
    if by_cell is None:
        return None
    if options.bilevel_steps:
        train_bilevel(network, coarsen(run, samples, network.basis(by_cell)))
    return network.basis(by_cell)


def is_promising(samples: Samples, regressed: Regressed, rival: float = np.inf) -> bool:
    """Whether the solves hold something that a network might learn and a regression cannot.

    If twice as many solves would span a new one, the problem is smooth and wants those instead.
    """
    error = float(regressed.errors.mean())
    has_room = regressed.projection_error >= FLOOR and min(error, rival) >= 2 * FLOOR
    if len(samples.x) < _FEWEST or not has_room:
        return False
    snapshots = regressed.snapshots
    half = subsample(len(samples.x), len(samples.x) // 2)
    novel = np.linalg.norm(unspanned(snapshots[half], snapshots), axis=1) / regressed.sizes
    if regressed.projection_error**2 < _SPANNED * np.delete(novel, half).mean():
        return False
    return error > 2 * regressed.projection_error or not _is_noise(samples, regressed)


def _is_noise(samples: Samples, regressed: Regressed) -> bool:
    """Whether what is new in each solve is rough and lies everywhere, as a front does not."""
    space = samples.space
    fine = space.complex.matrices
    sums = []
    shares = space.volumes / space.complex.volume
    weights = fine.left(shares) * fine.interior
    for row in subsample(len(samples.x), _PROBES):
        rest = regressed.novel[row] @ regressed.basis.modes
        left = fine.left(rest)
        right = fine.right(rest)
        pairs = weights @ (left * right), weights @ (left**2 + right**2) / 2
        sums.append([*pairs, shares @ rest**2, shares @ rest**4])
    products, squares, second, fourth = total(space.comm, sums).T
    correlation = products / (squares + 1e-300)
    filled = second**2 / (fourth + 1e-300)
    return bool(np.median(correlation) < _SMOOTH and np.median(filled) > _FILLED)
