"""The options of a fit, checked, and what its stages share."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import torch
from threadpoolctl import threadpool_limits

from dolfinx_whitneygp.coarse.defaults import plain_torch
from dolfinx_whitneygp.errors import (
    MAX_MODES,
    MAX_PARTITIONS,
    MAX_SCHUR_ROWS,
    check_choice,
    check_count,
)
from dolfinx_whitneygp.gp.kernels import Kernel
from dolfinx_whitneygp.gp.schur import SchurSolver
from dolfinx_whitneygp.parallel import collective, thread_share
from dolfinx_whitneygp.progress import Bar
from dolfinx_whitneygp.training.checkpoint import Checkpoint

#: What each ``method`` of `fit` sets, unless the caller does.
_METHODS: dict[str, dict[str, Any]] = {
    "auto": {
        "basis": "auto",
        "kernel": "linear",
        "optimizer": "soap",
        "bilevel_steps": 0,
        "dropout": 0.05,
    },
    "paper": {
        "basis": "network",
        "kernel": "independent",
        "optimizer": "shampoo",
        "bilevel_steps": 200,
        "dropout": 0.1,
    },
}


@dataclass
class Options:
    """The arguments of `fit` that decide its result."""

    seed: int
    partitions: int | None
    basis: str
    kernel: str
    inputs: str
    flux_scale: str
    optimizer: str
    steps: int
    bilevel_steps: int
    dropout: float
    tolerance: float | None = None

    @classmethod
    def of(cls, method: str, **given: Any) -> Options:
        """The options ``given``, with the method's own for those that are None."""
        check_choice("method", method, tuple(_METHODS))
        given |= {name: value for name, value in _METHODS[method].items() if given[name] is None}
        given["inputs"] = given["inputs"] or (
            "boundary" if given["kernel"] == "linear" else "endpoint"
        )
        return cls(**given)

    def __post_init__(self) -> None:
        check_count("seed", self.seed, 0, 2**62)
        if self.tolerance is not None:
            if not isinstance(self.tolerance, numbers.Real) or not 0 < self.tolerance < 1:
                raise ValueError(
                    f"tolerance={self.tolerance!r} must be a relative error between 0 and 1, such "
                    "as 1e-3."
                )
            self.tolerance = float(self.tolerance)
        check_choice("basis", self.basis, ("auto", "regression", "hybrid", "network", "form"))
        check_choice("kernel", self.kernel, ("linear", "independent", "shared"))
        check_choice("inputs", self.inputs, ("boundary", "endpoint", "gradient"))
        check_choice("flux_scale", self.flux_scale, ("auto", "linear", "log"))
        check_choice("optimizer", self.optimizer, ("soap", "shampoo"))
        check_count("steps", self.steps, 10, 10**8)
        check_count("bilevel_steps", self.bilevel_steps, 0, 10**8)
        if not 0 <= self.dropout < 1:
            raise ValueError(f"dropout={self.dropout} must be at least 0 and below 1.")
        if self.bilevel_steps and self.basis == "regression":
            raise ValueError(
                'The bilevel stage trains the network: drop basis="regression", or give '
                "bilevel_steps=0."
            )

    @property
    def recorded(self) -> dict[str, object]:
        """The options that a checkpoint stores and compares. A tolerance of None is left out."""
        options = dataclasses.asdict(self)
        if self.tolerance is None:
            del options["tolerance"]
        return options

    def tolerates(self, error: float) -> bool:
        """Whether the user gave a tolerance, and this `worst_error` is within it."""
        return self.tolerance is not None and bool(error <= self.tolerance)

    def check_form(self, given: bool) -> None:
        """Refuse what needs a form if none is ``given``, or if other options rule it out."""
        if self.basis == "form" and not (given and self.tries_form):
            raise ValueError(
                'basis="form" needs a Dataset with physics, and the default kernel, inputs, '
                'flux_scale and bilevel_steps, which method="paper" changes.'
            )
        if self.partitions is not None:
            most = MAX_MODES if given and self.tries_form else MAX_PARTITIONS
            check_count("partitions", self.partitions, 2, most)

    def check_modes(self, what: str) -> None:
        """Refuse the options of a partition of unity, for ``what``, whose basis is modes."""
        network = self.bilevel_steps or self.basis in ("network", "hybrid")
        if network or self.by_edge or self.flux_scale == "log":
            raise ValueError(
                f"{what} takes the default kernel, inputs and flux_scale, and no network."
            )

    @property
    def tries_form(self) -> bool:
        """Whether a form's circuit may be used: no option asks for what only partitions have."""
        plain = not self.by_edge and not self.bilevel_steps and self.flux_scale != "log"
        return plain and self.basis in ("auto", "form")

    def without_form(self) -> Options:
        """The options for a fit from data alone: ``partitions`` is dropped if above its limit."""
        partitions = self.partitions if (self.partitions or 0) <= MAX_PARTITIONS else None
        return dataclasses.replace(self, partitions=partitions)

    def check_size(self, samples: int, partitions: int, ports: int) -> None:
        """Refuse a law whose Schur complement would be too large."""
        if self.by_edge and (rows := samples * (partitions + ports - 1)) > MAX_SCHUR_ROWS:
            raise ValueError(
                f"A law by edge would have a Schur complement of {rows:,} rows; the limit is "
                f"{MAX_SCHUR_ROWS:,}. Use the default kernel and inputs, or fewer partitions."
            )

    @property
    def by_edge(self) -> bool:
        """Whether the law has a kernel for each edge."""
        return (self.kernel, self.inputs) != ("linear", "boundary")


