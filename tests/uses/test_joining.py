"""The files of many jobs as one dataset."""

import functools

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from history.strips import Strip
from safetensors import safe_open
from safetensors.numpy import load_file, save_file
from uses import jobs

import dolfinx_whitneygp as wgp
from benchmarks.problems.forms import NEWTON
from benchmarks.problems.grid import box
from cases import ENDS, fit, largest
from dolfinx_whitneygp.cli import main
from dolfinx_whitneygp.parallel import on_root
from helpers import COMM, ROOT, run, serial

DATA = ROOT / "tests" / "data"
#: The one that is left out opens in no release: it lacks the order of its element.
STORED = sorted(set(DATA.glob("dataset-*.wgp")) - {DATA / "dataset-2-tensor-product.wgp"})


def answers(data, query):
    model = fit(data)
    answer = model.simulate(**query) if "times" in query else model.predict(**query)
    return np.array([*answer.flux.values(), *answer.outputs.values()])


@pytest.fixture(scope="module")
def array(tmp_path_factory):
    folder = tmp_path_factory.mktemp("jobs")
    for job, ranks in enumerate([2, 1, 3]):
        run([jobs.__file__, folder, job], ranks)
    return folder


@serial
@pytest.mark.slow
@pytest.mark.parametrize("kind", jobs.KINDS)
def test_three_jobs_on_other_ranks_train_the_model_of_one(array, kind):
    whole, query = jobs.KINDS[kind](COMM, None)
    whole.save(array / "whole.wgp")
    paths = [array / f"{kind}{job}.wgp" for job in range(jobs.JOBS)]
    physics = whole.binding and whole.binding.physics
    data = wgp.Dataset.load(paths, physics=physics)
    assert len(data) == len(whole) == len(wgp.Dataset.load([*paths, array / "whole.wgp"]))
    expected = answers(whole, query)
    assert np.abs(answers(data, query) - expected).max() < 1e-9 * np.abs(expected).max()


class Bar:
    """A script, of which jobs may have other versions."""

    def __init__(self, comm=COMM, cells=8, bend=0.5, pinned=False, probe=0.5, order=1, degree=1):
        line = mesh.create_unit_interval(comm, cells)
        V = fem.functionspace(line, ("Lagrange", degree))
        u, v = fem.Function(V), ufl.TestFunction(V)
        self.constants = k, f, left = [fem.Constant(line, 1.0) for _ in range(3)]
        F = (k * (1 + bend * u**2) * u.dx(0) * v.dx(0) - f * v) * ufl.dx
        ends = [fem.locate_dofs_geometrical(V, at) for at in ENDS.values()]
        bcs = [fem.dirichletbc(value, dofs, V) for value, dofs in zip((left, 0.0), ends)]
        if pinned:
            bcs.append(fem.dirichletbc(1.0, fem.locate_dofs_geometrical(V, box(0.5)), V))
        self.solver = NonlinearProblem(
            F, u, bcs=bcs, petsc_options_prefix="job_", petsc_options=NEWTON
        )
        given = {
            "parameters": {"k": k, "f": f},
            "boundary": {"left": left, "right": 0.0},
            "outputs": {"probe": (probe,), "mean": u * ufl.dx},
        }
        given = {name: dict(list(own.items())[::order]) for name, own in given.items()}
        self.physics = wgp.Physics(F, u, bcs, **given)

    def recorded(self, seeds, data=None):
        data = wgp.Dataset(physics=self.physics) if data is None else data
        for seed in seeds:
            for constant, value in zip(
                self.constants, np.random.default_rng(seed).uniform(1, 2, 3)
            ):
                constant.value = value
            self.solver.solve()
            data.record()
        return data


def saved(folder, *datasets):
    paths = [folder / f"job{job}.wgp" for job in range(len(datasets))]
    for data, path in zip(datasets, paths):
        data.save(path)
    return paths


def table(data):
    rows = [[*s.conditions.numbers, *s.totals, *s.outputs.values()] for s in data.samples]
    return np.array(rows)


@pytest.mark.ranks
def test_a_solve_counts_once_whatever_the_order_of_its_names(folder):
    bar = Bar()
    parts = bar.recorded([]), bar.recorded([0, 1, 0]), Bar(order=-1).recorded([1, 2, 3])
    paths = saved(folder, *parts)
    expected = table(bar.recorded(range(4)))
    assert table(wgp.Dataset.load(paths * 2)) == pytest.approx(expected, rel=1e-12)
    data = bar.recorded([2, 3], wgp.Dataset.load(paths[:2], physics=bar.physics))
    assert table(data) == pytest.approx(expected, rel=1e-12)


@pytest.mark.ranks
def test_groups_of_ranks_solve_side_by_side(folder):
    group = COMM.Split(COMM.rank)
    Bar(group).recorded(range(6)[COMM.rank :: COMM.size]).save(folder / f"job{COMM.rank}.wgp")
    COMM.barrier()
    found, expected = table(wgp.Dataset.load(folder.glob("*.wgp"))), table(Bar().recorded(range(6)))
    assert np.sort(found, 0) == pytest.approx(np.sort(expected, 0), rel=1e-10)


