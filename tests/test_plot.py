"""`plot` draws the right values in the right places, on any number of ranks."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_whitneygp as wgp
from cases import unit_mesh
from helpers import COMM

pytestmark = pytest.mark.ranks


def ramp(cell, shift=0.0, size=1.0):
    """``x + 2 z`` on a unit mesh, where z is the last axis. The mesh is then moved and scaled."""
    domain = unit_mesh(cell)
    u = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    u.interpolate(lambda x: x[0] + 2 * x[domain.geometry.dim - 1])
    domain.geometry.x[:, 0] += shift
    domain.geometry.x[:] *= size
    return u


@pytest.mark.parametrize("cell, size", [("quadrilateral", 1e-9), ("hexahedron", 1.0)])
def test_images_hold_the_cell_averages(cell, size):
    figure = wgp.plot({"u": ramp(cell, size=size)})
    assert (figure is None) == (COMM.rank > 0)
    if figure:
        image = figure.axes[0].images[0].get_array().filled(np.nan)
        middles = np.repeat([0.125, 0.375, 0.625, 0.875], len(image) // 4)
        assert np.abs(image - middles - 2 * middles[:, None]).max() < 1e-12


def test_curves_expressions_and_panels_of_several_meshes(folder):
    u, pair = ramp("interval"), [ramp("quadrilateral"), ramp("quadrilateral", shift=2)]
    figure = wgp.plot({"curves": [u, 1 - u], "pair": pair}, folder / "u.png")
    assert (folder / "u.png").read_bytes().startswith(b"\x89PNG")
    if figure:
        curves, both = figure.axes[:2]
        (x, first), (_, second) = (line.get_data() for line in curves.lines)
        assert np.abs(first - 3 * x).max() <= 3 / 32 and np.allclose(first + second, 1)
        assert both.get_title() == "pair" and both.get_xlim() == (0, 3)


def test_bad_fields(folder):
    u, other = ramp("quadrilateral"), ramp("interval")
    for fields, error, message in [
        (u, TypeError, "needs a dict"),
        ({}, ValueError, "at least one"),
        ({"a": u.x.array}, TypeError, "'a' must be a scalar Function"),
        ({"a": ufl.grad(u)}, ValueError, "Draw a component"),
        ({"a": u - ramp("quadrilateral")}, ValueError, "lies on 2 meshes"),
        ({"a": [u, other]}, ValueError, "differ in dimension"),
    ]:
        with pytest.raises(error, match=message):
            wgp.plot(fields)
    with pytest.raises(OSError, match="Cannot write"):
        wgp.plot({"a": other}, folder / "absent" / "u.png")
