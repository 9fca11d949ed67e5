"""Results of a fit so far. They hold no cell data, so any number of ranks can resume."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_whitneygp.files import container
from dolfinx_whitneygp.parallel import collective, on_root

INTERVAL = 10.0  # seconds between saves within a stage
_SAME = 1e-7  # of a column of the summary: what another number of ranks may change it by


class Checkpoint:
    """Stage results by name, kept in a file if there is a path. All calls are collective."""

    def __init__(self, comm: MPI.Intracomm, path: container.PathLike | None) -> None:
        self._comm = comm
        self._path = path
        self._saved = time.monotonic()
        self._tree: dict[str, object] = {}
        self.stages: dict[str, Any] = {}

    def resume(self, options: dict[str, object], summary: np.ndarray) -> None:
        """Take up the file's stages, after a check that it is of these options and data."""
        self._tree = {"options": options, "summary": summary, "stages": self.stages}
        if (path := self._path) is None:
            return
        if not on_root(self._comm, lambda: os.path.exists(path)):
            self._write()  # so that a bad path fails before any work is done
            return
        with collective(self._comm):
            file = container.Reader(path, ["checkpoint"])
            with file.parsing():
                tree = file.tree()
                same = tree["options"] == options and tree["summary"].shape == summary.shape
                tolerance = _SAME * np.abs(summary).max(0)
                same = same and np.all(np.abs(tree["summary"] - summary) <= tolerance)
                self.stages.update(tree["stages"])
            if not same:
                raise ValueError(
                    f"The checkpoint {path} is of other data or options. "
                    "Delete it to start afresh, or give another path."
                )

    def store(self, name: str, value: object) -> None:
        """Record a stage's result."""
        self.stages[name] = value
        if self._path is not None:
            self._write()

    def remembered(self, name: str, job: Callable[[], object]) -> Any:
        """A stage's result: the recorded one, or else that of its job, which is then recorded."""
        if name not in self.stages:
            self.store(name, job())
        return self.stages[name]

    def forget(self, prefix: str) -> None:
        """Drop the stages whose names start with a prefix."""
        for name in [name for name in self.stages if name.startswith(prefix)]:
            del self.stages[name]

    def due(self) -> bool:
        """Whether a long stage should record its progress now."""
        return self._path is not None and self._comm.bcast(
            time.monotonic() > self._saved + INTERVAL
        )

    def _write(self) -> None:
        assert self._path is not None
        container.write(self._path, "checkpoint", self._tree, comm=self._comm)
        self._saved = time.monotonic()