def test_the_same_inputs_with_another_field_are_another_solve(folder):
    space = wgp.FineSpace(mesh.create_unit_interval(COMM, 8), None, ENDS)
    data = wgp.Dataset(space)
    x = space.centroids[:, 0]
    for bump, source in [(0, 0 * x), (1e-2, 0 * x), (0, x - 0.5), (1e-9, x - 0.5)]:
        given = {"boundary": {"left": 301, "right": 300}, "source": source}
        data.add(301 - x + bump * x * (1 - x), {"left": -1, "right": 1}, **given)
    assert len(wgp.Dataset.load(saved(folder, data))) == 3
    other = wgp.Dataset(space)
    other.add(301 - x**2, {"left": -1, "right": 1}, boundary=given["boundary"])
    with pytest.warns(
        UserWarning, match="job1.wgp and .*job0.wgp have solves with the same inputs"
    ):
        assert len(wgp.Dataset.load(saved(folder, data, other))) == 4


@pytest.mark.ranks
def test_a_run_that_a_killed_job_began_counts_once(folder):
    strip = Strip("bdf2")
    first, second, *_ = strip.training()
    left = first.boundary["left"]
    begun = strip.loading(0.5, left[:10])
    forked = strip.loading(0.5, np.append(left[:10], 0.3))
    lists = [begun, second], [first, forked], [begun]
    data = wgp.Dataset.load(saved(folder, *map(strip.recorded, lists)), physics=strip.physics)
    whole = strip.recorded([first, second, forked])
    assert len(data) == len(whole)
    for found, expected in zip(data.runs.runs, whole.runs.runs, strict=True):
        assert found.times == expected.times and np.allclose(found.totals, expected.totals, 1e-12)
        for store, index in (("fields", "states"), ("histories", "histories")):
            ours, theirs = (getattr(own.runs, store).reader() for own in (data, whole))
            pairs = zip(getattr(found, index), getattr(expected, index), strict=True)
            assert largest([ours(i) - theirs(j) for i, j in pairs]) < 1e-9


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.stem)
def test_any_stored_dataset_joins_its_own_copy(path, folder):
    alone = wgp.Dataset.load(path)
    alone.save(folder / "copy.wgp")
    data = wgp.Dataset.load([path, folder / "copy.wgp"])
    assert len(data) == len(alone) and np.array_equal(table(data), table(alone))
    data.save(folder / "joined.wgp")
    assert len(wgp.Dataset.load(folder / "joined.wgp")) == len(alone)


@pytest.mark.ranks
@pytest.mark.parametrize(
    "change, words",
    [
        ({"cells": 9}, "another mesh"),
        ({"bend": 0.5001}, "differs in the equation"),
        ({"pinned": True}, "the Dirichlet conditions"),
        ({"probe": 0.6}, "the output 'probe'"),
        ({"degree": 2}, "its elements"),
    ],
)
def test_a_file_of_another_problem_is_refused_by_name(change, words, folder):
    paths = saved(folder, Bar().recorded([0]), Bar(**change).recorded([1]))
    with pytest.raises(ValueError, match=f"job1.wgp.*{words}"):
        wgp.Dataset.load(paths)


def two_fields(small=1.0, branch=1.0, noise=0.0):
    """The second equation is 1e-14 of the first, whose law has a branch that one solve takes."""
    line = mesh.create_unit_interval(COMM, 8)
    V = fem.functionspace(line, ("Lagrange", 1, (2,)))
    u, v, f = fem.Function(V), ufl.TestFunction(V), fem.Constant(line, 0.0)
    fixed = fem.Function(fem.functionspace(line, ("DG", 0)))
    fixed.interpolate(lambda x: 1 + noise * np.sin(40 * x[0]))
    k = fixed + branch * ufl.max_value(u[0] - 0.5, 0)
    F = 400 * (k * u[0].dx(0) * v[0].dx(0) - f * v[0]) * ufl.dx
    F += 4e-12 * (small * u[1].dx(0) * v[1].dx(0) - f * v[1]) * ufl.dx
    bcs = [fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(V, box(0)), V)]
    solver = NonlinearProblem(F, u, bcs=bcs, petsc_options_prefix="two_", petsc_options=NEWTON)
    data = wgp.Dataset(physics=wgp.Physics(F, u, bcs, parameters={"f": f}, boundary={}))
    for f.value in (2.0, 0.3):
        solver.solve()
        data.record()
    return data


def test_forms_differ_in_a_small_field_or_a_branch_but_not_by_a_solvers_tolerance(folder):
    first = two_fields()
    for change in ({"small": 4.0}, {"branch": 5.0}):
        with pytest.raises(ValueError, match="job1.wgp.*differs in the equation"):
            wgp.Dataset.load(saved(folder, first, two_fields(**change)))
    data = wgp.Dataset.load(saved(folder, first, two_fields(noise=1e-6)))
    assert len(data) == 2 and all(sample.values.base is None for sample in data.samples)


