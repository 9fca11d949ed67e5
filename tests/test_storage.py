"""Files: round trips, damage, interrupted saves, and one kept file of each format version."""

import errno
import json
import os
import re
import shutil

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import released
from dolfinx import mesh
from native.backends import answer_on
from safetensors.numpy import load_file

import dolfinx_whitneygp as wgp
from benchmarks.problems.grid import box
from cases import Drift, drift, drift_model, fit, largest
from dolfinx_whitneygp.files import container
from dolfinx_whitneygp.files.schema import RECORDS
from dolfinx_whitneygp.parallel import on_root
from helpers import COMM, ROOT, ROUGHNESS, run, serial

INPUTS = {"parameters": {"speed": 0.3}, "boundary": {"left": 1, "top": 0.4, "right": 0}}
KEPT = ROOT / "tests" / "data"


def saved(kind, path):
    if kind == "circuit":
        on_root(COMM, lambda: drift_model().compile().save(path))
    else:
        (drift_model() if kind == "model" else drift()[1]).save(path)
    return path


def loaded(kind, path):
    if kind == "model":
        return wgp.load(path, drift()[0].space)
    return (wgp.Circuit if kind == "circuit" else wgp.Dataset).load(path)


@pytest.mark.ranks
def test_a_model_answers_the_same_after_loading(folder):
    space = drift()[0].space
    reordered = wgp.FineSpace(space.mesh, None, dict(reversed(space.ports.items())))
    model = wgp.load(saved("model", folder / "m.wgp"), reordered)
    before, after = drift_model().predict(**INPUTS), model.predict(**INPUTS)
    for name in ("flux", "std", "bound"):
        assert getattr(after, name) == pytest.approx(getattr(before, name), rel=ROUGHNESS)
    for name in ("u", "u_std", "flux_field"):
        assert largest(getattr(after, name).x.array - getattr(before, name).x.array) < ROUGHNESS
    assert model.info == drift_model().info
    assert np.array_equal(model.history["law"], drift_model().history["law"])
    assert load_file(folder / "m.wgp")["cells"].shape == (128, 2)


@pytest.mark.slow
@pytest.mark.ranks
def test_a_dataset_loads_with_its_mesh_and_can_be_added_to(folder):
    problem, train, test = drift()
    alone = wgp.Dataset.load(saved("dataset", folder / "d.wgp"))
    assert len(alone) == len(train) and list(alone.space.ports) == list(problem.space.ports)
    fit(alone).save(folder / "m.wgp")
    assert loaded("model", folder / "m.wgp").validate(test).field_error < 1e-6

    more = wgp.Dataset.load(folder / "d.wgp", space=problem.space)
    more.add(*problem.solve(**INPUTS), **INPUTS)
    more.save(folder / "d.wgp")
    again = wgp.Dataset.load(folder / "d.wgp", space=problem.space)
    assert len(again) == 17
    for ours, theirs in zip(again.samples, more.samples):
        assert np.array_equal(ours.u, theirs.u) and np.array_equal(ours.facets, theirs.facets)


@pytest.mark.ranks
def test_an_empty_dataset_and_small_chunks(folder, monkeypatch):
    monkeypatch.setattr(container, "_CHUNK", 50)
    wgp.Dataset(drift()[0].space).save(folder / "empty.wgp")
    assert len(wgp.Dataset.load(folder / "empty.wgp")) == 0
    data = wgp.Dataset.load(saved("dataset", folder / "d.wgp"), space=drift()[0].space)
    assert np.array_equal(data.samples[5].facets, drift()[1].samples[5].facets)


def test_a_model_for_another_mesh_or_other_ports(folder):
    path, ports = saved("model", folder / "m.wgp"), drift()[0].space.ports
    flipped = mesh.create_unit_square(COMM, 8, 8, diagonal=mesh.DiagonalType.left)
    others = [Drift(n=12).space, wgp.FineSpace(flipped, None, ports)]
    others.append(wgp.FineSpace(drift()[0].space.mesh, None, ports | {"top": box((0.5, 1), 1)}))
    for space in others:
        with pytest.raises(ValueError, match="belongs to another mesh or other ports"):
            wgp.load(path, space)
    with pytest.raises(ValueError, match="made with the ports"):
        wgp.load(path, wgp.FineSpace(flipped, None, {"left": box(0)}))


