"""What is timed in a process of its own: exported C, a first query, and the inner loops."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dolfinx_whitneygp as wgp
from benchmarks.measure import scratch

_EXPORT = r"""
#include <stdio.h>
#include <time.h>
#include "m.h"
static const double x[][M_INPUTS + 1] = {%s};
int main(void) {
  static m_work work;
  m_result r;
  long count = 0;
  clock_t start = clock();
  while (clock() - start < CLOCKS_PER_SEC / 20)
    for (unsigned i = 0; i < sizeof x / sizeof *x; i++, count++)
      if (m_predict(x[i], M_Z95, &work, &r)) return 1;
  printf("%%g\n", (double)(clock() - start) / CLOCKS_PER_SEC / count);
}
"""
_FIRST = """
import json, sys, time, dolfinx_whitneygp as wgp
circuit = wgp.Circuit.load(sys.argv[1])
start = time.perf_counter()
circuit.predict(**json.loads(sys.argv[2]))
print(time.perf_counter() - start)
"""
#: The products of the p-Laplacian's matrix and of its residual, beside a loop of nothing but
#: independent multiply-adds in registers. Each rate is the best of many tries.
_PEAK = r"""
#include <stdio.h>
#include <time.h>
static double a[890 * 32] __attribute__((aligned(64))), b[890 * 32] __attribute__((aligned(64)));
static double c[32 * 32];
__attribute__((noinline)) static void chains(int n) {
  lane x = *(lane *)a, s0 = x, s1 = x + 1, s2 = x + 2, s3 = x + 3, s4 = x + 4;
  lane s5 = x + 5, s6 = x + 6, s7 = x + 7, s8 = x + 8, s9 = x + 9;
  while (n--) {
    s0 += s0 * x, s1 += s1 * x, s2 += s2 * x, s3 += s3 * x, s4 += s4 * x;
    s5 += s5 * x, s6 += s6 * x, s7 += s7 * x, s8 += s8 * x, s9 += s9 * x;
  }
  *(lane *)c = s0 + s1 + s2 + s3 + s4 + s5 + s6 + s7 + s8 + s9;
}
static double now(void) {
  struct timespec t;
  clock_gettime(CLOCK_MONOTONIC, &t);
  return t.tv_sec + 1e-9 * t.tv_nsec;
}
int main(void) {
  const strides s = {1, 32, PANEL, 890 * PANEL, 32};
  double best[3] = {0}, terms[] = {25000.0 * 10 * LANE, 32 * 32 * 890, 32 * 890};
  for (int i = 0; i < 890 * 32; i++) a[i] = 1e-6 * sin(i + 1), b[i] = cos(i);
  for (int round = 0; round < 30000; round++) {
    const int k = round % 3;
    const double start = now();
    if (k) multiply(k == 1 ? 32 : 1, 32, 890, a, b, &s, 0, c);
    else chains(25000);
    best[k] = larger(best[k], terms[k] / (now() - start));
  }
  printf("%g %g %g %g\n", best[0], best[1], best[2], c[0]);
}
"""


def exported(
    circuit: wgp.Circuit, inputs: list[dict[str, Any]], folder: Path
) -> tuple[Callable[[], float], float]:
    """What times the exported C at ``-O2`` on some queries; and the seconds that it compiled in."""
    folder.mkdir(exist_ok=True)
    circuit.export(folder / "m.c")
    rows = []
    for point in inputs:
        named = point["parameters"] | point["boundary"] | {"source": point.get("source", 0.0)}
        rows.append("{" + ", ".join(repr(named[name]) for name in circuit.ranges) + "}")
    (folder / "main.c").write_text(_EXPORT % ", ".join(rows))
    start = time.perf_counter()
    subprocess.run("cc -O2 -c m.c".split(), cwd=folder, check=True)
    compiling = time.perf_counter() - start
    subprocess.run("cc -O2 main.c m.o -o main -lm".split(), cwd=folder, check=True)
    return lambda: float(subprocess.check_output([folder / "main"])), compiling


def first_queries(circuit: wgp.Circuit, point: dict[str, Any]) -> list[float]:
    """The seconds of a process's first query: with an empty cache, and in three later processes."""
    with tempfile.TemporaryDirectory() as folder:
        circuit.save(file := Path(folder, "circuit.wgp"))
        command = [sys.executable, "-c", _FIRST, file, json.dumps(point)]
        env = os.environ | {"XDG_CACHE_HOME": folder}
        return [float(subprocess.check_output(command, env=env)) for _ in range(4)]


def peak() -> dict[str, float]:
    """Multiply-adds a second: the core's, a matrix product's, and that of a matrix and a vector."""
    from dolfinx_whitneygp.circuit.solve.native.source import library_source

    source = scratch("peak.c")
    source.write_text(library_source(vector_functions=False) + _PEAK)
    subprocess.run("cc -O2 -march=native peak.c -o peak -lm".split(), cwd=source.parent, check=True)
    rates = map(float, subprocess.check_output([scratch("peak")]).split())
    return dict(zip(["core", "matrix", "vector"], rates))
