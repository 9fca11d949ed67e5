"""A form in time keeps its equation when it is split; and what is no `Physics` is named."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

import dolfinx_whitneygp as wgp
from dolfinx_whitneygp.fine.physics.scheme import Previous

MELTING = 273.0
#: Conductivities that read the step, in ways that no temperature or step near 1 shows.
LAWS = {
    "a root": (0.1, lambda u, dt: ufl.sqrt(u - MELTING) + 1 / (1 + 1 / dt)),
    "a branch": (0.1, lambda u, dt: 1 + ufl.conditional(u > MELTING, 1 / (1 + 1 / dt), 0)),
    "a short step": (1e-4, lambda u, dt: 1e-3 * ufl.max_value(1 / dt, 1e3)),
}


@pytest.mark.parametrize("name", LAWS)
def test_a_step_in_the_conductivity_is_kept_in_any_units(name):
    step, law = LAWS[name]
    bar = mesh.create_unit_interval(MPI.COMM_WORLD, 8)
    V = fem.functionspace(bar, ("Lagrange", 1))
    u, old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    dt, hot = fem.Constant(bar, step), fem.Constant(bar, MELTING + 2)
    F = ((u - old) / dt * v + law(u, dt) * u.dx(0) * v.dx(0)) * ufl.dx(degree=2)
    bcs = [fem.dirichletbc(hot, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]
    options = {"pc_type": "lu", "snes_rtol": 1e-12}
    solver = NonlinearProblem(F, u, bcs=bcs, petsc_options_prefix="melt_", petsc_options=options)
    u.x.array[:] = old.x.array[:] = MELTING + 1
    data = wgp.Dataset(physics=wgp.Physics(F, u, bcs, boundary={"hot": hot}, previous=old, step=dt))
    run = data.trajectory(0.0)
    solver.solve()
    run.record(step)

    x = np.array([MELTING + 2, 0.0])
    lowered = data.form.rows(u.x.array, x, Previous(old.x.array, step))[0]
    stored = bar.comm.allreduce(fem.assemble_scalar(fem.form((u - old) / dt * ufl.dx)))
    assert lowered == pytest.approx(-stored, rel=1e-6)


def test_a_form_in_place_of_physics_is_named():
    bar = mesh.create_unit_interval(MPI.COMM_WORLD, 8)
    space = wgp.FineSpace(bar, ports={"end": lambda x: x[0] < 1e-9})
    with pytest.raises(TypeError, match="must be a Physics, not Form"):
        wgp.Dataset(space, physics=1 * ufl.dx(bar))
