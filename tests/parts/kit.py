"""Small parts whose ports have a shape for each node, so that their assemblies are exact."""

import functools

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl

from benchmarks.problems.parts import CONDUCTION, ELASTICITY, Cell, Law, bar, cross
from helpers import COMM

LINEAR = Law(lambda u, v, k: k * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, (0.5, 2.0), (0.0, 1.0))
CROSS, BAR = cross(6), bar(6)
STEP = 0.05


@functools.cache
def conductor(comm_is_self=False):
    comm = MPI.COMM_SELF if comm_is_self else COMM
    return Cell(comm, CROSS, LINEAR).train(degree=2, budget=16)


@functools.cache
def nonlinear():
    return Cell(COMM, CROSS, CONDUCTION).train(degree=2, budget=24, tolerance=0)


@functools.cache
def elastic():
    options = {"degree": 2, "budget": 40, "tolerance": 0}
    return {id(shape): Cell(COMM, shape, ELASTICITY).train(**options) for shape in (CROSS, BAR)}


@functools.cache
def in_time():
    return Cell(COMM, CROSS, CONDUCTION, STEP).train_in_time(runs=5, steps=10)


def rng(seed=0):
    return np.random.default_rng(seed)
