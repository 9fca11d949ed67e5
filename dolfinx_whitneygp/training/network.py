"""Whether a fit tries the network, and the order of its stages."""

from __future__ import annotations

from dolfinx_whitneygp.coarse.basis import Basis
from dolfinx_whitneygp.training.bilevel import train_bilevel
from dolfinx_whitneygp.training.coarsen import coarsen
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.responses import Regressed
from dolfinx_whitneygp.training.samples import Samples
from dolfinx_whitneygp.training.warm_up import NetworkFit, warm_up

_NETWORK_REACH = 1e-2  # novelty of the fields below which the transformer has nothing to add


def with_network(run: Run, samples: Samples, regressed: Regressed) -> Basis | None:
    """The basis with a trained network, unless none is wanted or it does no better. Collective."""
    options = run.options
    optional = options.basis == "auto" and not options.bilevel_steps
    smooth = regressed.novelty < _NETWORK_REACH or len(samples.x) < 10
    if options.basis == "regression" or (optional and smooth):
        return None
    # Where regression fails, as at a moving front, its partitions are a worse start than none.
    corrects = options.basis != "network" and not optional
    network = NetworkFit(run, samples, regressed, corrects)
    by_cell = warm_up(network, regressed.errors[network.held].mean() if optional else None)
    if by_cell is None:
        return None
    if options.bilevel_steps:
        train_bilevel(network, coarsen(run, samples, network.basis(by_cell)))
    return network.basis(by_cell)
