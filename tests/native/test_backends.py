"""The compiled library answers as NumPy does, on every kind of circuit."""

import threading

import numpy as np
import pytest
from native.backends import (
    FILES,
    KEPT,
    answer_on,
    assert_agree,
    attempt,
    drawn,
    has_process,
    nudged,
)

import dolfinx_whitneygp as wgp
from dolfinx_whitneygp import threads
from dolfinx_whitneygp.circuit.solve.fallback import NumPyTask
from dolfinx_whitneygp.circuit.solve.native import calls
from helpers import slow

pytestmark = pytest.mark.filterwarnings("ignore::dolfinx_whitneygp.ExtrapolationWarning")
STORAGES = {name: wgp.Circuit.load(KEPT / name).engine.equations.storage for name in FILES}
IN_TIME = [name for name, storage in STORAGES.items() if storage]
STEADY = [name for name, storage in STORAGES.items() if not storage or storage.rests]


def both(circuit, call):
    return [answer_on(backend, circuit, call) for backend in ("c", "numpy")]


def share_of(circuit):
    """A rough term's own sums have no more digits. An undamped acceleration keeps all round-off."""
    equations = circuit.engine.equations
    if (storage := equations.storage) and equations.rough:
        return 1e-7
    return 2e-8 if storage and storage.rests and storage.ages is None else 1e-9


def test_the_two_back_ends_are_two():
    def kinds(circuit):
        circuit.predict(**drawn(circuit, np.random.default_rng(0), ()))
        return {type(task) for task in circuit.engine.solver._performers.values()}

    circuit = wgp.Circuit.load(KEPT / "model-2.wgp")
    assert both(circuit, kinds) == [{calls.CompiledTask}, {NumPyTask}]


@pytest.mark.parametrize("name", [slow(name) if "edges" in name else name for name in STEADY])
def test_queries_agree(name):
    """In range, somewhat outside, and so far outside that some have no answer."""
    circuit, rng = wgp.Circuit.load(KEPT / name), np.random.default_rng(1)
    queries = [drawn(circuit, rng, 16), drawn(circuit, rng, 16, 0.4)]
    # Where a form is not elliptic, Newton's steps wander, and NumPy's own follow its round-off.
    reach = 0.4 if name == "model-2-nonlinear-form.wgp" else 2.0
    queries += [drawn(circuit, rng, (), reach) for _ in range(8)]

    def ask(own):
        answers = [attempt(own.predict, **query) for query in queries]
        return answers, None if isinstance(answers[0], str) else answers[0].jacobian

    (compiled, slopes), (plain, expected) = both(circuit, ask)

    def ask_nearby(own):
        nudges = 1 + 1e-10 * np.arange(1, 7)
        return [[attempt(own.predict, **nudged(query, f)) for f in nudges] for query in queries]

    nearby = [()] * len(queries)
    if has_process(circuit.engine.equations):
        nearby = answer_on("numpy", circuit, ask_nearby)
    for found, answer, others in zip(compiled, plain, nearby):
        assert_agree(found, answer, nearby=others)
    for result, by_input in (expected or {}).items():
        size = max(np.abs(slope).max() for slope in by_input.values())
        for key, slope in by_input.items():
            assert slopes[result][key] == pytest.approx(slope, abs=1e-7 * size + 1e-12)


@pytest.mark.parametrize("name", IN_TIME)
@pytest.mark.parametrize("uneven", [1.0, 8.0])
@pytest.mark.parametrize("kind", ["smooth", "jumps", "outside"])
def test_runs_agree(name, uneven, kind):
    circuit, rng = wgp.Circuit.load(KEPT / name), np.random.default_rng(2)
    steps = circuit.engine.equations.storage.usual_step * uneven ** rng.uniform(-1, 1, 60)
    ends = drawn(circuit, rng, 6, 0.5 * (kind == "outside"))

    def series(values):
        wave = values[0] + (values[1] - values[0]) * np.sin(np.arange(60) / 9) ** 2
        return wave if kind == "smooth" else np.repeat(values, 10)

    inputs = {
        key: {k: series(v) for k, v in ends[key].items()} for key in ("parameters", "boundary")
    }
    inputs |= {"times": np.append(0, np.cumsum(steps)), "initial": circuit.engine.inputs.origin}
    compiled, plain = both(circuit, lambda own: attempt(own.simulate, **inputs))
    assert_agree(compiled, plain, share_of(circuit))
    if not isinstance(plain, str):
        size = np.abs(plain.stored).max()
        if not circuit.engine.equations.storage.has_rate:  # it stores none
            size = 1e-3 * steps.max() * max(np.abs(flux).max() for flux in plain.flux.values())
        assert compiled.stored == pytest.approx(plain.stored, abs=share_of(circuit) * size)


