"""`infer`, and its result."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_whitneygp.circuit.answers.simulation import is_steady, read_run, read_start, read_times
from dolfinx_whitneygp.circuit.bands.model import quantile
from dolfinx_whitneygp.circuit.compiled import Circuit
from dolfinx_whitneygp.circuit.engine import USUAL_LEVEL
from dolfinx_whitneygp.circuit.inputs.queries import Entry, Named, read_query
from dolfinx_whitneygp.errors import check_count, check_names, warn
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
    """What measurements say of the unknown inputs, as `infer` returns it.

    Attributes:
        samples: An array of samples for each unknown input, by name. The entries at one index are
            one joint sample, so the arrays can go into a batch of queries.
        best: The value of each unknown input at the posterior's peak, by name.
        warnings: The reasons to doubt the posterior, in words. It is empty if there are none.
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
        """A central credible interval, which leaves equal tails on both sides.

        Args:
            name: An unknown input.
            level: The probability that the interval holds it.

        Returns:
            The interval's ends, as ``(low, high)``.

        Raises:
            ValueError: If ``name`` was not unknown, or ``level`` is not between 0 and 1.
        """
        check_names("the unknown inputs", {name: 0}, self.samples, complete=False)
        quantile(level)  # for its check
        low, high = np.quantile(self.samples[name], [(1 - level) / 2, (1 + level) / 2]).tolist()
        return low, high

    def plot(self, path: PathLike | None = None) -> Figure | None:
        """Draw the corner plot, beside the fit to each sensor.

        If the model was a `Surrogate`, the call is collective.

        Args:
            path: A file to save the picture to.

        Returns:
            The matplotlib Figure. If the call is collective, the ranks other than 0 get None.
        """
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
    """Find the posterior of unknown inputs, given measured fluxes or outputs.

    The inputs that are given as ranges are unknown, with a flat prior. The likelihood has the
    sensors' noise and the model's own band. With a `Surrogate` the call is collective, and rank 0
    samples for all.

    Args:
        model: A `Surrogate` or a `Circuit`.
        observations: For a port's outward flux or for an output, by name, the pair
            ``(value, standard deviation)``. Either may be an array, for several steady experiments
            or a series in time. NaN marks a value that was not measured.
        parameters: The parameters, by name. Each is a range ``(low, high)``, or is known and given
            as in `Circuit.predict` or `Circuit.simulate`. A vector takes a list with a range or a
            number for each component.
        boundary: The ports' entries, by name, each a range or known.
        source: The source's mean density, as a range or known.
        times: The times of a run: the start, and then the end of each step. A series of
            measurements has an entry for each step; or for each time, and then its first is not
            used. Unknown inputs are constant along the run. Without times, the experiments are
            steady.
        initial: The run's start, as in ``simulate``.
        seed: Seeds the walkers.
        steps: The most steps that the walkers take. They stop when their chains have mixed.
        progress: Whether to show a progress bar.

    Returns:
        The `Posterior`, with its samples, its peak and its warnings.

    Raises:
        ValueError: If no input is a range, nothing was measured, or names or shapes do not fit.
        ConvergenceError: If the model has a solution in hardly any part of the ranges.

    Warns:
        UserWarning: If the chains have not mixed, the data say nothing of an input, no input
            explains them, the posterior leans on the end of a range, the model has no solution
            in part of the ranges, or a run's steps are unlike training's.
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
            if not is_steady(initial):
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
        warn(str(reason), type(reason))
    return Posterior(experiments, found, list(map(str, reasons)), comm)


def _steady_states(circuit: Circuit, observations: Observations, given: Arguments) -> SteadyStates:
    engine = circuit.engine
    engine.require_rest("infer without times", "Give the times of a run.")
    measured = read_measurements(engine.equations, observations, None)
    count = len(measured.values)
    prior, known = read_prior(engine.inputs, given, [count])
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
        prior, known = read_prior(engine.inputs, given, [count, count + 1])
        times, x = read_run(engine, times, *known)
    if is_steady(initial):
        start = None
    elif surrogate is None:
        start = read_start(engine, initial, x[:1])
    else:
        from dolfinx_whitneygp.model.runs import read_initial

        start = read_initial(surrogate.trained, initial, x[:1])
    return Run(engine, prior, measured, x, times, start)
