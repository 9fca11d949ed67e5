# # Nonlinear heat conduction in 3D
#
# A heated ceramic bracket with three ports. Two port temperatures, the source and the slope of
# the conductivity vary.

# +
from mpi4py import MPI

import dolfinx_whitneygp as wgp
from benchmarks.problems.heat3d import Heat3D
from drawing import OUTPUT, say

bracket = Heat3D(MPI.COMM_WORLD)
model = wgp.fit(bracket.dataset(bracket.design(64, seed=0)))
report = model.validate(bracket.dataset(bracket.random(40, seed=1)))
say(report)
report.plot(OUTPUT / "heat3d.png")

boundary = {"hot": 700.0, "warm": 350.0, "sink": 300.0}
model.predict(parameters={"b": 4e-3}, boundary=boundary, source=5e6).write(OUTPUT / "heat3d.xdmf")
# -
