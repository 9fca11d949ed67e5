# # The paper's two problems on an interval
#
# Both have exact solutions, which stand in for a solver, and give the fluxes as plain numbers.
# Both are trained on left values α in [1, 3], and asked about α from 0.5 to 3.5.

# +
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy.stats import qmc

import dolfinx_whitneygp as wgp

comm, output = MPI.COMM_WORLD, Path("output")
output.mkdir(exist_ok=True)

ports = {"left": lambda x: np.isclose(x[0], 0), "right": lambda x: np.isclose(x[0], 1)}
space = wgp.FineSpace(mesh.create_unit_interval(comm, 100), ports=ports)
centres = space.Q.tabulate_dof_coordinates()[:, 0]


def mean_slope(primitive):
    """The exact cell averages of a function's derivative."""
    mean = fem.Function(space.Q)
    mean.x.array[:] = (primitive(centres + 0.005) - primitive(centres - 0.005)) / 0.01
    return mean


def dataset(solution, alphas):
    """The solutions at these left values."""
    data = wgp.Dataset(space)
    for alpha in alphas:
        u, flux, inputs = solution(alpha)
        data.add(u, {"left": -flux(0.0), "right": flux(1.0)}, **inputs)
    return data


training = 1 + 2 * qmc.Sobol(1, rng=0).random(32)[:, 0]
fresh = np.random.default_rng(1).uniform(1, 3, 64)
alphas = np.linspace(0.5, 3.5, 61) + 1e-3
# -

# ## Poisson's equation, with a unit source


# +
def poisson(alpha):
    """The field, the flux `-u'` and the inputs."""
    slope = 0.5 - alpha
    u = mean_slope(lambda x: alpha * x + slope * x**2 / 2 - x**3 / 6)
    return u, lambda x: x - slope, {"boundary": {"left": alpha, "right": 0}, "source": 1.0}


poisson_model = wgp.fit(dataset(poisson, training[:8]))
poisson_report = poisson_model.validate(dataset(poisson, fresh))
poisson_sweep = poisson_model.validate(dataset(poisson, alphas))
# -

# ## Nonlinear diffusion with a kink
#
# The conductivity `1 + max(u - 1.5, 0)²` rises once u passes 1.5. The source is a Function that
# changes with α, so that the solution is α (1 - x). The partitions need not change with α.


# +
def kink(alpha):
    """The field, the flux `-k(u) u'` and the inputs."""

    def flux(x):
        return alpha * (1 + np.maximum(alpha * (1 - x) - 1.5, 0) ** 2)

    u = mean_slope(lambda x: alpha * (x - x**2 / 2))
    return u, flux, {"boundary": {"left": alpha, "right": 0}, "source": mean_slope(flux)}


kink_model = wgp.fit(dataset(kink, training))
kink_report = kink_model.validate(dataset(kink, fresh))
kink_sweep = kink_model.validate(dataset(kink, alphas))
# -

# ## Pictures

# +
u, _, inputs = poisson(3.5)
with warnings.catch_warnings(action="ignore", category=wgp.ExtrapolationWarning):
    fields = {"Poisson at α = 3.5: exact, predicted": [u, poisson_model.predict(**inputs).u]}
fields["Kink: source at α = 1, 2.1, 3"] = [kink(alpha)[2]["source"] for alpha in (1, 2.1, 3)]
for alpha in (1, 3):
    fields[f"Kink: partitions at α = {alpha}"] = kink_model.partitions(**kink(alpha)[2])
wgp.plot(fields, output / "intervals.png")

if comm.rank == 0:
    print(f"Poisson, for α from 0.5 to 3.5\n{poisson_sweep}\n\nKink\n{kink_report}")
    figure = Figure(figsize=(9, 3.3), layout="constrained")
    sweeps = {"Poisson": poisson_sweep, "Kink": kink_sweep}
    for axes, (name, sweep) in zip(figure.subplots(1, 2), sweeps.items()):
        low, high = sweep.intervals[:, 0].T
        axes.semilogy(alphas, (high - low) / 2, label="half-width of the 95% band")
        axes.semilogy(alphas, abs(sweep.predicted - sweep.true)[:, 0], "k.", label="error")
        axes.axvspan(1, 3, color="0.92", label="training range")
        axes.set(title=f"{name}: error of the left flux", xlabel="α")
    axes.legend()
    figure.savefig(output / "intervals_flux.png")
# -
