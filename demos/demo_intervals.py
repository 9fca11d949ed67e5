# # The paper's two problems on an interval
#
# Both are trained on left values α in [1, 3], and asked about α from 0.5 to 3.5.

# +
from mpi4py import MPI

import numpy as np

import dolfinx_whitneygp as wgp
from benchmarks.problems.intervals import Kink1D, Poisson1D
from drawing import along, panels, save, say

figure, axes = panels(2, 4)
alphas = np.linspace(0.5, 3.5, 61) + 1e-3


def sweep(problem, model, place):
    """Validate over all α, and draw the left flux's error with its band."""
    report = model.validate(problem.dataset([problem.at([(a - 1) / 2]) for a in alphas]))
    half_widths = np.diff(report.intervals[:, 0])[:, 0] / 2
    place.semilogy(alphas, half_widths, label="half-width of the 95% band")
    place.semilogy(alphas, abs(report.predicted - report.true)[:, 0] + 1e-17, "k.", label="error")
    place.axvspan(1, 3, color="0.92", label="training range")
    place.set(title="Error of the left flux", xlabel="α")
    place.legend()
    return report, half_widths


# -

# ## Poisson's equation, with a unit source

# +
poisson = Poisson1D(MPI.COMM_WORLD)
model = wgp.fit(poisson.dataset(poisson.design(8, seed=0)))
poisson_report = model.validate(poisson.dataset(poisson.random(64, seed=1)))
report, _ = sweep(poisson, model, axes[0, 1])
poisson_flux = abs(report.predicted - report.true)[:, 0].max()

poisson_mse = 0.0
for alpha in np.linspace(0.5, 3.5, 7):
    inputs = poisson.at([(alpha - 1) / 2])
    x, true = along(poisson.space, poisson.solve(**inputs)[0])
    predicted = along(poisson.space, model.predict(**inputs).u)[1]
    poisson_mse = max(poisson_mse, np.mean(np.subtract(predicted, true) ** 2))
    axes[0, 0].plot(x, true, "k", x, predicted, "r--")
axes[0, 0].set(title="Poisson: exact (black), predicted (red)", xlabel="x")
say(f"Poisson: worst field MSE {poisson_mse:.1e}, worst left flux error {poisson_flux:.1e}")
# -

# ## Nonlinear diffusion with a kink
#
# The conductivity rises once u passes 1.5. The source is a Function that changes with α.
# The solution itself is α (1 - x), so the partitions that hold it need not change with α.

# +
kink = Kink1D(MPI.COMM_WORLD)
model = wgp.fit(kink.dataset(kink.design(32, seed=0)))
kink_report = model.validate(kink.dataset(kink.random(64, seed=1)))
say(f"Kink\n{kink_report}")
report, kink_bands = sweep(kink, model, axes[1, 3])
axes[0, 2].fill_between(alphas, *report.intervals[:, 0].T, color="C0", lw=2, label="95% band")
axes[0, 2].plot(alphas, report.true[:, 0], "k.", ms=3, label="exact")
axes[0, 2].set(title="Kink: left flux", xlabel="α")
axes[0, 2].legend()

for place, alpha in zip(axes[1], (1.0, 2.1, 3.0)):
    inputs = kink.at([(alpha - 1) / 2])
    axes[0, 3].plot(*along(kink.space, inputs["source"]), label=f"α = {alpha}")
    for partition in model.partitions(**inputs):
        place.plot(*along(kink.space, partition))
    place.set(title=f"Kink: partitions at α = {alpha}", xlabel="x", ylim=(0, 1))
axes[0, 3].set(title="Kink: source", xlabel="x")
axes[0, 3].legend()
save(figure, "intervals.png")
# -