DAMAGE = {
    "truncated": lambda raw: raw[: len(raw) // 2],
    "damaged": lambda raw: raw[:-1],
    "not a whitneygp file": lambda raw: b"",
    "header claims": lambda raw: (2**40).to_bytes(8, "little") + raw[8:],
    "newer": lambda raw: re.sub(rb'(?<=version\\": )\d', b"9", raw, count=1),
    "KeyError": lambda raw: raw.replace(b'"array.0":', b'"array._":'),
}


@pytest.mark.parametrize("kind", ["model", "circuit", "dataset"])
@pytest.mark.parametrize(
    "damage", [pytest.param(d, marks=[pytest.mark.ranks] * (d == "truncated")) for d in DAMAGE]
)
def test_damaged_files(kind, damage, folder):
    path = saved(kind, folder / "file.wgp")
    on_root(COMM, lambda: path.write_bytes(DAMAGE[damage](path.read_bytes())))
    with pytest.raises(wgp.FileFormatError, match=damage.replace("KeyError", "damaged")):
        loaded(kind, path)


@pytest.mark.parametrize("kind", ["model", "circuit", "dataset"])
@pytest.mark.ranks
def test_missing_files_and_files_of_another_kind(kind, folder):
    with pytest.raises(FileNotFoundError, match="no file"):
        loaded(kind, folder / "absent.wgp")
    with pytest.raises(wgp.FileFormatError, match="holds a"):
        loaded(kind, saved("circuit" if kind == "dataset" else "dataset", folder / "other.wgp"))
    with pytest.raises(OSError, match="Cannot write"):
        saved(kind, folder / "absent" / "file.wgp")


@pytest.mark.parametrize("kind", ["model", "circuit", "dataset"])
@pytest.mark.ranks
def test_a_full_disk_leaves_the_earlier_file_whole(kind, folder, monkeypatch):
    path = saved(kind, folder / "file.wgp")
    before = path.read_bytes()

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space left.*earlier file is unchanged"):
        saved(kind, path)
    assert path.read_bytes() == before and list(folder.iterdir()) == [path]


@serial
def test_a_kill_during_a_save_leaves_the_earlier_file_whole(folder):
    path = saved("circuit", folder / "c.wgp")
    before = path.read_bytes()
    # The kernel kills a process that writes past its limit on the size of files.
    script = f"""
import resource, signal, dolfinx_whitneygp as wgp
circuit = wgp.Circuit.load({str(path)!r})
signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
circuit.save({str(path)!r})
"""
    assert run(["-c", script], check=False).returncode < 0
    assert path.read_bytes() == before


@serial
def test_a_circuit_needs_only_numpy_and_safetensors(folder):
    script = f"""
import json, sys
allowed = {{*sys.stdlib_module_names, "numpy", "safetensors", "dolfinx_whitneygp"}}
class Only:
    def find_spec(self, name, *_):
        if name.split(".")[0] not in allowed:
            raise ImportError(name)
sys.meta_path.insert(0, Only())
import dolfinx_whitneygp as wgp
wgp.Circuit.load({str(saved("model", folder / "m.wgp"))!r}).save({str(folder / "c.wgp")!r})
p = wgp.Circuit.load({str(folder / "c.wgp")!r}).predict(**{INPUTS})
print(json.dumps([p.flux, p.std, p.bound, p.jacobian, p.interval("top")]))
"""

    def answers(circuit):
        p = circuit.predict(**INPUTS)
        return [p.flux, p.std, p.bound, p.jacobian, list(p.interval("top"))]

    expected = answer_on("numpy", drift_model().compile(), answers)
    assert json.loads(run(["-c", script]).stdout) == expected


def test_a_batch_is_its_single_queries():
    circuit, speeds = drift_model().compile(), np.linspace(-1.9, 1.9, 5000).reshape(-1, 1)
    batch = circuit.predict(
        parameters={"speed": speeds}, boundary={"left": 1, "top": [0, 0.4], "right": 0}
    )
    assert batch.flux["top"].shape == batch.outside.shape == batch.covariance.shape[:2] == (5000, 2)
    for row in (0, 3210, 4999):
        p = drift_model().predict(**INPUTS | {"parameters": {"speed": speeds[row, 0]}})
        assert batch.flux["top"][row, 1] == pytest.approx(
            p.flux["top"], rel=ROUGHNESS, abs=ROUGHNESS
        )
        assert batch.std["top"][row, 1] == pytest.approx(p.std["top"], rel=0.05)
        assert batch.jacobian["top"]["speed"][row, 1] == pytest.approx(p.jacobian["top"]["speed"])


def test_a_checkpoint_of_other_data_is_refused(folder):
    problem, path = drift()[0], folder / "fit.checkpoint"
    fit(problem.dataset(problem.design(8, 0)), checkpoint=path)
    with pytest.raises(ValueError, match="other data or options"):
        fit(problem.dataset(problem.design(8, 1)), checkpoint=path)
    corrected = problem.dataset(problem.design(8, 0))
    corrected.samples[3].u *= 1.001
    with pytest.raises(ValueError, match="other data or options"):
        fit(corrected, checkpoint=path)


ANSWERS = json.loads((KEPT / "answers.json").read_text())


@pytest.mark.filterwarnings("ignore::dolfinx_whitneygp.ExtrapolationWarning")
@pytest.mark.parametrize("name", ANSWERS)
@pytest.mark.ranks
def test_every_released_format_still_answers(name):
    """The kept files are never rewritten. A new format version adds new ones."""
    expected = ANSWERS[name]
    space = wgp.Dataset.load(KEPT / expected["dataset"]).space
    circuit = wgp.Circuit.load(KEPT / name).predict(**expected["inputs"])
    assert circuit.flux == pytest.approx(expected["flux"], rel=1e-7)
    assert circuit.std == pytest.approx(expected["std"], rel=0.05)
    if name.startswith("model"):
        p = wgp.load(KEPT / name, space).predict(**expected["inputs"])
        assert [largest(p.u.x.array), largest(p.flux_field.x.array)] == pytest.approx(
            expected["fields"]
        )


@pytest.mark.filterwarnings("ignore::dolfinx_whitneygp.ExtrapolationWarning")
def test_the_released_dataset_and_checkpoint_still_train(folder):
    data = wgp.Dataset.load(KEPT / "dataset-1.wgp")
    on_root(COMM, lambda: shutil.copy(KEPT / "checkpoint-1.wgp", folder))
    model, expected = fit(data, checkpoint=folder / "checkpoint-1.wgp"), ANSWERS["model-1.wgp"]
    assert model.predict(**expected["inputs"]).flux == pytest.approx(expected["flux"], rel=1e-6)


LATER = {
    name: expected
    for version in (2, 3, 5, 6, 7, 8)
    for name, expected in json.loads((KEPT / f"answers-{version}.json").read_text()).items()
}


@pytest.mark.filterwarnings("ignore::dolfinx_whitneygp.ExtrapolationWarning")
@pytest.mark.parametrize("name", LATER)
def test_later_versions_still_answer(name):
    expected = LATER[name]
    inputs, model = expected["inputs"], wgp.Circuit.load(KEPT / name)
    if name.startswith("model"):
        model = wgp.load(KEPT / name, wgp.Dataset.load(KEPT / expected["dataset"]).space)
        model = model if "field" in expected else model.compile()
    answer = model.simulate(**inputs) if "times" in inputs else model.predict(**inputs)
    for port, flux in answer.flux.items():
        assert flux == pytest.approx(np.array(expected["flux"][port]), rel=1e-6, abs=1e-9)
        assert answer.std[port] == pytest.approx(
            np.array(expected["std"][port]), rel=0.05, abs=1e-9
        )
    if name.startswith("model") and "field" in expected:
        field = answer.field(-1) if "times" in inputs else answer.u
        assert largest(field.x.array) == pytest.approx(expected["field"])
    if "history" in expected:
        found = [largest(function.x.array) for function in answer.history(-1)]
        assert found == pytest.approx(expected["history"])


RELEASED = json.loads((KEPT / "answers-released.json").read_text())


def assert_as_released(found, expected, round_off):
    """Answers to 1e-9 of the largest of their kind, and bands to 1%, where above round-off.

    ``round_off`` has how far the release's own answers moved with the processor's arithmetic.
    """
    assert set(found) == set(expected)

    def size(key):
        kind = key.rsplit("/", 1)[0]
        return max(np.abs(a).max() for other, a in expected.items() if other.startswith(f"{kind}/"))

    for key, values in expected.items():
        kind = key.split("/")[0]
        if kind == "outside":
            assert np.array_equal(found[key], values)
            continue
        if kind in released.EXACT:
            share, floor = 0, 1e-9 * size("value/" if kind == "source" else key)
        else:
            share, floor = 0.01, 1e-7 * size("field/" if kind == "field_std" else "value/")
        floor = max(floor, 30 * round_off.get(key, 0))
        assert found[key] == pytest.approx(np.array(values), rel=share, abs=floor), key


def assert_answers_of(name, circuit, model):
    """A circuit gives the answers of a released file; and a model, if there is one, its fields."""
    for query in RELEASED[name]["queries"]:
        if "circuit" in query:
            found = released.circuit_answers(circuit, query["inputs"])
            expected = query["circuit"] | query.get("converged", {})
            assert_as_released(found, expected, query["round_off"])
        elif model is not None:
            found = released.field_answers(model, query["inputs"])
            assert_as_released(found, query["fields"], query["round_off"])


@pytest.mark.filterwarnings("ignore::dolfinx_whitneygp.ExtrapolationWarning")
@pytest.mark.parametrize("name", RELEASED)
def test_every_kind_of_model_answers_as_it_did(name, folder):
    """The answers are those of 7707e01. They hold after saving in today's format too.

    It stopped Newton's method early, which left up to 8e-8 in a few. For those, ``"converged"``
    has what it answers with its tolerance tightened.
    """
    space = wgp.Dataset.load(KEPT / RELEASED[name]["dataset"]).space
    kept = wgp.load(KEPT / name, space)
    kept.save(folder / name)
    for model in (kept, wgp.load(folder / name, space)):
        assert_answers_of(name, model.compile(), model)


#: Kept files of version 4, and the released file that each was saved from.
RESAVED = {
    "model-4.wgp": "model-2.wgp",
    "model-4-form-runs.wgp": "model-2-form-runs.wgp",
    "model-4-runs.wgp": "model-2-runs.wgp",
    "circuit-4.wgp": "model-2-system.wgp",
    "circuit-4-decades.wgp": "model-2-decades.wgp",
    "circuit-4-faint.wgp": "model-2-faint.wgp",
}


@pytest.mark.filterwarnings("ignore::dolfinx_whitneygp.ExtrapolationWarning")
@pytest.mark.parametrize("name, original", RESAVED.items())
def test_version_4_still_answers(name, original):
    space = wgp.Dataset.load(KEPT / RELEASED[original]["dataset"]).space
    model = wgp.load(KEPT / name, space) if name.startswith("model") else None
    assert_answers_of(original, wgp.Circuit.load(KEPT / name), model)


def test_each_kind_of_record_is_in_a_kept_file():
    headers = b"".join(path.read_bytes() for path in KEPT.glob("*.wgp"))
    assert set(re.findall(rb'type\\": \\"(\w+)', headers)) >= {name.encode() for name in RECORDS}


def test_each_format_version_has_a_kept_file():
    for kind, newest in container.VERSIONS.items():
        for version in range(1, newest + 1):
            assert container.Reader(KEPT / f"{kind}-{version}.wgp", [kind]).version == version


@pytest.mark.filterwarnings("ignore::dolfinx_whitneygp.ExtrapolationWarning")
def test_the_kept_runs_of_a_system_from_data_still_train():
    expected = LATER["model-5.wgp"]
    model = fit(wgp.Dataset.load(KEPT / expected["dataset"]), partitions=8)
    found = model.simulate(**expected["inputs"]).flux["left"]
    assert found == pytest.approx(np.array(expected["flux"]["left"]), abs=1e-2)


@pytest.mark.filterwarnings("ignore::dolfinx_whitneygp.ExtrapolationWarning")
def test_the_kept_runs_with_a_history_still_train():
    expected = LATER["model-8.wgp"]
    model = fit(wgp.Dataset.load(KEPT / expected["dataset"]))
    found = model.simulate(**expected["inputs"]).flux["left"]
    assert found == pytest.approx(np.array(expected["flux"]["left"]), abs=1e-5)


@pytest.mark.ranks
def test_a_file_that_could_not_be_read_does_not_replace_one_that_can(folder, monkeypatch):
    monkeypatch.setattr(container, "MAX_HEADER_BYTES", 1000)
    container.write(folder / "file", "circuit", {"circuit": "short"}, comm=COMM)
    with pytest.raises(ValueError, match="header would have"):
        container.write(folder / "file", "circuit", {"circuit": "long" * 250}, comm=COMM)
    assert container.Reader(folder / "file").tree("circuit") == "short"


@pytest.mark.ranks
def test_a_tree_that_rank_0_cannot_save_fails_on_all_ranks(folder):
    tree = {"circuit": None if COMM.rank else object()}
    with pytest.raises(TypeError, match="cannot be saved"):
        container.write(folder / "file", "circuit", tree, comm=COMM)
