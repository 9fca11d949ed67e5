# # A truly 2D diode
#
# The anode covers part of the top, over a p-well. With 20,301 cells, DEVSIM takes some minutes.
# `python demo_top_contact.py 2` runs a coarser grid. This needs the `tcad` extra.

# +
import sys

from mpi4py import MPI

import numpy as np

import dolfinx_whitneygp as wgp
from benchmarks.problems.diode import TopContactDiode
from drawing import OUTPUT, say

device = TopContactDiode(MPI.COMM_WORLD, *map(int, sys.argv[1:]))
training = np.linspace(-1, 1, 41)
fresh = np.sort(np.random.default_rng(1).uniform(0.05, 1, 20) * np.tile([-1, 1], 10))
data, test = (
    device.dataset([{"boundary": {"anode": bias, "cathode": 0.0}} for bias in biases])
    for biases in (training, fresh)
)

report = wgp.fit(data).validate(test)
error = abs(report.predicted / report.true - 1).max()
say(f"{report}\nWorst error of the current: {error:.1e}")
report.plot(OUTPUT / "top_contact.png")
# -
