# # Many queries: an inverse problem, and Monte Carlo
#
# The compiled circuit needs no mesh. We recover the wind's angle from the
# bell's port fluxes, then push 100,000 random inputs through it.

# +
import time

from mpi4py import MPI

import numpy as np
from scipy.optimize import least_squares

import dolfinx_whitneygp as wgp
from benchmarks.problems.bell import Bell
from drawing import panels, save, say

bell = Bell(MPI.COMM_WORLD)
model = wgp.fit(bell.dataset(bell.design(48, seed=0)))
circuit = model.compile()


def predict(theta, crack):
    """The circuit's answer, for numbers or arrays."""
    boundary = {"handle": 1.0, "crack": crack, "body": 0.0}
    return circuit.predict(parameters={"theta": theta}, boundary=boundary)


# -

# ## The inverse problem
#
# The three fluxes sum to zero, so one measurement holds two numbers, and two winds may give the
# same. We measure at two known crack values. A scan finds the basin, and SciPy the minimum.

# +
angle, cracks = 2.345, np.array([0.2, 0.9])
solves = [bell.at([angle / (2 * np.pi), crack]) for crack in cracks]
measured = model.validate(bell.dataset(solves)).true.T.ravel()


def misfit(theta):
    """Predicted less measured fluxes."""
    return np.concatenate(list(predict(theta, cracks).flux.values())) - measured


def slopes(theta):
    """The misfit's derivative by the angle."""
    return np.concatenate([row["theta"] for row in predict(theta, cracks).jacobian.values()])[
        :, None
    ]


scan = np.linspace(0, 2 * np.pi, 73)
misfits = [np.linalg.norm(misfit(theta)) for theta in scan]
found = least_squares(misfit, scan[np.argmin(misfits)], slopes, gtol=1e-14).x[0]
say(f"True angle {angle}, recovered {found:.7f}")
# -

# ## Monte Carlo

# +
rng = np.random.default_rng(0)
start = time.perf_counter()
draws = predict(rng.vonmises(1.0, 4.0, 100_000), rng.beta(4, 4, 100_000))
seconds, leak = time.perf_counter() - start, draws.flux["crack"]
say(f"100,000 queries in {seconds:.1f} s: the crack's flux is {leak.mean():.4f} ± {leak.std():.4f}")
say(f"The surrogate's own standard deviation is at most {draws.std['crack'].max():.0e}")

figure, axes = panels(1, 2)
axes[0].plot(scan, misfits)
axes[0].axvline(found, color="k", ls="--")
axes[0].set(title="Misfit, and the angle found", xlabel="θ")
axes[1].hist(leak, 100, density=True)
axes[1].set(title="Flux through the crack", xlabel="outward flux")
save(figure, "circuit.png")
# -