@pytest.mark.ranks
@pytest.mark.parametrize("order", [1, -1])
def test_a_job_of_shapes_that_saved_only_its_first_is_joined(order, folder):
    def job(*lengths):
        data = None
        for length in lengths:
            line = mesh.create_interval(COMM, 6, [0, length])
            ports = {"left": box(0), "right": lambda x: x[0] > 0.5}
            space = wgp.FineSpace(line, None, dict(list(ports.items())[:: len(lengths) * 2 - 3]))
            data = wgp.Dataset(space) if data is None else data
            given = {"parameters": {"length": length}, "boundary": {"left": 1, "right": 0}}
            flux = {"left": -1 / length, "right": 1 / length}
            data.add(1 - space.centroids[:, 0] / length, flux, **given, space=space)
        return data

    data = wgp.Dataset.load(saved(folder, job(1, 2), job(4), job(2))[::order])
    right = list(data.space.ports).index("right")
    assert sorted(sample.shape.volume for sample in data.samples) == pytest.approx([1, 2, 4])
    for sample in data.samples:
        assert sample.totals[right] * sample.shape.volume == pytest.approx(1)
        assert sample.shape.moments(COMM, 2)[right, 1] == pytest.approx(sample.shape.volume)


def test_more_solves_of_a_form_with_another_number_are_refused(folder):
    (path,) = saved(folder, Bar().recorded([0]))
    other = Bar(bend=0.6)
    with pytest.raises(ValueError, match="not that of the stored solves"):
        other.recorded([1], wgp.Dataset.load(path, physics=other.physics))


def test_other_ports_and_other_kinds_are_refused_by_name(folder):
    data = Bar().recorded([0])

    def plain(ports, **given):
        space = wgp.FineSpace(data.space.mesh, None, ports)
        own = wgp.Dataset(space)
        own.add(
            0 * space.volumes, dict.fromkeys(ports, 0), boundary=dict.fromkeys(ports, 0), **given
        )
        return own

    names = {"parameters": {"k": 1, "f": 1}, "outputs": {"probe": 0, "mean": 0}}
    for other, words in (
        (plain({"hot": ENDS["left"], "cold": ENDS["right"]}), "the ports"),
        (plain(ENDS), "its parameters"),
        (plain(ENDS, **names), "without physics"),
    ):
        with pytest.raises(ValueError, match=f"job1.wgp.*{words}"):
            wgp.Dataset.load(saved(folder, data, other))
    with pytest.raises(wgp.FileFormatError, match="model-2.wgp holds a model"):
        wgp.Dataset.load([folder / "job0.wgp", DATA / "model-2.wgp"])
    with pytest.raises(FileNotFoundError, match="job7.wgp"):
        wgp.Dataset.load([folder / "job0.wgp", folder / "job7.wgp"])
    with pytest.raises(ValueError, match="list of files is empty"):
        wgp.Dataset.load([])


@pytest.mark.ranks
@pytest.mark.parametrize(
    "broken, kept, zeros", [(0, 0, 0), (1, 0.05, 0), (2, 0.99, 0), (0, 0.9, 1)]
)
def test_a_broken_file_is_named_and_the_others_are_kept(broken, kept, zeros, folder):
    bar = Bar()
    paths = saved(folder, *(bar.recorded([job]) for job in range(3)))
    content = paths[broken].read_bytes()
    COMM.barrier()
    left = content[: int(kept * len(content))].ljust(zeros * len(content), b"\0")
    on_root(COMM, functools.partial(paths[broken].write_bytes, left))
    with pytest.warns(UserWarning, match=f"Left out: .*job{broken}.wgp"):
        data = wgp.Dataset.load(paths)
    assert table(data) == pytest.approx(table(bar.recorded({0, 1, 2} - {broken})))
    with pytest.raises(wgp.FileFormatError, match="damaged"), pytest.warns(UserWarning):
        wgp.Dataset.load([paths[broken]])


@serial
def test_the_checksum_outlives_another_order_of_the_tensors(folder):
    (path,) = saved(folder, data := Bar().recorded([0, 1]))
    with safe_open(path, framework="np") as file:
        about = file.metadata()
    save_file(load_file(path), folder / "copy.wgp", about)
    assert np.array_equal(table(wgp.Dataset.load(folder / "copy.wgp")), table(data))


@pytest.mark.slow
def test_the_command_trains_on_several_files(folder, capsys):
    bar = Bar()
    paths = saved(folder, bar.recorded(range(8)), bar.recorded(range(6, 16)))
    on_root(COMM, lambda: (folder / "killed.wgp").write_bytes(b""))
    words = ["train", folder / "killed.wgp", *paths, "--quiet", "-o"]
    assert main([*map(str, words), str(paths[1])]) == 1
    assert main([*map(str, words), str(folder / "model.wgp")]) == 0
    assert ("killed.wgp" in capsys.readouterr().err) == (COMM.rank == 0)
    query = {"parameters": {"k": 1.5, "f": 1.5}, "boundary": {"left": 1.5, "right": 0.0}}
    found = wgp.Circuit.load(folder / "model.wgp").predict(**query).flux
    assert found == pytest.approx(fit(bar.recorded(range(16))).predict(**query).flux, rel=1e-9)