@dataclass
class Run:
    """One fit in progress.

    Attributes:
        comm: The ranks.
        options: The options.
        device: Where the network trains.
        solver: Solves every Schur complement.
        bar: The progress bar, silent but on rank 0.
        checkpoint: Results of finished stages.
        history: The losses of each stage.
        start: Kernels of an earlier fit, by stage, which replace a search.
        kernels: This fit's kernels, by stage.
    """

    comm: MPI.Intracomm
    options: Options
    device: torch.device
    solver: SchurSolver
    bar: Bar
    checkpoint: Checkpoint
    history: dict[str, list[float]] = field(default_factory=dict)
    start: Mapping[str, Kernel] = field(default_factory=dict)
    kernels: dict[str, Kernel] = field(default_factory=dict)

    def stage(self, name: str, steps: int = 1, done: int = 0) -> None:
        """Show the start of a stage."""
        self.bar.set_description_str(name, refresh=False)
        self.bar.set_postfix_str("", refresh=False)
        self.bar.reset(total=steps)
        self.bar.update(done)


@contextmanager
def running(
    comm: MPI.Intracomm,
    options: Options,
    device: str,
    petsc_options: Mapping[str, object] | None,
    checkpoint: Checkpoint,
    progress: bool,
) -> Iterator[Run]:
    """A `Run`. Threads and torch's random state are put back afterwards. Collective."""
    place = _device(comm, device)
    threads = thread_share(comm)
    before = torch.get_num_threads()
    with (
        SchurSolver(petsc_options) as solver,
        plain_torch(),
        Bar(disable=not progress or comm.rank > 0, leave=False) as bar,
        # NumPy's matrices here are small, and its idle threads would spin against torch's.
        threadpool_limits(1, user_api="blas"),
        torch.random.fork_rng(devices=[place] if place.type == "cuda" else []),
    ):
        torch.set_num_threads(threads)
        try:
            yield Run(comm, options, place, solver, bar, checkpoint)
        finally:
            torch.set_num_threads(before)


def _device(comm: MPI.Intracomm, name: str) -> torch.device:
    """This rank's device. Without an index, the ranks take the GPUs in turn. Collective."""
    with collective(comm):
        kind, _, index = str(name).partition(":")
        check_choice("device", kind, ("cpu", "cuda"))
        if kind == "cuda" and int(index or 0) >= torch.cuda.device_count():
            raise RuntimeError(
                f'device="{name}" was asked for, but torch finds no such CUDA GPU on rank '
                f'{comm.rank}. Use device="cpu", or run a CUDA build of torch on a GPU node.'
            )
    if kind == "cuda":
        return torch.device(kind, int(index or comm.rank % torch.cuda.device_count()))
    return torch.device("cpu")
