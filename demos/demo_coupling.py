# # A surrogate in place of a component
#
# Two blocks are joined by a forked bar whose conductivity depends on the temperature. We train on
# the bar alone, solve the blocks with the surrogate between them, and compare with the whole.

# +
from mpi4py import MPI

import dolfinx_whitneygp as wgp
from benchmarks.problems import assembly
from benchmarks.problems.grid import box
from dolfinx_whitneygp.fine.fields import cell_values
from dolfinx_whitneygp.model.plots import Canvas
from drawing import panels, save, say

comm = MPI.COMM_WORLD
component = assembly.Component(comm)
model = wgp.fit(component.dataset(component.design(48, seed=0)))
# -

# The host is an ordinary residual form. `interface` maps the surrogate's ports to its measures.

# +
F, u, bcs, interface = assembly.host(comm)
with wgp.CoupledProblem(F, u, model, interface, bcs=bcs) as problem:
    result = problem.solve()

whole, fluxes = assembly.whole(comm)
say(f"{result.iterations} Newton steps")
for port, flux in result.prediction.flux.items():
    value = f"{result.boundary[port]:.6f} ± {result.std[port]:.0e}"
    say(f"{port:>4}: value {value}, flux {flux:+.5f}, in the whole {fluxes[port]:+.5f}")

figure, axes = panels(1, 2, height=1.8)
inner = model.predict(boundary=result.boundary).u
for place, title, fields in zip(axes, ("Whole", "Host and surrogate"), ([whole], [u, inner])):
    for field in fields:
        space = wgp.FineSpace(field.function_space.mesh, ports={"all": box((0, 3))})
        canvas = Canvas(space)
        canvas.show(place, canvas.paint(cell_values(space, "u", field)), vmin=0, vmax=2)
    place.set(title=title, xlim=(0, 3), ylim=(0, 1), aspect="equal")
save(figure, "coupling.png")
# -
