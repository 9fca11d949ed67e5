"""A form in time keeps its equation when its time term is split off."""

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
    "a ratio": (0.1, lambda u, dt: 1 + dt / (1 + dt)),
    "a square": (0.1, lambda u, dt: 1 + 50 * dt**2 / (1 + dt**2)),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "name, times_step",
    # Times the step, the short step's law is a constant, and the form has no step at all.
    [(name, False) for name in LAWS] + [(name, True) for name in LAWS if name != "a short step"],
)
def test_a_step_in_the_conductivity_is_kept_in_any_units(name, times_step):
    step, law = LAWS[name]
    bar = mesh.create_unit_interval(MPI.COMM_WORLD, 8)
    V = fem.functionspace(bar, ("Lagrange", 1))
    u, old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    dt, hot = fem.Constant(bar, step), fem.Constant(bar, MELTING + 2)
    integrand = (u - old) / dt * v + law(u, dt) * u.dx(0) * v.dx(0)
    F = (dt * integrand if times_step else integrand) * ufl.dx(degree=2)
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
    assert lowered == pytest.approx(-stored, rel=1e-9)
    steady = data.form.rows(u.x.array, x, Previous(old.x.array, np.inf))
    assert np.isfinite(steady).all()
