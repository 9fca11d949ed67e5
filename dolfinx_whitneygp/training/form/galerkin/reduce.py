"""A form's known terms in the span's coordinates, whether steady or in time.

The mesh is visited for one `Span`. The circuit of any fold and of any size is then a restriction of
the resulting `Reduced` to some columns of those coordinates, which needs no mesh.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.spatial.distance import cdist

from dolfinx_whitneygp.circuit.equations import Equations
from dolfinx_whitneygp.circuit.inputs.scaled import INTERIOR
from dolfinx_whitneygp.circuit.layout import Layout
from dolfinx_whitneygp.circuit.solve.solver import Solver, all_currents, linearisation
from dolfinx_whitneygp.circuit.starts import Starts
from dolfinx_whitneygp.fine.physics.form import FineForm
from dolfinx_whitneygp.model.storage import Info
from dolfinx_whitneygp.parallel import extent, on_root
from dolfinx_whitneygp.program.routine import Rows
from dolfinx_whitneygp.training.form.galerkin.history import History
from dolfinx_whitneygp.training.form.galerkin.lifts import Lifts
from dolfinx_whitneygp.training.form.galerkin.projection import Projection
from dolfinx_whitneygp.training.form.galerkin.span import Modes, Span
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.solves.samples import Samples, TrainingSet, port_sizes
from dolfinx_whitneygp.training.validation import CANCELLED, LEAST_FLUX, flux_error, subsample

PROBES = 8  # solves or steps that the mean Jacobian and the candidates' importance come from
FEWEST_STATES = 48  # that a rule is fitted at, however many terminals each has
#: In tolerances of the rule: the steps off the solutions that make it hold the Jacobian too.
JITTER = 30
FLUX_WEIGHT = 3.0  # of a result's relative error beside the state's, in the fit of a rule
_SHARE = 0.1  # of the basis' error, which the quadrature may add
_COARSEST = 1e-3  # with a larger error, a rule has too few points to hold the Jacobian
_PLAUSIBLE = 10.0  # times the largest solve: an answer beyond this is on another branch
_SOLENOIDAL = 1e-6  # of a supremizer's divergence: what a solver leaves of a minor mode's


@dataclass
class Reduced:
    """The form on the span, from which a circuit in any of its bases is built. Collective.

    Attributes:
        samples: The training set: `Samples` or `Steps`.
        form: The problem.
        span: The span.
        lifts: The lifts.
        known: The form between the span's vectors.
        jacobian: The mean Jacobian between them.
        readings: What each solve has at the terminals after the state's: fluxes and outputs.
        history: In time, what the steps start from.
        modes: If set, the quadrature is for so many modes a field, and for the user's tolerance.
        quadrature_error: In time, the share of each reading by which the quadrature errs unseen.
    """

    samples: TrainingSet
    form: FineForm
    span: Span
    lifts: Lifts
    known: Projection
    jacobian: np.ndarray
    readings: np.ndarray
    history: History | None = None
    modes: int | None = None
    quadrature_error: np.ndarray | float = 0.0

    def __post_init__(self) -> None:
        samples = self.samples
        form = self.form
        ports = {name: port.kind for name, port in form.space.ports.items()} | {INTERIOR: "outflow"}
        self.inputs = dataclasses.replace(samples.inputs, ports=ports)
        self.scalars = len(form.balance.scalars)
        #: The names of the readings after the fluxes. In time the last are the scalars' sources.
        self.outputs = [*form.facts.outputs, *[INTERIOR] * self.scalars * form.unknown.timed]
        #: The number of readings that are fluxes, with those of the interior port.
        self.width = len(ports) * self.scalars
        fluxes, outputs = np.hsplit(self.readings, [self.width])
        outputs = np.sqrt(np.mean(outputs**2, axis=0))
        sizes = np.zeros(self.width)
        #: The columns of each field's fluxes, which share their units.
        self.groups = form.balance.groups(len(ports))
        #: The same without the interior port, for the fields that have any other.
        self.port_groups = [g for g in form.balance.groups(len(form.space.ports)) if len(g)]
        #: For each column of fluxes, the largest size in its field.
        self.units = np.ones(self.width)
        inner = np.zeros(1) if form.has_partitions else self._inner_currents()
        for columns, current in zip(self.groups, inner):
            sizes[columns] = port_sizes(fluxes[:, columns])
            if np.abs(fluxes[:, columns]).max() < CANCELLED * current:
                sizes[columns] = current
            self.units[columns] = sizes[columns].max()
        #: The typical size of each reading.
        self.sizes = np.append(sizes, np.where(outputs > 0, outputs, 1.0))
        if len(moments := form.balance.moments):  # that of a minor mode matters as little
            self.sizes[moments] = np.maximum(self.sizes[moments], self.units.min())
        if form.unknown.timed:  # a source counts as no smaller than its scalar's fluxes
            sources = slice(-self.scalars, None)
            self.sizes[sources] = np.maximum(
                outputs[sources], sizes.reshape(-1, self.scalars).max(0)
            )
        #: The size of each solve's field.
        self.norms = np.linalg.norm(self.span.sizes, axis=1)
        everything = np.arange(len(self.norms))
        by_field = on_root(form.space.comm, lambda: self.span.modes(everything).by_field)
        #: The modes of all solves.
        self.all_modes = Modes(self.span, by_field)
        #: Orthonormal columns that span the bases which the quadrature must serve.
        self.served = np.eye(len(self.span.vectors))
        if self.modes is not None:
            self.served = self.shared_basis(self.modes)

    def flux_error(self, errors: np.ndarray, fluxes: np.ndarray) -> float:
        """`validation.flux_error`, of tables that start with the ports' columns."""
        return flux_error(errors, fluxes, [(own, self.units[own[0]]) for own in self.port_groups])

    def _inner_currents(self) -> np.ndarray:
        """For each field, its energy over its amplitude: the size of the currents inside.

        Where its loads cancel, as those of thermal expansion do, its fluxes have no size.
        """
        span = self.span
        currents = []
        states = span.snapshots[subsample(len(span.snapshots), PROBES)]
        for field, part in zip(self.form.unknown.fields, span.fields):
            if not any(scalar.field is field for scalar in self.form.balance.scalars):
                continue
            own = states[:, part]
            energy = np.abs(np.vecdot(own @ self.jacobian[part, part], own)).max()
            values = np.abs(own @ span.vectors[part]).ravel()
            currents.append(energy / (extent(self.samples.space.comm, values)[1] or 1.0))
        return np.array(currents)

    def is_plausible(self, states: np.ndarray) -> np.ndarray:
        """Mask of the states that are not far larger than the solves'."""
        largest = np.linalg.norm(self.span.snapshots, axis=1).max()
        return np.linalg.norm(states, axis=1) < _PLAUSIBLE * self.norms.max() + largest

    def shared_basis(self, modes: int) -> np.ndarray:
        """The basis of all solves, the same on all ranks whatever their round-off. Collective."""
        return on_root(self.form.space.comm, lambda: self.all_modes.basis(modes))

    @property
    def most_modes(self) -> int:
        """The most modes a field that a basis may have, and at least 1."""
        count = min(self.all_modes.most, max(self.span.limits))
        return max(min(count, self.modes or count), 1)

    def quadrature_tolerance(self, run: Run, projection_error: float, finest: float) -> float:
        """The relative error that a rule is fitted to. Collective.

        It is a share of the basis' error. With `modes` set it may be the user's whole tolerance,
        since a rule's error is measured in H1, and counts the fluxes `FLUX_WEIGHT` times.
        """
        allowed = 0.0 if self.modes is None else run.options.tolerance or 0.0
        wanted = max(_SHARE * projection_error, allowed)
        return run.comm.bcast(float(np.clip(wanted, finest, _COARSEST)))

    def vectors(self, basis: np.ndarray) -> np.ndarray:
        """A basis on the mesh, and then the lifts."""
        return np.vstack([basis.T @ self.span.vectors, self.lifts.trial])

    def info(self, layout: Layout) -> Info:
        """What `Surrogate.info` says of any circuit of it."""
        return {
            "partitions": layout.states,
            "basis": "form",
            "matrices": len(self.known.linear.matrices),
            "quadrature_points": sum(rule.points for rule in self.known.rules),
            "flux_scale": "linear",
        }

    def projected(self, basis: np.ndarray) -> Projection:
        """The form on orthonormal columns, with its rows scaled so that the mean Jacobian is 1."""
        test = np.linalg.pinv(basis.T @ self.jacobian @ basis, 1e-14) @ basis.T
        known = self.known.restricted(basis, test)
        return known.without(self._vanishing(basis)) if known.previous else known

    def without_constraints(self, basis: np.ndarray) -> np.ndarray:
        """The matrix that takes the constraints' rows out of the currents of `projected`."""
        is_kept = ~self._tests_constraint(basis)
        if is_kept.all():
            return np.eye(len(is_kept))
        jacobian = basis.T @ self.jacobian @ basis
        return np.linalg.pinv(jacobian, 1e-14) @ (is_kept[:, None] * jacobian)

    @property
    def _of_multipliers(self) -> np.ndarray:
        """Mask of the span's vectors that test a constraint."""
        mask = np.zeros(len(self.span.vectors), bool)
        for field, part in zip(self.form.unknown.fields, self.span.fields):
            mask[part] = self.form.balance.is_multiplier(field)
        return mask

    def _tests_constraint(self, basis: np.ndarray) -> np.ndarray:
        """That mask for a basis' columns, each of which is of one field."""
        return np.linalg.norm(basis[self._of_multipliers], axis=0) > 1 / 2

    def _vanishing(self, basis: np.ndarray) -> list[int]:
        """The states that a flow's constraint makes zero: its supremizers, if no other vector has
        a divergence."""
        is_test = self._of_multipliers
        tests = basis.T[self._tests_constraint(basis)]
        if not len(tests) or any(
            rule.test[..., : len(basis)][..., is_test].any() for rule in self.known.rules
        ):
            return []
        rows = dataclasses.replace(self.known, rules=[], tensors=[]).restricted(basis, tests)
        sizes = np.abs(rows.linear.matrices[:, : len(tests)]).max((0, 1))
        read = np.flatnonzero(sizes > _SOLENOIDAL * sizes.max())
        return read.tolist() if len(read) == len(tests) and read.max() < basis.shape[1] else []

    def starts(self, basis: np.ndarray, solves: np.ndarray) -> Starts:
        """Some of the solves, as first guesses in such a basis."""
        states = self.span.snapshots[solves] @ basis
        return Starts.fitted(self.samples.x[solves], self.samples.points.take(solves), states)

    def layout(self, states: int) -> Layout:
        """The terminals of a circuit of so many states."""
        return Layout(self.inputs, states, self.sizes, self.outputs, self.scalars)

    def circuit(self, known: Projection, starts: Starts | None = None) -> Equations:
        """The circuit of the form alone."""
        return Equations(self.layout(known.states), known.terms, float(self.norms.min()), starts)


