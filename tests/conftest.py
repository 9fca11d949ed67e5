"""Fixtures. Every test runs on any number of ranks unless it says otherwise."""

import gc
import shutil
import tempfile
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import pytest

import dolfinx_whitneygp as wgp
from cases import ENDS, unit_mesh


def pytest_collection_finish():
    """Keep the imported libraries out of the collections below, which makes those quick."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True, scope="module")
def own_petsc_options():
    """DOLFINx leaves a solver's options in PETSc's database, for the next of the same prefix."""
    database = PETSc.Options()
    before = database.getAll()
    yield
    for name in database.getAll().keys() - before.keys():
        database.delValue(name)


@pytest.fixture(autouse=True)
def collect_together():
    """Free the last test's solvers on all ranks at once: destroying them is collective."""
    if MPI.COMM_WORLD.size > 1:
        gc.collect()


@pytest.fixture
def folder():
    """A temporary folder that all ranks share."""
    comm = MPI.COMM_WORLD
    path = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
    yield path
    comm.barrier()
    if comm.rank == 0:
        shutil.rmtree(path)


@pytest.fixture(scope="module")
def rod():
    """The unit interval in a few cells, with a port at each end."""
    return wgp.FineSpace(unit_mesh("interval"), None, ENDS)
