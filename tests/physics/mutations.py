"""Damage a file's programs in seeded ways, and use it: ``mutations.py KIND FILE DATA COUNT``.

Prints one line for each: ``answered``, ``refused``, or ``FAULT`` with what happened.
"""

import json
import sys
import traceback
import warnings
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
from safetensors import safe_open
from safetensors.numpy import save_file

import dolfinx_whitneygp as wgp

KEY = "dolfinx_whitneygp"
VALUES = [None, True, -1, 0, 1, 2, 7, 10**6, 10**400, 0.5, float("nan"), float("inf"), [], [[]]]
VALUES += ["", "exp", "state", "data", "__import__('os')", {"fields": {}}, {"array": "array.0"}]
ARRAYS = [
    lambda a: a[1:],
    lambda a: a[..., 1:],
    lambda a: a[:0],
    lambda a: a[None],
    lambda a: a.ravel(),
    lambda a: a.T,
    lambda a: a[::-1],
    lambda a: np.concatenate([a, a], axis=-1),
    lambda a: a * 0,
    lambda a: a * np.nan,
    lambda a: a * -1e300,
    lambda a: a + 2.0**31,
    lambda a: a.astype(np.int64),
    lambda a: a.astype(np.float32),
    lambda a: a != 0,
]


def places(item, path=()):
    """``(container, key, path)`` of everything in a JSON tree."""
    for key in item if isinstance(item, dict) else range(len(item)):
        here = (*path, item.get("type", key) if key == "fields" else key)
        yield item, key, here
        if isinstance(item[key], dict | list):
            yield from places(item[key], here)


def mutate(source, target, branch, rng):
    """Write a copy with one change below ``branch``, and say which."""
    with safe_open(source, framework="np") as file:
        about, names = json.loads(file.metadata()[KEY]), file.keys()
        arrays = {name: file.get_tensor(name) for name in names}
    arrays.pop("checksum", None)  # which would refuse each changed array before any other check
    groups = {}  # so that a program's many nodes count as one place
    for place in places(about["tree"]):
        if branch in place[2]:
            groups.setdefault(tuple(k if isinstance(k, str) else 0 for k in place[2]), []).append(
                place
            )
    for name in arrays:
        if branch == "physics" and name.startswith(("form.", "term.", "data.")):
            groups[name] = [({"array": name}, "array", (name,))]

    def pick(items):
        return items[rng.integers(len(items))]

    parent, key, path = pick(pick(list(groups.values())))
    old, how = parent[key], rng.random()
    if key == "array":
        change = int(rng.integers(len(ARRAYS)))
        arrays[old] = np.ascontiguousarray(ARRAYS[change](arrays[old]))
        change = f"change {change}"
    elif how < 0.15:
        change = "deleted"
        del parent[key]
    elif how < 0.4 and isinstance(old, list | int):
        parent[key], change = (old * 2, "doubled") if isinstance(old, list) else (old + 1, "+ 1")
    else:
        parent[key] = change = pick(VALUES)
    save_file(arrays, target, {KEY: json.dumps(about)})
    return f"{'/'.join(map(str, path[-6:]))}: {str(change)[:30]}"


def answers(kind, loaded, data):
    """Use what was loaded as a user would."""
    x = data.samples[0].conditions.numbers * 0.99
    count = len(data.parameters)
    inputs = {"parameters": dict(zip(data.parameters, x))}
    inputs["boundary"] = dict(zip(data.space.ports, x[count:]))
    if kind == "dataset":
        (u,) = data.form.unknown.functions(data.samples[0].values)
        loaded.add(u, dict(zip(data.space.ports, data.samples[0].totals)), **inputs)
        return [loaded.samples[-1].source, *loaded.samples[-1].outputs.values()]
    p = loaded.predict(**inputs)
    numbers = [*p.flux.values(), *p.interval("left"), *p.jacobian["left"].values()]
    return numbers if kind == "circuit" else [*numbers, *p.solution.x.array, *p.u.x.array]


def outcome(kind, path, data):
    """An error is clean if the package itself raised it, with a message of its own."""
    load = {
        "circuit": lambda: wgp.Circuit.load(path),
        "model": lambda: wgp.load(path, data.space),
        "dataset": lambda: wgp.Dataset.load(path, space=data.space),
    }[kind]
    try:
        numbers = answers(kind, load(), data)
    except wgp.FileFormatError:
        return "refused"
    except Exception as error:
        last = traceback.extract_tb(error.__traceback__)[-1]
        ours = KEY in Path(last.filename).parts and last.line.startswith("raise")
        if ours and isinstance(error, ValueError | wgp.ConvergenceError):
            return "stopped"
        return f"FAULT {error!r:.150} at {Path(last.filename).name}:{last.lineno}"
    return "answered" if np.isfinite(numbers).all() else "FAULT not finite"


def main(kind, source, dataset, count):
    warnings.simplefilter("ignore")
    data, target = wgp.Dataset.load(dataset), f"{source}.mutated"
    assert outcome(kind, source, data) == "answered"
    for seed in range(int(count)):
        branch = "terms" if kind == "circuit" else "physics"
        rng = np.random.default_rng([seed, len(kind), ord(kind[0])])
        print(mutate(source, target, branch, rng), end=" -> ", flush=True)
        print(outcome(kind, target, data), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
