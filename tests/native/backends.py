"""A circuit on both back ends, and random queries and runs of it."""

import os
import pickle
from unittest import mock

import numpy as np

import dolfinx_whitneygp as wgp
from helpers import ROOT

KEPT = ROOT / "tests" / "data"
#: Every kind of circuit.
FILES = sorted(path.name for path in KEPT.glob("*.wgp") if path.name.startswith(("model", "circ")))


def answer_on(backend, circuit, call):
    """``call`` of a copy of the circuit that only this back end has seen; or its error."""
    with mock.patch.dict(os.environ, WHITNEYGP_BACKEND=backend):
        return call(pickle.loads(pickle.dumps(circuit)))


def attempt(call, *arguments, **named):
    try:
        return call(*arguments, **named)
    except wgp.ConvergenceError as error:
        return str(error)


def drawn(circuit, rng, shape, reach=0.0):
    """Arguments in the training ranges, or up to ``reach`` of their widths beyond."""
    inputs = circuit.engine.inputs
    values = {}
    for index, (name, (low, high)) in enumerate(circuit.ranges.items()):
        share = rng.uniform(-reach, 1 + reach, shape)
        on_log_scale = index in inputs.positive
        values[name] = low * (high / low) ** share if on_log_scale else low + (high - low) * share
    return {
        "parameters": {name: values[name] for name in inputs.parameters},
        "boundary": {name: values[name] for name in inputs.entry_names},
        "source": values[inputs.names[-1]],
    }


def nudged(query, factor):
    groups = {k: {n: factor * v for n, v in query[k].items()} for k in ("parameters", "boundary")}
    return query | groups


def assert_agree(compiled, plain, share=1e-9, nearby=()):
    """Values and bands to a share of the largest value of their kind; and flags and errors.

    ``nearby`` has NumPy's answers to all but equal inputs, which show the round-off of its bands.
    """
    if isinstance(compiled, str) or isinstance(plain, str):
        assert compiled == plain
        return
    assert np.array_equal(compiled.outside, plain.outside) and compiled.warnings == plain.warnings
    layout = plain.engine.layout
    values = plain.band.values
    sizes = np.maximum(np.abs(values), plain.band.std)
    sizes[:, layout.ports] = np.maximum(sizes[:, layout.ports].max(1, keepdims=True), layout.size)
    sizes[:, layout.readings] = np.maximum(sizes[:, layout.readings], layout.sizes[layout.readings])
    by_value = share * sizes
    allowed = by_value + 1e-6 * plain.band.std
    if has_process(plain.engine.equations):
        # Its mean is a sum of terms up to 1e10 times as large, and its variance is what a
        # difference leaves of 1e14 times as much.
        by_value = by_value + 1e-5 * plain.band.std
        moves = [np.abs(other.band.std - plain.band.std) for other in nearby]
        allowed += 1e-7 * sizes + (5 * np.max(moves, 0) if moves else 0.15 * plain.band.std)
    assert np.all(np.abs(compiled.band.values - values) <= by_value)
    assert np.all(np.abs(compiled.band.std - plain.band.std) <= allowed)


def has_process(equations):
    regressed = equations.outputs or equations.minor_ports or equations.rough
    return bool(regressed) or any(term.has_posterior for term in equations.terms)
