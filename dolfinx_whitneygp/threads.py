"""The threads that the user allows this process."""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")

#: Where launchers say how many ranks share a node: Open MPI; MPICH and Intel MPI; MVAPICH.
_RANKS_ON_NODE = "OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "MV2_COMM_WORLD_LOCAL_SIZE"


def own_cores() -> set[int]:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def allowed_threads(rivals: int | None = None) -> int:
    """This process's cores over the ``rivals`` that share them, and at most ``OMP_NUM_THREADS``.

    By default the rivals are the launcher's ranks on this node, unless each is bound to its cores.
    """
    cores = len(own_cores())
    if rivals is None:
        ranks = max(_count(name) or 1 for name in _RANKS_ON_NODE)
        rivals = max(1, ranks * cores // (os.cpu_count() or cores))
    return max(1, min(cores // rivals, _count("OMP_NUM_THREADS") or cores))


def on_threads(job: Callable[[int], T], items: range) -> list[T]:
    """A job's result for each item. An interrupt drops those that have not started."""
    if (count := allowed_threads()) == 1:
        return list(map(job, items))
    pool = ThreadPoolExecutor(count)
    try:
        return list(pool.map(job, items))
    finally:
        pool.shutdown(cancel_futures=True)


def _count(variable: str) -> int:
    """The first number of a variable's list, or 0."""
    first = os.environ.get(variable, "").partition(",")[0].strip()
    return int(first) if first.isdecimal() else 0
