# # A diode from TCAD, in a circuit simulator
#
# DEVSIM solves a p-n junction at 61 biases. The surrogate becomes a SPICE subcircuit, which ngspice
# runs behind a resistor and as a rectifier. The first circuit is also solved by DEVSIM itself, with
# the drift-diffusion equations and the resistor in one system.
#
# This needs ngspice, the `tcad` extra, and `drift_diffusion.py` beside it.

# +
import io
import subprocess
from contextlib import redirect_stdout
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from matplotlib.figure import Figure

import dolfinx_whitneygp as wgp
from drift_diffusion import Device, keeping_precision

comm, output = MPI.COMM_WORLD, Path("output")
output.mkdir(exist_ok=True)

AREA, OHMS = 1e-4, 10.0  # the junction's area in cm^2, and the resistor
x, i = np.linspace(0, 1, 101), np.arange(101)  # the nodes, in µm
silicon = [x], 1e16 * np.sign(i - 50), i == 0, i == 100
# -

# ## Train and export. The cells are the boxes around DEVSIM's nodes

# +
boxes = mesh.create_interval(comm, len(x), [0, len(x)])
faces = np.concatenate([x[:1], (x[:-1] + x[1:]) / 2, x[-1:]])
boxes.geometry.x[:, 0] = faces[np.rint(boxes.geometry.x[:, 0]).astype(int)]
ports = {"anode": lambda x: np.isclose(x[0], 0), "cathode": lambda x: np.isclose(x[0], 1)}
space = wgp.FineSpace(boxes, ports=ports)
nodes = np.searchsorted(faces, space.centroids[:, 0]) - 1

device, data = Device(*silicon), wgp.Dataset(space)
for bias in [*np.linspace(0, 1, 41), *-3 * np.linspace(0, 1, 21)[1:] ** 2]:
    potential, currents = device.solve(bias)
    flux = {port: -AREA * current for port, current in currents.items()}
    data.add(potential[nodes], flux, boundary={"anode": bias, "cathode": 0})

circuit = wgp.fit(data).compile()
if comm.rank == 0:
    circuit.export(output / "diode.cir")
# -

# ## Two circuits in ngspice, with its default options and start


# +
def ngspice(name, elements, analysis, vectors):
    """The swept variable and the vectors, as rows."""
    control = ["set wr_singlescale", analysis, f"wrdata {name}.txt {vectors}", "quit"]
    deck = [name, ".include diode.cir", *elements, ".control", *control, ".endc", ".end", ""]
    (output / f"{name}.sp").write_text("\n".join(deck))
    subprocess.run(["ngspice", "-b", f"{name}.sp"], cwd=output, check=True, capture_output=True)
    return np.loadtxt(output / f"{name}.txt", ndmin=2).T


if comm.rank == 0:
    series = ["V1 in 0 0", f"R1 in a {OHMS}", "X1 a 0 diode"]
    sources, bias, current = ngspice("series", series, "dc V1 -2.99 6.55 0.083", "v(a) i(V1)")
    current = -current
    # The ground is at the cathode, as in training.
    half_wave = ["V1 a low sin(0 1.8 1k)", "X1 a 0 diode", "R1 0 low 500", "C1 0 low 10u"]
    vectors = "v(a,low) v(low) i(V1) v(x1.outside)"
    time, supply, low, pulses, outside = ngspice("rectifier", half_wave, "tran 10u 3m", vectors)
# -

# ## The first circuit in DEVSIM


# +
class Loaded(Device):
    """The diode with its anode on a node of DEVSIM's circuit."""

    def sweep(self, volts):
        """The current for each voltage of a source behind the resistor, going on from zero."""
        self.solve(0.0)
        ds, found = self._devsim, []
        anode = {"device": ds.get_device_list()[0], "contact": "anode"}
        ds.add_circuit_node(name="a", variable_update="log_damp")
        ds.circuit_element(name="R1", n1="a", n2="0", value=OHMS * AREA)
        ds.circuit_element(name="I1", n1="a", n2="0", value=0.0)  # the source, after Norton
        for name, flux in {"psi": None, "fn": "Jn", "fp": "Jp"}.items():
            model, rest = f"anode_{name}", "" if flux else "- neutral"
            ds.contact_node_model(**anode, name=model, equation=f"{name} - a {rest}")
            ds.contact_node_model(**anode, name=f"{model}:a", equation="-1")
            wiring = {"edge_current_model": flux, "circuit_node": "a"} if flux else {}
            ds.contact_equation(**anode, name=f"{name}_balance", node_model=model, **wiring)
        for source in volts:
            ds.circuit_alter(name="I1", value=source / (OHMS * AREA))
            ds.solve(type="dc", absolute_error=1e-9, relative_error=np.inf, maximum_iterations=99)
            found.append((source - ds.get_circuit_node_value(node="a")) / OHMS)
        with keeping_precision():
            ds.reset_devsim()  # it has one circuit, for all devices
        return found


if comm.rank == 0:
    with redirect_stdout(io.StringIO()):
        reverse = Loaded(*silicon).sweep(sources[sources < 0][::-1])[::-1]
        true = np.array([*reverse, *Loaded(*silicon).sweep(sources[sources > 0])])
    error = np.abs(current / true - 1).max()
    print(f"Behind {OHMS:g} ohms, at biases from {bias.min():.2f} to {bias.max():.2f} V,")
    print(f"ngspice's current is within {error:.1e} of DEVSIM's.")
    print(f"The rectifier holds {-low[-1]:.3f} V. Outside training: {outside.max() > 0.5}.")

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.semilogy(sources, np.abs(current), label="ngspice, with the surrogate")
    left.plot(sources[::3], np.abs(true[::3]), "k.", ms=4, label="DEVSIM")
    left.set(title=f"Behind {OHMS:g} Ω", xlabel="source (V)", ylabel="|I| (A)")
    right.plot(1e3 * time, supply, label="source (V)")
    right.plot(1e3 * time, -low, label="load (V)")
    right.plot(1e3 * time, -10 * pulses, label="diode (0.1 A)")
    right.set(title="Half-wave rectifier", xlabel="time (ms)")
    left.legend()
    right.legend(loc="lower left")
    figure.savefig(output / "rectifier.png")
# -
