# # ISO 10211, case 2: a thermal bridge
#
# Four conductivities are the parameters. The data come from an ordinary P2 solver, whose port
# totals `wgp.port_fluxes` takes from its residual. Both ports are behind surface resistances.

# +
from mpi4py import MPI

import dolfinx_whitneygp as wgp
from benchmarks.problems.iso10211 import STANDARD, ThermalBridge
from drawing import OUTPUT, say

bridge = ThermalBridge(MPI.COMM_WORLD)
model = wgp.fit(bridge.dataset(bridge.design(48, seed=0)))
report = model.validate(bridge.dataset(bridge.random(64, seed=1)))
report.plot(OUTPUT / "thermal_bridge.png")

p = model.predict(**STANDARD)
say(report)
say(f"Heat flow: {p.flux['outside']:.4f} ± {p.std['outside']:.4f} W/m. The standard: 9.5 ± 0.1")
# -
