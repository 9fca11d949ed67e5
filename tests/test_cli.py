"""The command line gives the API's numbers, fails cleanly, and resumes killed jobs."""

import csv
import io
import shutil
import signal

import numpy as np
import pytest

import dolfinx_whitneygp as wgp
from benchmarks.problems.intervals import Poisson1D
from dolfinx_whitneygp.cli import main
from dolfinx_whitneygp.files import container
from dolfinx_whitneygp.files.schema import VERSIONS
from dolfinx_whitneygp.parallel import on_root
from helpers import COMM, ROOT, run, serial

MODULE = ["-m", "dolfinx_whitneygp"]
LEFT = np.array([1.5, 2.25, 2.5])


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """A folder of files to copy, with the model and the test solves that they hold."""
    path = on_root(COMM, lambda: tmp_path_factory.mktemp("cli"))
    problem = Poisson1D(COMM, 20)
    data, test = problem.dataset(problem.design(12, 0)), problem.dataset(problem.random(4, 1))
    model = wgp.fit(data, seed=3, checkpoint=path / "stages", progress=False)
    data.save(path / "data")
    test.save(path / "test")
    model.save(path / "model")
    on_root(COMM, lambda: model.compile().save(path / "circuit"))
    write(path / "in.csv", "left,source\n1.5,1\n2.25,1\n2.5,1\n")
    return path, model, test


@pytest.fixture
def model(trained, folder, monkeypatch):
    """The model, with its files in the working directory."""
    on_root(COMM, lambda: shutil.copytree(trained[0], folder, dirs_exist_ok=True))
    monkeypatch.chdir(folder)
    return trained[1]


@pytest.fixture
def call(capsys):
    """Run a command in this process, and give all ranks' output and errors."""

    def call(line, status=0):
        assert main(line.split()) == status, capsys.readouterr().err
        out, err = zip(*COMM.allgather(tuple(capsys.readouterr())))
        return "".join(out), "".join(err)

    return call


def write(path, text):
    on_root(COMM, lambda: path.write_text(text, encoding="utf-8"))


def contents(folder):
    return on_root(COMM, lambda: {path.name: path.read_bytes() for path in folder.iterdir()})


def table(text):
    names, *rows = csv.reader(io.StringIO(text))
    return dict(zip(names, np.array(rows, dtype=float).T))


def test_train_equals_fit(model, call, folder):
    assert call("train data -o new --seed 3 --quiet") == ("", "")
    assert "new.checkpoint" not in contents(folder)
    new, old = (table(call(f"predict {name} in.csv")[0]) for name in ("new", "model"))
    for name in old:
        assert new[name] == pytest.approx(old[name], abs=1e-9)


def test_train_keeps_a_named_checkpoint_and_passes_options_on(model, call, folder):
    out, err = call("train data -o new --seed 3 --checkpoint stages")
    assert err.count("resuming from stages") == out.count("Saved new") == 1
    assert "stages" in contents(folder)
    assert "other data or options" in call("train data -o new --checkpoint stages", 1)[1]


@pytest.mark.parametrize("file", ["model", "circuit"])
@pytest.mark.ranks
def test_predict_equals_the_api(model, call, file):
    out, err = call(f"predict {file} in.csv --level 0.8")
    p = model.compile().predict(boundary={"left": LEFT, "right": 0}, source=1)
    expected = {"left": LEFT, "right": 0 * LEFT, "source": 1 + 0 * LEFT}
    for port in ("left", "right"):
        values = p.flux[port], p.std[port], *p.interval(port, 0.8)
        expected |= {f"{k}_{port}": v for k, v in zip(("flux", "std", "low", "high"), values)}
    np.testing.assert_equal(table(out), expected | {"outside": 0 * LEFT})
    assert table(out)["flux_right"] == pytest.approx(LEFT + 0.5)
    assert err == ""


def test_spreadsheet_forms_and_own_output_give_the_same(model, call, folder):
    clean = call("predict model in.csv")[0]
    write(folder / "excel.csv", "\ufeffSweep;;\r\n\r\nLEFT;Source;\r\n1,500;1;\n2,250;1;\n2,500;1;")
    assert "line 4: 'left' is '1,500'" in call("predict model excel.csv", 1)[1]
    assert call("predict model excel.csv --decimal comma -o out.csv") == ("", "")
    assert contents(folder)["out.csv"].decode() == clean
    assert call("predict model out.csv") == (clean, "")


