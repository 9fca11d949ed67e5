# # A bell whose crack moves and grows
#
# The crack's place and length are parameters, and each solve has a mesh of its own. The model
# gives fields on any new mesh, and its circuit gives the fluxes, and their derivatives by the
# shape, on none. We use those to find the crack that two measured fluxes came from.

# +
from pathlib import Path

from mpi4py import MPI

import dolfinx.io.gmsh
import gmsh
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from scipy.optimize import least_squares
from scipy.stats import qmc

import dolfinx_whitneygp as wgp

comm, output = MPI.COMM_WORLD, Path("output")
output.mkdir(exist_ok=True)
# -

# ## A mesh for each crack

# +
FLANK = [(0.5, 0), (0.5, 0.04), (0.42, 0.13), (0.33, 0.3), (0.285, 0.52), (0.26, 0.7)]
FLANK += [(0.19, 0.79), (0.07, 0.82)]
HANDLE = [(0.07, 0.89), (0.17, 0.91), (0.17, 0.98), (0.07, 1.0)]
CRACK = [(-0.016, 0), (0.016, 0.25), (-0.027, 0.5), (0.011, 0.75), (-0.005, 1)]
CRACK += [(0.029, 0.75), (-0.003, 0.5), (0.044, 0.25), (0.016, 0)]


def points(coordinates, side=1):
    """Gmsh's points, mirrored if ``side`` is -1."""
    return [gmsh.model.geo.addPoint(side * x, y, 0, meshSize=0.0182) for x, y in coordinates]


def lines(tags):
    """Gmsh's lines through these points."""
    return [gmsh.model.geo.addLine(a, b) for a, b in zip(tags, tags[1:])]


def bell(place, length):
    """The space of one shape. Every shape has the same ports."""
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    geo = gmsh.model.geo
    right, left = points(FLANK), points(FLANK, -1)[::-1]
    slit = points((place + x, length * y) for x, y in CRACK)
    flanks = [geo.addSpline(right[1:]), geo.addSpline(left[:-1])]
    curves = {
        "handle": lines([right[-1], *points(HANDLE), *points(HANDLE, -1)[::-1], left[0]]),
        "crack": lines(slit),
        "body": [*lines([slit[-1], *right[:2]]), *flanks, *lines([*left[-2:], slit[0]])],
    }
    surface = geo.addPlaneSurface(geo.addCurveLoops(sum(curves.values(), [])))
    geo.synchronize()
    gmsh.model.addPhysicalGroup(2, [surface])
    ports = {name: gmsh.model.addPhysicalGroup(1, tags) for name, tags in curves.items()}
    gmsh.model.mesh.generate(2)
    meshed = dolfinx.io.gmsh.model_to_mesh(gmsh.model, comm, 0, gdim=2)
    gmsh.finalize()
    return wgp.FineSpace(meshed.mesh, meshed.facet_tags, ports)


# -

# ## The solver
#
# Advection and diffusion, `div(-k grad u + β u) = 0`, by a mixed method.

# +
OPTIONS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
OPTIONS |= {"ksp_error_if_not_converged": True, "mat_mumps_icntl_14": 100}


def solve(space, boundary):
    """The field and its flux."""
    k, wind, n = 0.1, ufl.as_vector([0.6, -0.8]), ufl.FacetNormal(space.mesh)
    W = ufl.MixedFunctionSpace(space.V, space.Q)
    (F, w), (tau, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (ufl.dot(F - wind * w, tau) / k - w * ufl.div(tau) - ufl.div(F) * v) * ufl.dx
    L = -fem.Constant(space.mesh, 0.0) * v * ufl.dx
    for port, value in boundary.items():
        L -= fem.Constant(space.mesh, value) * ufl.dot(tau, n) * space.ds(port)
    flux, u = fem.Function(space.V), fem.Function(space.Q)
    forms = ufl.extract_blocks(a), ufl.extract_blocks(L)
    LinearProblem(
        *forms, u=[flux, u], kind="mpi", petsc_options_prefix="shapes_", petsc_options=OPTIONS
    ).solve()
    return u, flux


def inputs(place, length, crack):
    """The arguments of `add` and `predict`."""
    boundary = {"handle": 1.0, "crack": crack, "body": 0.0}
    return {"parameters": {"place": place, "length": length}, "boundary": boundary}


def dataset(rows):
    """The solves at rows of (place, length, the crack's value)."""
    data = wgp.Dataset(bell(0, 0.4))
    for row in rows:
        space = bell(*row[:2])
        data.add(*solve(space, inputs(*row)["boundary"]), **inputs(*row), space=space)
    return data


# -

# ## Training, and errors on meshes that it did not see

# +
low, high = [-0.15, 0.25, 0], [0.15, 0.5, 1]
model = wgp.fit(dataset(qmc.scale(qmc.Sobol(3, rng=2).random(32), low, high)))
report = model.validate(dataset(np.random.default_rng(3).uniform(low, high, (16, 3))))
if comm.rank == 0:
    print(report)
# -

# ## Which crack gave these fluxes?
#
# The crack's flux is measured with the crack held at 0, and at 1.

# +
true, values, circuit = (0.08, 0.42), np.array([0.0, 1.0]), model.compile()
measured = model.validate(dataset([(*true, value) for value in values])).true[:, 1]


def misfit(shape):
    """Relative to the measurements."""
    return circuit.predict(**inputs(*shape, values)).flux["crack"] / measured - 1


def jacobian(shape):
    """The misfit's derivatives by the place and the length."""
    slopes = circuit.predict(**inputs(*shape, values)).jacobian["crack"]
    return np.column_stack([slopes["place"], slopes["length"]]) / measured[:, None]


found = least_squares(misfit, [0.05, 0.3], jacobian, bounds=(low[:2], high[:2])).x
if comm.rank == 0:
    print(f"The crack at {true} was found at ({found[0]:.3f}, {found[1]:.3f})")
# -

# ## Pictures

# +
fields = {}
for name, row in {"Short": (-0.12, 0.28, 0.7), "Long": (0.1, 0.48, 0.7)}.items():
    space = bell(*row[:2])
    p = model.predict(**inputs(*row), space=space)
    fields |= {
        f"{name} crack": p.u,
        f"{name}: error": p.u - solve(space, inputs(*row)["boundary"])[0],
    }
wgp.plot(fields, output / "shapes.png")
# -
