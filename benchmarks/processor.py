"""The processor's demo at full size: ``python -m benchmarks.processor FLOORPLAN TRACE [CELLS]``."""

from __future__ import annotations

import os
import sys
import time

import numpy as np

from benchmarks.measure import record, run_demo


def main() -> None:
    """Time a step of the circuit, with its bands, beside a step of the solver with its factors."""
    demo = run_demo("processor", *map(os.path.abspath, sys.argv[1:3]), *sys.argv[3:] or ["54"])
    circuit, result, times = demo["model"].compile(), demo["result"], demo["times"]
    steps = demo["march"](demo["watts"][:21])
    next(steps)
    start = time.process_time()
    solver = len(list(steps)) and (time.process_time() - start) / 20
    start = time.process_time()
    for _ in range(20):
        circuit.simulate(times, initial=demo["AMBIENT"], **demo["inputs"])
    ours = (time.process_time() - start) / 20 / len(result.times)
    bands = 1.96 * np.column_stack([result.std[name] for name in demo["means"]])
    figures = {
        "cells": demo["size"],
        "states": demo["model"].info["partitions"],
        "error": demo["error"],
        "coverage": np.mean(np.abs(demo["predicted"] - demo["true"]) <= bands),
        "outside": bool(result.outside.any()),
        "solver_step": solver,
        "our_step": ours,
    }
    record("processor", figures)


main()