def test_awkward_names_read_back(call, folder, monkeypatch):
    monkeypatch.chdir(folder)
    problem = Poisson1D(COMM, 8)
    ports = {"=SUM(A1)": lambda x: np.isclose(x[0], 0), "source": lambda x: np.isclose(x[0], 1)}
    data = wgp.Dataset(wgp.FineSpace(problem.space.mesh, None, ports=ports))
    for left in np.linspace(1, 3, 8):
        u, _ = problem.solve({}, {"left": left, "right": 0})
        flux, boundary = dict(zip(ports, (0.5 - left, 0.5 + left))), dict(zip(ports, (left, 0)))
        data.add(u, flux, parameters={"outside": 2, "µ": 3}, boundary=boundary, source=1)
    data.save("data")
    call("train data -o model --quiet")
    write(folder / "in.csv", "=SUM(A1),source_density\n2,1\n")
    call("predict model in.csv -o out.csv")
    out = call("predict model out.csv")[0]
    assert contents(folder)["out.csv"] == out.encode("utf-8-sig")
    assert out.startswith("outside,µ,'=SUM(A1),source,source_density,flux_=SUM(A1),")
    assert table(out)["flux_source"] == pytest.approx([2.5])
    assert table(out)["outside_"] == [0]


def test_a_source_that_is_left_out_is_zero_and_flagged(model, call, folder):
    write(folder / "bare.csv", "left\n2\n")
    out, err = call("predict model bare.csv")
    assert table(out)["source"] == [0]
    assert table(out)["outside"] == [1]
    assert table(out)["flux_left"] + table(out)["flux_right"] == pytest.approx([0], abs=1e-12)
    with pytest.warns(wgp.ExtrapolationWarning):
        expected = model.compile().predict(boundary={"left": 2, "right": 0})
    assert table(out)["flux_right"] == pytest.approx([expected.flux["right"]])
    assert "bare.csv has no column 'source', so the source is zero" in err


def test_extrapolation_warns_once(model, call, folder):
    write(folder / "far.csv", "left,source\n2,1\n2,5\n2,6\n")
    out, err = call("predict model far.csv")
    assert table(out)["outside"].tolist() == [0, 1, 1]
    assert err.count("whitneygp: warning: 'source' never varied") == 1


@pytest.mark.ranks
def test_validate_prints_the_report(model, call, folder):
    out = call("validate model test --plot report.png")[0]
    data = wgp.Dataset.load("test")
    assert out == f"{wgp.load('model', data.space).validate(data)}\n"
    assert contents(folder)["report.png"].startswith(b"\x89PNG")


def test_info(model, call):
    ranges = "left: {:.6g} to {:.6g}".format(*model.compile().ranges["left"])
    shared = ["left: value", ranges, "source: always 1"]
    for file, lines in {
        "model": ["kind: model", "cells: 20 (interval)", "basis: regression", *shared],
        "circuit": ["kind: circuit", *shared],
        "data": ["kind: dataset", "cells: 20 (interval)", "samples: 12", *shared],
        "stages": ["kind: checkpoint", "samples: 12", "seed: 3"],
    }.items():
        out = [line.strip() for line in call(f"info {file}")[0].splitlines()]
        version = VERSIONS[lines[0].removeprefix("kind: ")]
        assert all(out.count(line) == 1 for line in [f"format version: {version}", *lines]), out


@pytest.mark.parametrize(
    "line, message",
    [
        ("train data -o ./data", "also the dataset"),
        ("train data -o new --checkpoint new", "also the model"),
        ("train data -o nowhere/new", "Cannot write nowhere/new"),
        ("train data -o .", "is a folder"),
        ("train data -o new --basis netwrok", "choose from"),
        ("train model -o new", "holds a model"),
        ("train absent -o new", "no file absent"),
        ("predict model in.csv -o in.csv", "also the input"),
        ("predict model in.csv -o model", "also the model"),
        ("predict model in.csv -o out.csv --level 95", "between 0 and 1"),
        ("predict model absent.csv", "Cannot read absent.csv"),
        ("predict model data", "not text"),
        ("validate circuit test", "holds a circuit"),
        ("validate model test --plot test", "also the dataset"),
        ("validate model test --plot report.foo", "suffix"),
        ("info in.csv", "not a whitneygp file"),
    ],
)
def test_errors_are_one_line_and_change_nothing(model, call, folder, line, message):
    before = contents(folder)
    out, err = call(line, 1)
    assert out == "" and err.startswith("whitneygp: error: ") and err.count("\n") == 1
    assert message in err
    assert contents(folder) == before


