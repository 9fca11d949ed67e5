# # Advection and diffusion in a cracked bell
#
# The wind's angle is a parameter and the crack's value varies. We solve 64 times, fit a surrogate
# with the default options, and test it on fresh inputs, then on crack values it never saw.
#
# The boundary value jumps where the crack meets the body, so the crack's flux grows without limit
# as the mesh is refined. The surrogate learns the flux of this mesh.

# +
from mpi4py import MPI

import numpy as np

import dolfinx_whitneygp as wgp
from benchmarks.problems.bell import Bell
from dolfinx_whitneygp.model.plots import Canvas
from drawing import OUTPUT, error_band, panels, save, say

bell = Bell(MPI.COMM_WORLD, k=0.1)
data = wgp.Dataset(bell.space, periodic={"theta": 2 * np.pi})
for inputs in bell.design(64, seed=0):
    u, flux = bell.solve(**inputs)
    data.add(u, flux, **inputs)

wgp.fit(data).save(OUTPUT / "bell.wgp")
model = wgp.load(OUTPUT / "bell.wgp", bell.space)
# -

# ## Errors on solves that training did not see

# +
report = model.validate(bell.dataset(bell.random(128, seed=1)))
say(f"Crack value in [0, 1], as in training\n{report}\n")
report.plot(OUTPUT / "bell_report.png")

far = bell.random(128, seed=2)
for inputs in far:
    inputs["boundary"]["crack"] = 2 + 3 * inputs["boundary"]["crack"]
far_report = model.validate(bell.dataset(far))
say(f"Crack value in [2, 5]\n{far_report}\n")
# -

# ## Pictures

# +
space, canvas = bell.space, Canvas(bell.space)
boundary = {"handle": 1.0, "crack": 0.7, "body": 0.0}
inputs = {"parameters": {"theta": 1.0}, "boundary": boundary}
p, true = model.predict(**inputs), bell.solve(**inputs)[0]
p.write(OUTPUT / "bell.xdmf")

figure, axes = panels(4, 4, height=3.1)
fields = {"Truth": true.x.array, "Prediction": p.u.x.array, "Error": p.u.x.array - true.x.array}
for place, (title, values) in zip(axes[0, 1:], fields.items()):
    image = canvas.paint(values)
    limit = np.nanmax(abs(image))
    style = {"cmap": "RdBu", "vmin": -limit, "vmax": limit} if title == "Error" else {}
    figure.colorbar(canvas.show(place, image, **style))
    place.set_title(title)

corners = space.mesh.geometry.x[space.mesh.geometry.dofmaps[0][: len(space.volumes)], :2]
for part in space.comm.gather(corners) or []:  # a small mesh, so one rank may draw it
    axes[0, 0].triplot(
        *part.reshape(-1, 2).T, np.arange(3 * len(part)).reshape(-1, 3), lw=0.2, c="k"
    )
axes[0, 0].set(title="Mesh", aspect="equal")

for row, turn in zip(axes[1:], (0.45, 0.75, 1.05)):
    partitions = model.partitions(parameters={"theta": turn * np.pi}, boundary=boundary)
    for index, (place, partition) in enumerate(zip(row, partitions)):
        canvas.show(place, canvas.paint(partition.x.array), vmin=0, vmax=1, cmap="magma")
        place.set_title(f"Partition {index} at {turn}π")
for place in [*axes[0], *axes[1:, :3].flat]:
    place.set_axis_off()

for stage, losses in model.history.items():
    axes[1, 3].plot(losses - losses.min(), ".-", label=stage)
axes[1, 3].set(title="Loss above its final value", xlabel="step", yscale="symlog", ylim=0)
axes[1, 3].legend()

angles = np.linspace(0, 2 * np.pi, 60)
exact = bell.dataset([{"parameters": {"theta": angle}, "boundary": boundary} for angle in angles])
crack = model.validate(exact).true[:, 1]
sweep = model.compile().predict(parameters={"theta": angles}, boundary=boundary)
axes[2, 3].fill_between(angles, *sweep.interval("crack"), color="C0", lw=2, label="95% band")
axes[2, 3].plot(angles, crack, "k.", ms=3, label="solves")
axes[2, 3].set(title="Flux through the crack", xlabel="θ")
axes[2, 3].legend()
error_band(axes[3, 3], angles, crack, sweep, "crack")
axes[3, 3].set(title="Its error and its band", xlabel="θ")
save(figure, "bell.png")
# -