def readings_of(samples: Samples, form: FineForm) -> np.ndarray:
    """Each solve's fluxes, that of the interior port, and outputs."""
    totals = np.array([solve.totals for solve in samples.solves])
    interior = -totals.reshape(len(totals), -1, len(form.balance.scalars)).sum(1)
    outputs = [samples.outputs[name] for name in form.facts.outputs]
    sources = [-interior] if form.unknown.timed else []
    return np.column_stack([totals, interior, *outputs, *sources])


def new_inputs(samples: Samples, count: int, rng: np.random.Generator) -> np.ndarray:
    """Inputs like the solves': each drawn by itself, or between two neighbours if some are tied."""
    x = samples.x
    if samples.inputs.ties:
        first = rng.integers(len(x), size=count)
        t = samples.points.coordinates
        second = np.argsort(cdist(t[first], t), axis=1)[np.arange(count), rng.integers(1, 3, count)]
        return x[first] + rng.random((count, 1)) * (x[second] - x[first])
    # A Latin hypercube of each input's quantiles, denser near the ends, where errors are largest.
    quantiles = (np.argsort(rng.random((x.shape[1], count))) + 0.5) / count
    quantiles = (1 - np.cos(np.pi * quantiles)) / 4 + quantiles / 2
    new = np.column_stack([np.quantile(column, at) for column, at in zip(x.T, quantiles)])
    # A logarithm's amounts give a valid field whatever they are. Others might give a negative
    # coefficient or an inverted cell, so they are drawn between those of two solves.
    for modes in samples.form.varying if samples.form else ():
        if not modes.scale.logarithmic:
            columns = samples.inputs.amounts[modes.space.facts.name]
            ends = x[:, columns][rng.integers(len(x), size=(2, count))]
            new[:, columns] = ends[0] + rng.random((count, 1)) * (ends[1] - ends[0])
    return new


