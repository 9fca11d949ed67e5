"""Devices that cannot be, and the errors that name their parts."""

import re

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
from dolfinx import fem, mesh
from parts.kit import BAR, CROSS, LINEAR, conductor, elastic, nonlinear

import dolfinx_whitneygp as wgp
from benchmarks.problems.grid import box
from benchmarks.problems.parts import CONDUCTION, ELASTICITY, Cell
from dolfinx_whitneygp.coupling import system
from helpers import COMM

pytestmark = pytest.mark.ranks
ENDS = {"hot": (0, "left"), "cold": (1, "right")}
VALUES = {"hot": 1.0, "cold": 0.0}


def at(*offsets, model=conductor):
    return [wgp.Part(model(), offset, parameters={"k": 1.0}) for offset in offsets]


@pytest.mark.parametrize(
    ("offset", "message"),
    [
        ((2, 0.2), "'right' of part 1 and port 'left' of part 2 overlap but do not fit"),
        ((1.96, 0), "'left' of part 2 overlap by 0.04"),
        ((1.8, 0), "Parts 1 and 2 overlap"),
        ((1, 0), "Parts 1 and 2 overlap"),
    ],
)
def test_parts_in_the_wrong_place(offset, message):
    with pytest.raises(ValueError, match=message):
        wgp.Assembly(at((0, 0), (1, 0), offset), {"hot": (0, "left")})


def test_a_narrow_gap():
    with pytest.warns(UserWarning, match="'left' of part 2 are 0.04 apart"):
        assert wgp.Assembly(at((0, 0), (1, 0), (2.04, 0))).joints == 1


def test_a_vector_that_cannot_turn_is_flagged():
    model = Cell(COMM, BAR, ELASTICITY).train(degree=0, budget=16)
    ports = {"wall": (0, "start"), "tip": wgp.Port((2, "end"), kind="flux")}
    beam = wgp.Assembly(at((0, 0), (2, 0), (4, 0), model=lambda: model), ports)
    with pytest.warns(wgp.ExtrapolationWarning, match="parts 0, 1 and 2: .* cannot turn"):
        p = beam.predict(boundary={"wall": 0.0, "tip": (0, 1e4)})
    assert p.std["tip.mean"][1] > 0.5 * abs(p.outputs["tip.mean"][1])


def test_boxes_may_overlap_where_parts_do_not():
    assembly = wgp.Assembly(at((0, 0), (0.7, 0.7)), {"hot": "left", "cold": "right"})
    alone = wgp.Assembly(at((0, 0)), {"hot": "left", "cold": "right"})
    flux = alone.predict(boundary=VALUES).flux["cold"]
    assert assembly.predict(boundary=VALUES).flux["cold"] == pytest.approx(2 * flux)


def test_a_group_that_floats():
    assembly = wgp.Assembly(at((0, 0), (1, 0), (3, 0), (3, 1)), ENDS)
    with pytest.raises(ValueError, match="Nothing supports parts 2 and 3"):
        assembly.predict(boundary=VALUES)


def test_rollers_that_hold_one_direction():
    ends = CROSS._replace(ports={name: CROSS.ports[name] for name in ("left", "right")})
    cell = Cell(COMM, ends, ELASTICITY)
    V = cell.u.function_space
    facets = mesh.locate_entities_boundary(V.mesh, 1, CROSS.ports["bottom"])
    dofs = fem.locate_dofs_topological(V.sub(1), 1, facets)
    cell.bcs.append(fem.dirichletbc(0.0, dofs, V.sub(1)))
    given = {"parameters": {"k": cell.k}, "boundary": cell.values | {"floor": 0.0}}
    space = wgp.FineSpace(V.mesh, ports=ends.ports | {"floor": CROSS.ports["bottom"]})
    cell.data = wgp.Dataset(space, physics=wgp.Physics(cell.F, cell.u, cell.bcs, **given))
    ranges = dict.fromkeys(ends.ports, ELASTICITY.values) | {"floor": 0.0}
    options = {"degree": 1, "budget": 12, "progress": False}
    model = wgp.adapt(cell.data, cell.solve, parameters={"k": 1.0}, boundary=ranges, **options)
    parts = at((0, 0), (1, 0), model=lambda: model)
    with pytest.raises(ValueError, match="'floor' of parts? .* cannot be closed"):
        wgp.Assembly(parts)
    with pytest.raises(ValueError, match="parts 0 and 1: no port holds one direction"):
        wgp.Assembly(parts, {"floor": "floor"}).predict(boundary={"floor": 0.0})


def test_fields_that_differ():
    parts = [*at((0, 0)), wgp.Part(elastic()[id(CROSS)], (1, 0))]
    with pytest.raises(ValueError, match="fields of parts 0 and 1 differ"):
        wgp.Assembly(parts)


