"""Bad input gets an error that names its cause. On several ranks, every rank gets it."""

from mpi4py import MPI  # noqa: F401
from petsc4py import PETSc

import dolfinx
import numpy as np
import pytest
import torch
from dolfinx import fem, mesh

import dolfinx_whitneygp as wgp
from benchmarks.problems.grid import box
from cases import ENDS, check, drift, drift_model, fit, unit_mesh
from dolfinx_whitneygp import stack
from dolfinx_whitneygp.fine import dataset
from helpers import COMM, slow

pytestmark = pytest.mark.ranks

LAST = COMM.rank == COMM.size - 1


@pytest.fixture(scope="module")
def tagged():
    """A square with markers 1 (left), 2 (right), 3 (inside) and 4 (top)."""
    domain = unit_mesh("triangle")
    places = [box(0), box(1), box(0.5), box((0, 1), 1)]
    facets = [mesh.locate_entities(domain, 1, place) for place in places]
    indices, values = np.concatenate(facets), np.repeat([1, 2, 3, 4], [len(f) for f in facets])
    order = np.argsort(indices)
    return domain, mesh.meshtags(domain, 1, indices[order], values[order].astype(np.int32))


@pytest.mark.parametrize(
    "ports, message",
    [
        ({"a": 1, "b": 9}, r"'b' is empty.*markers \[1, 2, 3, 4\]"),
        ({"a": 1, "b": [2, 9]}, "no facet has marker 9"),
        ({"a": 1, "b": box(7)}, "'b' is empty"),
        ({"a": 1, "b": 3}, "'b' has 4 interior facets"),
        ({"a": [1, 4], "b": box((0, 0.5), 1)}, "'a' and 'b' overlap in 2 facets"),
        ({"a": "left"}, "carry no names"),
        ({"a": lambda x: x[0]}, "one bool for each point"),
        (None, "up to 256 ports"),
        ({"a": wgp.Port(1, kind="flux")}, "Every port has a prescribed flux"),
    ],
)
def test_bad_ports(tagged, ports, message):
    with pytest.raises(ValueError, match=message):
        wgp.FineSpace(*tagged, ports)


def test_ports_by_several_markers_and_by_location(tagged):
    space = wgp.FineSpace(*tagged, {"source": [1, 4], "drain": box(1, (0, 0.5))})
    assert space.complex.areas == pytest.approx([2.0, 0.5])


def test_tags_of_another_mesh_and_flat_meshes_in_3d(tagged):
    with pytest.raises(ValueError, match="another mesh"):
        wgp.FineSpace(unit_mesh("triangle"), tagged[1], {"a": 1})
    cube = unit_mesh("tetrahedron", 2)
    face = mesh.create_submesh(cube, 2, mesh.locate_entities_boundary(cube, 2, box(0)))[0]
    with pytest.raises(ValueError, match="2D mesh has 3D coordinates"):
        wgp.FineSpace(face, None, ENDS)


def spoil(function):
    function.x.array[: 1 if LAST else 0] = np.nan
    return function


def foreign():
    return fem.Function(fem.functionspace(unit_mesh("triangle", 8), ("DG", 0)))


BAD_SAMPLES = {
    "NaN or infinite values": lambda a: {"u": spoil(a["u"])},
    "flux has 1 NaN": lambda a: {"flux": spoil(a["flux"])},
    r"flux\['top'\] is nan": lambda a: {
        "flux": {"left": 0, "top": np.nan if LAST else 0, "right": 0}
    },
    r"parameters\['speed'\] is inf": lambda a: {"parameters": {"speed": np.inf if LAST else 0}},
    "Did you mean 'speed'": lambda a: {"parameters": {"sped": 0.1}},
    r"Missing \['speed'\]": lambda a: {"parameters": None},
    "Did you mean 'right'": lambda a: {"boundary": {"left": 1, "top": 0, "rigth": 0}},
    r"Missing \['right'\] in flux": lambda a: {"flux": {"left": 0.0, "top": 0.0}},
    "u is a Function on another mesh": lambda a: {"u": foreign()},
    "source is a Function on another mesh": lambda a: {"source": foreign()},
    "give a scalar Function": lambda a: {"u": a["flux"]},
    "give a vector Function": lambda a: {"flux": a["u"]},
    "cell_order": lambda a: {"u": np.zeros(3 if LAST else len(a["u"].x.array))},
}


@pytest.mark.parametrize("message", BAD_SAMPLES)
def test_a_bad_sample_is_refused_and_nothing_is_lost(message):
    problem = drift()[0]
    data, inputs = problem.dataset(problem.design(2, 0)), problem.at([0.5, 0.5])
    arguments = dict(zip(("u", "flux"), problem.solve(**inputs))) | inputs
    with pytest.raises(ValueError, match=message):
        data.add(**arguments | BAD_SAMPLES[message](arguments))
    data.add(*problem.solve(**inputs), **inputs)
    assert len(data) == 3 and np.abs(data.imbalance).max() < 1e-12