def missed_currents(equations: Equations, given: Rows, readings: np.ndarray) -> np.ndarray:
    """The currents that a circuit lacks at some operating points, to give these results."""
    currents = Solver(equations).evaluate(all_currents, given)["currents"]
    wanted = np.hstack([0 * given["state"], -readings])
    return np.nan_to_num(wanted - currents, posinf=0, neginf=0)


def effects_of(
    reduced: Reduced,
    known: Projection,
    states: np.ndarray,
    x: np.ndarray,
    norms: np.ndarray,
    local: np.ndarray | None = None,
) -> np.ndarray:
    """The relative errors that a unit error in each of the span's currents causes.

    With the circuit's slopes J at the states' terminals and S at the results', errors (e, f) in the
    currents there move the state by ``J^-1 e`` and the results by ``f - S J^-1 e``. The first is
    taken over the field's size, and the second over the results', times `FLUX_WEIGHT`. In time an
    error adds up over many steps, so J is that of one step as long as `History.memory`, or longer.

    Args:
        reduced: The form on its span.
        known: The terms that are linearised.
        states: Where, as rows of the span's coordinates.
        x: Their inputs. In time each row ends in its rate ``1 / dt``.
        norms: The size of each one's field.
        local: In time, their `History.local`.

    Returns:
        An array ``(rows, served states + results, span's vectors + results)``.
    """
    basis = reduced.served
    known = known.restricted(basis, basis.T)
    states = states @ basis
    n = known.states
    identity = np.eye(known.terminals)
    given = {"x": x[:, : len(reduced.inputs.low)], "state": states}
    if reduced.history is not None:
        assert known.previous is not None and local is not None
        slots = np.array([*map(known.previous.at_rest, states, x)])[:, : known.previous.shared]
        given["history"] = np.hstack([slots, local])
        given["rate"] = np.minimum(x[:, -1], 1 / reduced.history.memory)
    found = Solver(reduced.circuit(known)).evaluate(linearisation, given)
    effects = []
    for currents, slopes, norm in zip(found["currents"], found["slopes"], norms):
        change = np.linalg.pinv(np.nan_to_num(slopes[:n], posinf=0, neginf=0), 1e-14) @ identity[:n]
        sizes = np.maximum(np.abs(currents[n:]), reduced.sizes * min(norm, 1.0))
        for columns in reduced.groups:
            typical = reduced.sizes[columns].max()
            if reduced.history is None:
                typical *= min(norm, 1.0) * LEAST_FLUX
            sizes[columns] = max(np.abs(currents[n + columns]).max(), typical)
        readings = (identity[n:] - slopes[n:] @ change) / sizes[:, None]
        effects.append(np.vstack([change / norm, FLUX_WEIGHT * readings]))
    return np.array(effects) @ scipy.linalg.block_diag(basis.T, identity[n:, n:])