def test_bad_parts():
    with pytest.raises(TypeError, match="not a Circuit"):
        wgp.Part(conductor().compile())
    with pytest.raises(ValueError, match="2 finite coordinates"):
        wgp.Part(conductor(), (1, np.nan))
    with pytest.raises(ValueError, match="cannot be stretched"):
        wgp.Part(conductor(), rotation=2 * np.eye(2))
    with pytest.raises(ValueError, match=r"In part 1: .*'kk'"):
        wgp.Assembly([*at((0, 0)), wgp.Part(conductor(), (1, 0), parameters={"kk": 1})])
    with pytest.raises(ValueError, match="'k' is missing or not finite in part 1"):
        wgp.Assembly([*at((0, 0)), wgp.Part(conductor(), (1, 0))], ENDS).predict(boundary=VALUES)


def test_bad_ports_and_queries():
    parts = at((0, 0), (1, 0))
    with pytest.raises(ValueError, match="'hot' is empty"):
        wgp.Assembly(parts, {"hot": box(0.5)})
    with pytest.raises(ValueError, match="only a piece of port 'top' of part 1"):
        wgp.Assembly(parts, {"hot": box((-1, 1), 0.5)})
    with pytest.raises(ValueError, match="is in 'a' and in 'b'"):
        wgp.Assembly(parts, {"a": "left", "b": box(-0.5)})
    for mistake in ((0, "Top"), (5, "top"), (0, "right"), "Top"):
        with pytest.raises(ValueError, match=re.escape(f"{mistake!r}, which is no port")):
            wgp.Assembly(parts, {"hot": [(0, "left"), mistake]})
    assembly = wgp.Assembly(parts, ENDS)
    with pytest.raises(ValueError, match=r"Missing \['cold'\]"):
        assembly.predict(boundary={"hot": 1.0})
    with pytest.raises(ValueError, match="must be a finite number"):
        assembly.predict(boundary={"hot": np.nan, "cold": 0.0})
    with pytest.raises(ValueError, match=r"shape \(2,\)"):
        assembly.predict(parameters={"k": [1, 1, 1]}, boundary=VALUES)
    with pytest.raises(ValueError, match="that of part 0 is steady"):
        assembly.simulate([0, 1], boundary=VALUES)
    assert assembly.predict(boundary=VALUES).flux["cold"] > 0


@pytest.mark.parametrize("name", ["k", "amount", "in.mean"])
def test_a_port_that_is_named_like_a_parameter_or_an_output(name):
    ports = {"in": wgp.Port((0, "left"), kind="flux"), name: (1, "right")}
    with pytest.raises(ValueError, match=f"'{name}'.* another name"):
        wgp.Assembly(at((0, 0), (1, 0)), ports)


def test_bands_whose_linear_solve_fails(monkeypatch):
    monkeypatch.setattr(system, "refine", lambda *_, **__: False)
    with pytest.raises(wgp.ConvergenceError, match="deviations and the derivatives"):
        wgp.Assembly(at((0, 0), (1, 0)), ENDS).predict(boundary=VALUES)


def test_options_of_the_solver():
    parts = at((0, 0), (1, 0), (0, 1), (1, 1), model=nonlinear)
    true = wgp.Assembly(parts, ENDS).predict(boundary=VALUES).flux
    iterative = wgp.Assembly(parts, ENDS, petsc_options={"pc_type": "bjacobi"})
    assert iterative.predict(boundary=VALUES).flux == pytest.approx(true, rel=1e-9)
    with pytest.raises(wgp.ConvergenceError, match="snes_max_it"):
        wgp.Assembly(parts, ENDS, petsc_options={"snes_max_it": 1}).predict(boundary=VALUES)


def test_adapt_warns_of_a_part_that_misses_its_tolerance():
    cell = Cell(COMM, CROSS, CONDUCTION)
    ranges = {"parameters": {"k": (0.5, 2.0)}, "boundary": dict.fromkeys(CROSS.ports, (0, 1))}
    with pytest.warns(UserWarning, match="part's held-out errors reach.*larger budget"):
        wgp.adapt(cell.data, cell.solve, **ranges, tolerance=1e-9, budget=14, progress=False)


def test_adapt_needs_a_range_for_each_mean():
    cell = Cell(COMM, CROSS, LINEAR)
    with pytest.raises(ValueError, match="Missing"):
        wgp.adapt(cell.data, cell.solve, parameters={"k": 1.0}, boundary={"left": (0, 1)})
    with pytest.raises(ValueError, match="degree"):
        cell.train(degree=-1)