@pytest.mark.parametrize("name", ["model-2-nonlinear-form.wgp", "model-2-nonlinear-form-runs.wgp"])
def test_failures_agree(name):
    circuit = wgp.Circuit.load(KEPT / name)
    query = drawn(circuit, np.random.default_rng(0), 5)
    for values in query["boundary"].values():
        values[3] = 1e200 * np.sign(values[3])
    if circuit.engine.equations.storage:
        errors = both(circuit, lambda own: attempt(own.simulate, range(6), initial=0.0, **query))
        assert "step 3" in errors[0]
    else:
        errors = both(circuit, lambda own: attempt(own.predict, **query))
        assert "queries [3]" in errors[0]
    assert errors[0] == errors[1]


def test_a_batch_on_threads_is_its_single_queries(monkeypatch):
    """To the last bit: no row depends on the one before it."""
    monkeypatch.setattr(calls, "_PIECE", 2**19)
    monkeypatch.setattr(threads, "allowed_threads", lambda: 3)
    workers, call = set(), calls.CompiledTask._call
    joined = threading.Event()

    def watched(*arguments):
        """The first piece waits for another: a pool gives all to one thread that keeps up."""
        workers.add(threading.get_ident())
        if len(workers) > 1:
            joined.set()
        assert joined.wait(timeout=60), "no second thread took a piece"
        return call(*arguments)

    monkeypatch.setattr(calls.CompiledTask, "_call", watched)
    circuit = wgp.Circuit.load(KEPT / "model-2-nonlinear-form.wgp")
    query = drawn(circuit, np.random.default_rng(0), 400, 0.3)
    batch = circuit.predict(**query).answers.summary
    assert 1 < len(workers) <= 3
    for row in range(0, 400, 37):
        one = {
            key: {k: v[row] for k, v in query[key].items()} for key in ("parameters", "boundary")
        }
        assert np.array_equal(circuit.predict(**one).answers.summary[0], batch[row])


def test_a_run_in_pieces_is_the_run(monkeypatch):
    circuit = wgp.Circuit.load(KEPT / "model-2-nonlinear-form-runs.wgp")
    inputs = drawn(circuit, np.random.default_rng(0), 30)
    times = circuit.engine.equations.storage.usual_step * np.arange(31)
    whole = [circuit.simulate(times, **inputs).answers.summary for _ in range(2)]
    monkeypatch.setattr(calls, "_PIECE", 2**18)
    pieces = answer_on("c", circuit, lambda own: own.simulate(times, **inputs).answers.summary)
    assert np.array_equal(*whole) and np.array_equal(whole[0], pieces)


@pytest.mark.parametrize(
    "variables, cores, expected",
    [
        ({}, 16, 16),
        ({"OMP_NUM_THREADS": "3"}, 16, 3),
        ({"OMP_NUM_THREADS": "4,2"}, 16, 4),
        ({"OMP_NUM_THREADS": "many"}, 2, 2),
        ({"MPI_LOCALNRANKS": "4"}, 16, 4),
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": "4"}, 4, 4),  # each rank is bound to its own cores
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": "32"}, 16, 1),
    ],
)
def test_threads_are_those_that_the_user_allows(variables, cores, expected, monkeypatch):
    monkeypatch.setattr(threads.os, "environ", variables)
    monkeypatch.setattr(threads.os, "cpu_count", lambda: 16)
    monkeypatch.setattr(threads, "own_cores", lambda: set(range(cores)))
    assert threads.allowed_threads() == expected
