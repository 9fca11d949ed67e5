"""A bar with one species or two, steady or in time, whose true law may exceed its declared form."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

import dolfinx_whitneygp as wgp
from benchmarks.problems.forms import NEWTON
from helpers import COMM

ENDS = {"left": lambda x: x[0] < 1e-9, "right": lambda x: x[0] > 1 - 1e-9}
STEP = 0.02

#: What the solves may have beyond the form, from the field, its rate, the test function and x.
EXTRAS = {
    "conductivity": lambda u, rate, v, x: 0.4 * u[0] * u[0].dx(0) * v[0].dx(0),
    "exponential": lambda u, rate, v, x: (ufl.exp(u[0] ** 2) - 1) * u[0].dx(0) * v[0].dx(0),
    "capacity": lambda u, rate, v, x: 0.5 * rate[0] * v[0],
    "local sink": lambda u, rate, v, x: 6 * ufl.exp(-30 * (x - 0.4) ** 2) * u[0] * v[0],
    "local reaction": lambda u, rate, v, x: 6 * ufl.exp(-30 * (x - 0.4) ** 2) * u[0] ** 3 * v[0],
    "exchange": lambda u, rate, v, x: 3 * (u[0] - u[1]) * (v[0] - v[1]),
}


class Bar:
    """``du/dt = (K u')'``. In the left half K is k; a second species is dragged by the first."""

    def __init__(self, species=1, timed=False, extra=None, theta=1.0):
        line = mesh.create_unit_interval(COMM, 16)
        shape = (species,) if species > 1 else ()
        V = fem.functionspace(line, ("Lagrange", 1, shape))
        self.u, self.old = fem.Function(V), fem.Function(V)
        self.k, self.left = fem.Constant(line, 1.0), fem.Constant(line, np.zeros(shape))
        self.space, self.species, self.timed = wgp.FineSpace(line, ports=ENDS), species, timed
        new, old, v = (
            f if shape else ufl.as_vector([f]) for f in (self.u, self.old, ufl.TestFunction(V))
        )
        x, step = ufl.SpatialCoordinate(line)[0], fem.Constant(line, STEP)
        self.step = step
        u, rate = theta * new + (1 - theta) * old, (new - old) / step
        K = ufl.conditional(x < 0.5, self.k, 1.0)
        matrix = ufl.as_matrix(np.array([[1.0, 0.0], [0.3, 0.5]])[:species, :species].tolist())
        declared = K * ufl.dot(matrix * u.dx(0), v.dx(0)) + (ufl.dot(rate, v) if timed else 0)
        true = declared + (EXTRAS[extra](u, rate, v, x) if extra else 0)
        dx = ufl.dx(degree=4)
        self._ends = [fem.locate_dofs_geometrical(V, at) for at in ENDS.values()]
        values = self.left, fem.Constant(line, np.zeros(shape))
        bcs = [fem.dirichletbc(value, dofs, V) for value, dofs in zip(values, self._ends)]
        self._solver = NonlinearProblem(
            true * dx, self.u, bcs=bcs, petsc_options_prefix="bar_", petsc_options=dict(NEWTON)
        )
        self._residual = fem.form(true * dx)
        scheme = {"previous": self.old, "step": step} if timed else {}
        inputs = {"parameters": {"k": self.k}, "boundary": {"left": self.left, "right": 0.0}}
        self.physics = wgp.Physics(declared * dx, self.u, bcs, **inputs, **scheme)
        self.true_physics = wgp.Physics(true * dx, self.u, bcs, **inputs, **scheme)

    def cases(self, count, seed, steps=40):
        """Arguments of `predict`, or of `simulate` with inputs that jump."""
        rng, shape = np.random.default_rng(seed), self.left.value.shape
        found = []
        for k in 0.5 + 1.5 * (rng.permutation(count) + 0.5) / count:
            left = rng.uniform(0, 1, shape)
            if self.timed:
                levels = rng.uniform(0, 1, (steps, *shape))
                left = np.repeat(levels, rng.integers(1, 9, steps), axis=0)[:steps]
            case = {"parameters": {"k": k}, "boundary": {"left": left, "right": 0.0}}
            start = {"times": STEP * np.arange(steps + 1), "initial": 0.0}
            found.append(case | start if self.timed else case)
        return found

    def solves(self, case):
        """Solve a case, or each of its steps, and yield the inputs and the ports' totals."""
        self.k.value, self.u.x.array[:] = case["parameters"]["k"], 0
        lefts = case["boundary"]["left"]
        for left in lefts if self.timed else [lefts]:
            self.left.value, self.old.x.array[:] = left, self.u.x.array
            self._solver.solve()
            residual = fem.assemble_vector(self._residual).array.reshape(-1, self.species)
            totals = -COMM.allreduce(np.array([residual[dofs].sum(0) for dofs in self._ends]))
            flux = dict(zip(ENDS, totals if self.species > 1 else totals[:, 0]))
            yield {"parameters": {"k": self.k}, "boundary": {"left": left, "right": 0.0}}, flux

    def fluxes(self, case):
        """The true totals of a case, ``(steps or 1, ports[, species])``."""
        return np.array([[*flux.values()] for _, flux in self.solves(case)])

    def dataset(self, cases, physics=False):
        data = wgp.Dataset(self.space, physics=self.physics if physics else None)
        for case in cases:
            self.u.x.array[:] = 0
            run = data.trajectory(0.0, None if physics else self.u) if self.timed else None
            for index, (inputs, flux) in enumerate(self.solves(case)):
                if self.timed:
                    run.add(case["times"][index + 1], self.u, flux, **inputs)
                else:
                    data.add(self.u, flux, **inputs)
        return data

    def answer(self, model, case):
        return model.simulate(**case) if self.timed else model.predict(**case)

    def table(self, by_port):
        """A model's fluxes or deviations, in the shape of `fluxes`."""
        table = np.array([by_port[port] for port in ENDS])
        return table.swapaxes(0, 1) if self.timed else table[None]

    def error(self, model, cases):
        """The fluxes' summed error over their summed size, and the share that the bands cover."""
        true = np.concatenate([self.fluxes(case) for case in cases])
        answers = [self.answer(model, case) for case in cases]
        errors = np.abs(np.concatenate([self.table(a.flux) for a in answers]) - true)
        deviations = np.concatenate([self.table(a.std) for a in answers])
        covered = errors <= 1.96 * deviations + 1e-11 * np.abs(true).max()
        return errors.sum() / np.abs(true).sum(), covered.mean()
