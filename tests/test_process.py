"""What the package does to the user's process, and what the user's settings do to it."""

import copy
import gc
import pickle
from contextlib import suppress

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem, mesh

import dolfinx_whitneygp as wgp
from helpers import COMM, run, serial, slow

ENDS = {"hot": lambda x: x[0] < 1e-9, "cold": lambda x: x[0] > 1 - 1e-9}
QUERY = {"boundary": {"hot": 1.5, "cold": 0.0}}
NETWORK = {"basis": "network", "steps": 10, "progress": False}


def square(n=4):
    return wgp.FineSpace(mesh.create_unit_square(COMM, n, n), ports=ENDS)


def dataset(space):
    data = wgp.Dataset(space)
    for h in np.linspace(1, 2, 5):
        u = h * (1 - space.centroids[:, 0])
        data.add(u, {"hot": -h, "cold": h}, boundary={"hot": h, "cold": 0})
    return data


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder, data = COMM.bcast(tmp_path_factory.mktemp("process")), dataset(square())
    model = wgp.fit(data, progress=False)
    model.save(folder / "model.wgp")
    data.save(folder / "data.wgp")
    return folder, model


def coupled(model, options=None):
    """A unit square at 3 on its far side, in series with the model: 1.5 between them."""
    space = square()
    V = fem.functionspace(space.mesh, ("Lagrange", 1))
    u = fem.Function(V)
    u.x.array[:] = 1.2
    F = ufl.dot(ufl.grad(u), ufl.grad(ufl.TestFunction(V))) * ufl.dx
    bcs = [fem.dirichletbc(3.0, fem.locate_dofs_geometrical(V, ENDS["hot"]), V)]
    given = {"bcs": bcs, "boundary": {"cold": 0}, "petsc_options": options}
    return wgp.CoupledProblem(F, u, model, {"hot": space.ds("cold")}, **given).solve()


def spare_communicators():
    gc.collect()
    taken = []
    with suppress(MPI.Exception):
        while len(taken) < 70_000:
            taken.append(MPI.COMM_SELF.Dup())
    return len([comm.Free() for comm in taken])


def load_and_predict(folder):
    model = wgp.load(folder / "model.wgp", square())
    model.predict(**QUERY).write(folder / "out.xdmf")
    model.operators(**QUERY)
    wgp.read_mesh(folder / "out.xdmf")


def load_and_validate(folder):
    data = wgp.Dataset.load(folder / "data.wgp")
    wgp.load(folder / "model.wgp", data.space).validate(data)


def couple(folder):
    coupled(wgp.Circuit.load(folder / "model.wgp"))


def train(folder):
    wgp.fit(wgp.Dataset.load(folder / "data.wgp"), progress=False)


def train_with_physics(folder):
    space = square()
    V = fem.functionspace(space.mesh, ("Lagrange", 1))
    u, hot = fem.Function(V), fem.Constant(space.mesh, 0.0)
    F = ufl.dot(ufl.grad(u), ufl.grad(ufl.TestFunction(V))) * ufl.dx
    dofs = [fem.locate_dofs_geometrical(V, where) for where in ENDS.values()]
    bcs = [fem.dirichletbc(value, d, V) for value, d in zip((hot, 0.0), dofs)]
    physics = wgp.Physics(F, u, bcs=bcs, boundary={"hot": hot, "cold": 0.0})
    data = wgp.Dataset(space, physics=physics)
    for hot.value in np.linspace(1, 2, 5):
        u.interpolate(lambda x: hot.value * (1 - x[0]))
        data.record()
    wgp.port_fluxes(space, F)
    wgp.fit(data, basis="form", progress=False).save(folder / "form.wgp")
    wgp.plot({"u": wgp.load(folder / "form.wgp", square()).predict(**QUERY).u})


@pytest.mark.ranks
@pytest.mark.parametrize(
    "calls",
    [load_and_predict, load_and_validate, slow(couple), slow(train), slow(train_with_physics)],
)
def test_no_communicator_is_lost(saved, calls):
    counts = []
    for _ in range(4):
        calls(saved[0])
        counts.append(spare_communicators())
    assert COMM.allreduce(counts[1] - counts[-1], MPI.MAX) <= 0, counts


@pytest.mark.parametrize("clone", [pickle.dumps, copy.deepcopy])
def test_pickling_names_the_remedy(saved, clone):
    model = saved[1]
    for item in (model, model.space, dataset(model.space), model.predict(**QUERY)):
        with pytest.raises(TypeError, match="save.*compile"):
            clone(item)
    circuit = pickle.loads(pickle.dumps(model.compile()))
    assert circuit.predict(**QUERY).flux["cold"] == pytest.approx(1.5)


@pytest.mark.slow
@serial
def test_fit_leaves_the_process_alone():
    script = """
import multiprocessing, threading, torch, test_process as t
seeds, state = [], torch.get_rng_state()
torch.cuda.manual_seed_all = seeds.append
t.wgp.fit(t.dataset(t.square()), **t.NETWORK | {"progress": True})
assert multiprocessing.get_start_method(allow_none=True) is None
assert not seeds and torch.equal(state, torch.get_rng_state()) and threading.active_count() == 1
"""
    assert run(["-c", script]).returncode == 0


def test_the_users_torch_settings(saved):
    data, path = dataset(saved[1].space), saved[0] / "network.wgp"
    expected = wgp.fit(data, **NETWORK).predict(**QUERY).u.x.array
    torch.set_default_dtype(torch.float16)
    try:
        with torch.device("meta"), torch.inference_mode():
            wgp.fit(data, **NETWORK).save(path)
            prediction = wgp.load(path, data.space).predict(**QUERY)
            assert prediction.u.x.array == pytest.approx(expected)
            assert np.isfinite(prediction.flux_field.x.array).all()
            assert torch.is_inference_mode_enabled() and torch.empty(1).dtype == torch.float16
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize(
    ("options", "works"),
    [
        ({"pc_type": "jacobi"}, True),
        ({"pc_type": "asm"}, True),
        ({"pc_type": "jacobi", "ksp_rtol": 0.01}, True),
        ({"pc_type": "jacobi", "ksp_type": "preonly"}, False),
        ({"pc_type": "unheard_of"}, False),
    ],
)
@pytest.mark.ranks
def test_fine_options(options, works):
    space, database = square(8), PETSc.Options("whitneygp_fine_")
    for key, value in options.items():
        database[key] = value
    try:
        if works:
            laplacian, matrices = space.complex.laplacian, space.complex.matrices
            flux = laplacian.equilibrate(0 * matrices.scale, space.volumes, np.array([-1.0, 2.0]))
            assert matrices.divergence(flux) == pytest.approx(space.volumes, abs=1e-12)
        else:
            with pytest.raises((ValueError, wgp.ConvergenceError), match="whitneygp_fine_pc_type"):
                space.complex.laplacian  # noqa: B018
    finally:
        for key in options:
            del database[key]


@pytest.mark.ranks
def test_coupled_options(saved):
    expected = coupled(saved[1])
    for method in ("cg", "minres", "bcgs"):
        result = coupled(saved[1], {"ksp_type": method})
        assert result.boundary["hot"] == pytest.approx(1.5)
        assert result.std == pytest.approx(expected.std, rel=1e-4)
    one_sweep = {"snes_type": "ksponly", "ksp_type": "preonly", "pc_type": "jacobi"}
    for options in ({"ksp_type": "unheard_of"}, one_sweep):
        with pytest.raises((ValueError, wgp.ConvergenceError), match="ksp_type"):
            coupled(saved[1], options)