@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
def test_inputs_that_differ_between_ranks():
    with pytest.raises(ValueError, match="different inputs"):
        drift_model().predict(**drift()[0].at([0.1 * COMM.rank, 0.5]))


def test_imbalance_is_reported_with_its_size():
    space = drift()[0].space
    data, inputs = wgp.Dataset(space), {"boundary": {"left": 1, "top": 0, "right": 0}}
    with pytest.warns(wgp.ImbalanceWarning, match="are 0.5, an imbalance of 0.2"):
        data.add(fem.Function(space.Q), {"left": -1, "top": 0.5, "right": 1}, **inputs)
    assert data.imbalance == pytest.approx([0.2])


def test_a_forgotten_source_is_reported():
    problem, grounded = drift()[0], {"left": 0, "top": 0, "right": 0}
    with pytest.warns(wgp.ImbalanceWarning, match="an imbalance of 1 "):
        wgp.Dataset(problem.space).add(
            *problem.solve({"speed": 0}, grounded, 2.0), boundary=grounded
        )


def test_arrays_in_the_order_of_the_mesh_file():
    space = drift()[0].space
    data, cells = wgp.Dataset(space), np.arange(128.0)
    ports = dict.fromkeys(space.ports, 0.0)
    data.add(cells, ports, boundary=ports, cell_order="original")
    owned = len(space.volumes)
    assert np.array_equal(data.samples[0].u, space.mesh.topology.original_cell_index[:owned])


def test_a_misspelt_period():
    problem = drift()[0]
    inputs = problem.at([0.5, 0.5])
    with pytest.raises(ValueError, match="Unknown name 'sped' in periodic"):
        wgp.Dataset(problem.space, periodic={"sped": 1.0}).add(*problem.solve(**inputs), **inputs)


@pytest.mark.parametrize("points", [[], [0.1], [0.1, 0.2], [0.3] * 10, [0.1, 0.5, 0.9]])
def test_too_few_samples(points):
    problem = drift()[0]
    with pytest.raises(ValueError, match="Too few samples"):
        fit(problem.dataset([problem.at([t, t * t]) for t in points]))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"partitions": 10**9}, "from 2 to 32"),
        ({"partitions": 1}, "from 2 to 32"),
        ({"kernel": "rbf"}, "choose from"),
        ({"steps": -1}, "steps=-1"),
        ({"device": "tpu"}, "choose from"),
        ({"petsc_options": {"ksp_type": "nonsense"}}, "petsc_options"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        fit(drift()[1], **options)


def test_petsc_options_are_on_the_path_of_fit():
    with pytest.raises(wgp.ConvergenceError, match="Schur"):
        fit(drift()[1], petsc_options={"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 1})


@pytest.mark.parametrize(
    "options",
    [
        slow({"ksp_type": "cg", "pc_type": "jacobi"}),
        slow({"ksp_type": "minres", "pc_type": "none"}),
        slow({"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}),
    ],
)
def test_other_solvers_give_a_sound_model(options):
    check(fit(drift()[1], petsc_options=options).validate(drift()[2]), field=1e-4, flux=3e-4)


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_no_gpu():
    with pytest.raises(RuntimeError, match='no such CUDA GPU.*device="cpu"'):
        fit(drift()[1], device="cuda")


def test_the_limit_on_samples(monkeypatch):
    monkeypatch.setattr(dataset, "MAX_SAMPLES", 2)
    with pytest.raises(ValueError, match="at most 2 samples"):
        drift()[0].dataset(drift()[0].design(3, 0))


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize(
    "change, message",
    [
        ({"parameters": {"Speed": 1}}, "Did you mean 'speed'"),
        ({"boundary": {"left": 1}}, r"Missing \['top', 'right'\]"),
        ({"parameters": {"speed": np.nan}}, "NaN"),
        ({"parameters": {"speed": "fast"}}, "real number"),
    ],
)
def test_bad_queries(change, message, compiled):
    model = drift_model().compile() if compiled else drift_model()
    with pytest.raises((ValueError, TypeError), match=message):
        model.predict(**drift()[0].at([0.5, 0.5]) | change)


def test_bad_batches_and_intervals():
    circuit, boundary = drift_model().compile(), {"left": 1, "top": [0, 1], "right": 0}
    with pytest.raises(ValueError, match="do not broadcast"):
        circuit.predict(parameters={"speed": [0, 1, 1]}, boundary=boundary)
    with pytest.raises(ValueError, match="such as 0.95"):
        circuit.predict(parameters={"speed": 0}, boundary=boundary).interval("top", 95)


def test_complex_petsc_and_other_versions(monkeypatch):
    monkeypatch.setattr(PETSc, "ScalarType", np.complex128)
    with pytest.raises(ImportError, match="real float64 scalars, but has complex128"):
        stack.check_stack()
    monkeypatch.setattr(dolfinx, "__version__", "0.5.2")
    with pytest.raises(ImportError, match="0.11 is needed, but this is 0.5.2"):
        stack.check_stack()
