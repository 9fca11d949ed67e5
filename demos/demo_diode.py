# # A p-n diode, from drift-diffusion solves by DEVSIM
#
# The current spans seven decades between -1 and 1 V, so `fit` learns it on a logarithmic scale.
# This needs the `tcad` extra.

# +
import warnings

from mpi4py import MPI

import numpy as np

import dolfinx_whitneygp as wgp
from benchmarks.problems.diode import CHARON, Diode1D, Diode2D
from drawing import along, panels, save, say

training = np.linspace(-1, 1, 41)
fresh = np.sort(np.random.default_rng(1).uniform(0.05, 1, 40) * np.tile([-1, 1], 20))


def solves(device, biases):
    """A dataset of the device at these anode voltages."""
    return device.dataset([{"boundary": {"anode": bias, "cathode": 0.0}} for bias in biases])


# -

# ## Reduced to 1D as in the paper, and on the device's 2D mesh

# +
line, reports, errors, from_charon = Diode1D(MPI.COMM_WORLD), {}, {}, {}
for name, device in {"2D": Diode2D(MPI.COMM_WORLD), "1D": line}.items():
    model = wgp.fit(solves(device, training))
    report = reports[name] = model.validate(solves(device, fresh))
    errors[name] = abs(report.predicted / report.true - 1).max()
    forward = {bias: current for bias, current in CHARON.items() if bias > 0.55}
    p = model.compile().predict(boundary={"anode": list(forward), "cathode": 0})
    from_charon[name] = abs(p.flux["cathode"] / list(forward.values()) - 1).max()
    say(f"{name}\n{report}\nWorst error of the current: {errors[name]:.1e}")
    say(f"Worst difference from Charon at 0.6 to 1 V: {from_charon[name]:.1e}\n")
# -

# ## Trained only up to 0.6 V

# +
short = wgp.fit(solves(line, training[training < 0.61]))
biases = np.linspace(-1, 1, 100)
true = model.validate(solves(line, biases)).true[:, 1]
with warnings.catch_warnings(action="ignore", category=wgp.ExtrapolationWarning):
    sweeps = [m.compile().predict(boundary={"anode": biases, "cathode": 0}) for m in (model, short)]


def band(p):
    """The interval of the current's magnitude."""
    ends = np.sort(np.sign(biases) * p.interval("cathode"), axis=0)
    return np.maximum(ends, 1e-12)


figure, axes = panels(1, 3, height=3.8)
for place, p, top in zip(axes, sweeps, (1.0, 0.6)):
    place.fill_between(biases, *band(p), alpha=0.3, label="95% band")
    place.semilogy(biases, abs(p.flux["cathode"]), label="predicted")
    place.plot(biases[::3], abs(true[::3]), "k.", ms=4, label="DEVSIM")
    place.plot(list(CHARON), list(CHARON.values()), "rx", label="Charon")
    place.set(
        title=f"Trained up to {top} V", xlabel="bias (V)", ylabel="|I| (A/cm)", ylim=(1e-9, 1e2)
    )
    place.legend()
for bias in (-0.83, 0.12, 0.87):
    inputs = {"boundary": {"anode": bias, "cathode": 0.0}}
    axes[2].plot(*along(line.space, line.solve(**inputs)[0]), "k")
    axes[2].plot(*along(line.space, model.predict(**inputs).u), "--", label=f"{bias} V")
axes[2].set(title="Potential: DEVSIM in black", xlabel="x (µm)", ylabel="V")
axes[2].legend()
save(figure, "diode.png")
# -