def test_usage_is_printed_once(call):
    assert call("train data", 2)[1].count("usage:") == 1
    assert call("--version")[0] == f"whitneygp {wgp.__version__}\n"


@serial
def test_predict_and_info_need_no_solver(model, call):
    code = """import sys
sys.modules.update(dict.fromkeys(["mpi4py", "petsc4py", "dolfinx", "torch", "scipy"]))
from dolfinx_whitneygp.cli import main
assert main(["predict", "model", "in.csv"]) == main(["info", "model"]) == 0
assert main(["train", "data", "-o", "new"]) == 1
"""
    done = run(["-c", code], timeout=60)
    assert done.stdout == call("predict model in.csv")[0] + call("info model")[0]
    assert "DOLFINx 0.11 with PETSc is needed" in done.stderr


@serial
@pytest.mark.slow
def test_commands_on_two_ranks(model, call):
    for line in ("predict model in.csv", "info data"):
        assert run([*MODULE, *line.split()], ranks=2, timeout=60).stdout == call(line)[0]
    done = run([*MODULE, "validate", "model", "test"], ranks=2, timeout=120)
    assert done.stdout.count("Validation on 4 solves") == 1
    done = run([*MODULE, "train", "data", "-o", "data"], ranks=2, timeout=60, check=False)
    assert done.returncode == 1
    assert done.stderr.count("whitneygp: error") == 1 and "Traceback" not in done.stderr


@serial
def test_a_rank_that_fails_alone_ends_the_job():
    code = """from dolfinx_whitneygp.cli import commands, launch
def info(args, comm):
    if comm.rank:
        raise MemoryError("no room")
    comm.barrier()
commands.info, launch._PATIENCE = info, 0.2
launch.main(["info", "file"])
"""
    assert run(["-c", code], ranks=2, timeout=60, check=False).returncode != 0


#: Trains with frequent checkpoints, prints each step of the network, and is killed at one of them.
LAUNCHER = """import os, signal, sys
from mpi4py import MPI
from dolfinx_whitneygp.cli import main
from dolfinx_whitneygp.training import checkpoint
from dolfinx_whitneygp.training.partitions.network import warm_up
checkpoint.INTERVAL, loss = 0, warm_up.NetworkFit.loss
def watched(self, step, rows):
    if step == int(sys.argv[1]):
        os.kill(os.getpid(), signal.SIGKILL)
    if MPI.COMM_WORLD.rank == 0:
        print(step)
    return loss(self, step, rows)
warm_up.NetworkFit.loss = watched
sys.exit(main(sys.argv[2:]))
"""


@serial
@pytest.mark.slow
def test_a_killed_job_resumes_on_other_ranks(model, trained, call, folder):
    train = "train data --basis network --steps 100 --quiet -o"
    killed = run(["-c", LAUNCHER, 45, *train.split(), "resumed"], timeout=120, check=False)
    assert killed.returncode == -signal.SIGKILL
    assert not (folder / "resumed").exists()
    assert "warm-up: 40 steps" in call("info resumed.checkpoint")[0]

    resumed = run(["-c", LAUNCHER, -1, *train.split(), "resumed"], ranks=2, timeout=120)
    assert resumed.stdout.split() == [str(step) for step in range(40, 100)]
    assert not (folder / "resumed.checkpoint").exists()

    call(f"{train} whole")
    assert container.Reader("resumed").tree(key="info")["basis"] == "network"
    a, b = (wgp.load(name, model.space).validate(trained[2]) for name in ("resumed", "whole"))
    assert b.field_error < 0.05
    assert a.field_error == pytest.approx(b.field_error, rel=0.25)
    assert a.flux_error == pytest.approx(b.flux_error, rel=0.25, abs=1e-6)


@serial
def test_info_on_a_model_of_shapes_needs_no_torch():
    """In a fresh process, which has not imported the network's records."""
    done = run(["-m", "dolfinx_whitneygp", "info", ROOT / "tests" / "data" / "model-2-shapes.wgp"])
    assert "cells: any, of a family of shapes" in done.stdout
