"""`infer`, and its result."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_whitneygp.circuit.answers.simulation import read_run, read_start, read_times
from dolfinx_whitneygp.circuit.bands.model import quantile
from dolfinx_whitneygp.circuit.compiled import Circuit
from dolfinx_whitneygp.circuit.engine import USUAL_LEVEL
from dolfinx_whitneygp.circuit.inputs.queries import Entry, Named, read_query
from dolfinx_whitneygp.errors import check_count, check_names
from dolfinx_whitneygp.files import pictures
from dolfinx_whitneygp.files.container import Alone, PathLike
from dolfinx_whitneygp.inference.diagnosis import diagnosed
from dolfinx_whitneygp.inference.estimate import Estimate, estimate
from dolfinx_whitneygp.inference.experiments import Experiments, Run, SteadyStates
from dolfinx_whitneygp.inference.measurements import Observations, read_measurements
from dolfinx_whitneygp.inference.prior import Arguments, read_prior
from dolfinx_whitneygp.parallel import collecting, collective, on_root

if TYPE_CHECKING:
    from mpi4py import MPI

    from matplotlib.figure import Figure

    from dolfinx_whitneygp.model.runs import Initial
    from dolfinx_whitneygp.model.surrogate import Surrogate

_MOST_STEPS = 100_000  # the chains are kept in memory


class Posterior:
    """What measurements say of the unknown inputs.

    Attributes:
        samples: By name, an array of samples. The same index in each is one sample.
        best: By name, the most likely value.
        warnings: The reasons not to trust it, in words.
    """

    def __init__(
        self, experiments: Experiments, found: Estimate, reasons: list[str], comm: MPI.Intracomm
    ) -> None:
        prior = experiments.prior
        self.samples = dict(zip(prior.names, prior.values(found.chains.points).T.copy()))
        self.best = dict(zip(prior.names, prior.values(found.chains.best).tolist()))
        self.warnings = reasons
        self._found = found
        self._times = experiments.times[1:] if isinstance(experiments, Run) else None
        self._comm = comm

    def __repr__(self) -> str:
        rows = (f"{k}: {self.best[k]:.6g} +- {own.std():.2g}" for k, own in self.samples.items())
        return f"<Posterior {', '.join(rows)}{''.join('; ' + w for w in self.warnings)}>"

    def interval(self, name: str, level: float = USUAL_LEVEL) -> tuple[float, float]:
        """``(low, high)`` that holds an input with this probability, and leaves equal tails."""
        check_names("the unknown inputs", {name: 0}, self.samples, complete=False)
        quantile(level)
        low, high = np.quantile(self.samples[name], [(1 - level) / 2, (1 + level) / 2]).tolist()
        return low, high

    def plot(self, path: PathLike | None = None) -> Figure | None:
        """Draw the corner plot and the fit. From a `Surrogate` it is collective, and only rank 0
        gets the Figure."""
        figure = None
        with collecting(self._comm), collective(self._comm):
            if self._comm.rank == 0:
                from dolfinx_whitneygp.inference.picture import drawn

                figure = drawn(self.samples, self.best, self._found, self._times)
                if path is not None:
                    pictures.save(figure, path)
        return figure


def infer(
    model: Surrogate | Circuit,
    observations: Observations,
    *,
    parameters: Named = None,
    boundary: Named = None,
    source: Entry | None = None,
    times: ArrayLike | None = None,
    initial: Initial = "steady",
    seed: int = 0,
    steps: int = 2000,
    progress: bool = True,
) -> Posterior:
    """The posterior of unknown inputs, given measured fluxes or outputs.

    The likelihood has the sensors' noise and the model's own band. With a `Surrogate` the call is
    collective, and rank 0 samples for all.

    Args:
        model: A surrogate or its circuit.
        observations: By port or output, ``(value, standard deviation)``. A value may be an array,
            for several steady experiments or a series in time, with NaN in its gaps.
        parameters: Each is a range ``(low, high)``, which is unknown with a flat prior, or is known
            and given as in `Circuit.predict` or `Circuit.simulate`.
        boundary: Likewise, the ports' entries.
        source: Likewise, the source's mean density.
        times: Those of a run. A series has an entry for each step; or for each time, and then its
            first is not used.
        initial: The run's start, as in ``simulate``.
        seed: Seeds the walkers.
        steps: The most steps that the walkers take. They stop when their chains have mixed.
        progress: Whether to show a progress bar.

    Warns:
        UserWarning: If the chains have not mixed, the data say nothing of an input, or no input
            explains them.
        ExtrapolationWarning: If the posterior leans on the edge of training.
    """
    check_count("seed", seed, 0, 2**63 - 1)
    check_count("steps", steps, 2, _MOST_STEPS)
    given = Arguments(parameters, boundary, source)
    surrogate = None
    comm = cast("MPI.Intracomm", Alone())
    if not isinstance(model, Circuit):
        if not hasattr(model, "trained"):
            raise TypeError(f"infer needs a Surrogate or a Circuit, not {type(model).__name__}.")
        surrogate = model
        model = surrogate.compile()
        comm = surrogate.space.comm
        reduced = surrogate.trained.fields.reduced
        given = Arguments(reduced(parameters), reduced(boundary), source)
    experiments: Experiments
    if times is None:
        with collective(comm):
            if not _is_steady(initial):
                raise ValueError("initial is the start of a run. Give its times too.")
            experiments = _steady_states(model, observations, given)
    else:
        experiments = _run(model, surrogate, observations, given, times, initial, comm)

    def sampled() -> tuple[Estimate, list[Warning]]:
        found = estimate(experiments, seed, steps, progress)
        return found, list(diagnosed(experiments, found))

    with collecting(comm):
        found, reasons = on_root(comm, sampled)
    for reason in reasons:
        warnings.warn(reason, stacklevel=2)
    return Posterior(experiments, found, list(map(str, reasons)), comm)


def _steady_states(circuit: Circuit, observations: Observations, given: Arguments) -> SteadyStates:
    engine = circuit.engine
    engine.require_rest("infer without times", "Give the times of a run.")
    measured = read_measurements(engine.equations, observations, None)
    count = len(measured.values)
    prior, known = read_prior(engine.inputs, given, count)
    query, shape = read_query(engine.inputs, *known)
    if shape not in ((), (1,), (count,)):
        raise ValueError(
            f"The known inputs have the shape {shape}, but there are measurements of {count} "
            "experiments. Give one value or one for each; for a series in time, give times."
        )
    return SteadyStates(engine, prior, measured, query)


def _run(
    circuit: Circuit,
    surrogate: Surrogate | None,
    observations: Observations,
    given: Arguments,
    times: ArrayLike,
    initial: Initial,
    comm: MPI.Intracomm,
) -> Run:
    engine = circuit.engine
    with collective(comm):
        engine.require_storage("infer with times")
        count = len(read_times(times)) - 1
        measured = read_measurements(engine.equations, observations, count)
        prior, known = read_prior(engine.inputs, given, count)
        times, x = read_run(engine, times, *known)
    if _is_steady(initial):
        start = None
    elif surrogate is None:
        start = read_start(engine, initial, x[:1])
    else:
        from dolfinx_whitneygp.model.runs import read_initial

        start = read_initial(surrogate.trained, initial, x[:1])
    return Run(engine, prior, measured, x, times, start)


def _is_steady(initial: Initial) -> bool:
    return isinstance(initial, str) and initial == "steady"
