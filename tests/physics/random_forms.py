"""Seeded random UFL forms on small, distorted meshes whose nodes are in random order."""

from itertools import cycle

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_whitneygp as wgp

# Each maps numbers of about unit size to one, and stays clear of its singularities.
FUNCTIONS = [
    lambda a, b: ufl.sqrt(1 + a * a) - b,
    lambda a, b: ufl.exp(a / 3) * b,
    lambda a, b: ufl.ln(2 + ufl.sin(a)) + ufl.cos(b),
    lambda a, b: ufl.tan(ufl.tanh(a)) / (2 + b**2),
    lambda a, b: ufl.cosh(ufl.atan(a)) - ufl.sinh(ufl.erf(b)),
    lambda a, b: ufl.acos(ufl.sin(a) / 2) * ufl.asin(ufl.cos(b) / 2),
    lambda a, b: ufl.atan2(a, 3 + ufl.sin(b)),
    lambda a, b: (1.5 + ufl.sin(a)) ** ufl.cos(b),
    lambda a, b: (1 + a**2) ** -1.5 + (2 + b * b) ** -2 + ufl.sin(b) ** 3,
    lambda a, b: abs(a - 0.11) * ufl.sign(b - 0.13),
    lambda a, b: ufl.max_value(a, b + 0.07) - ufl.min_value(a / 2, 0.17),
    lambda a, b: ufl.conditional(ufl.And(a < b + 0.21, ufl.Not(b > 0.63)), a, b / 2),
    lambda a, b: ufl.conditional(ufl.Or(a >= 0.37, b <= -0.23), a * b, 0.3),
    lambda a, b: ufl.conditional(a > 0.19, ufl.sqrt(a), b),  # NaN in the branch not taken
    lambda a, b: ufl.inv(ufl.as_matrix([[3 + a**2, ufl.sin(b)], [1, 2]]))[0, 1],
    lambda a, b: ufl.tr(ufl.dev(ufl.outer(*[ufl.as_vector([a, b])] * 2)) * ufl.Identity(2).T) + a,
    lambda a, b: ufl.diff(ufl.sin((w := ufl.variable(a)) * b), w),
]


def shuffled_mesh(comm, cell, degree, rng, ghosts=False):
    kind, serial = mesh.CellType[cell], MPI.COMM_SELF
    if cell == "interval":
        plain = mesh.create_unit_interval(serial, 7)
    elif cell in ("triangle", "quadrilateral"):
        plain = mesh.create_unit_square(serial, 3, 4, kind)
    else:
        plain = mesh.create_unit_cube(serial, 2, 2, 2, kind)
    dim = plain.topology.dim
    V = fem.functionspace(plain, ("Lagrange", degree))
    order = rng.permutation(V.dofmap.index_map.size_local)
    nodes, cells = V.tabulate_dof_coordinates()[order, :dim], np.argsort(order)[V.dofmap.list]
    element = basix.ufl.element("Lagrange", cell, degree, shape=(dim,))
    mine = slice(None if comm.rank == 0 else 0)
    partitioner = None
    if ghosts and comm.size > 1:
        partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    given = cells[mine].astype(np.int64), ufl.Mesh(element), nodes[mine]
    return mesh.create_mesh(comm, *given, partitioner)


class RandomForm:
    """A form that no u solves, with all that `Physics` needs.

    Args:
        comm: The ranks.
        seed: Decides all.
        cell: The cell type.
        bend: The geometry's degree.
        family: ``"Lagrange"``, or RT and DG as one ``"mixed"`` element or as ``"blocks"``.
        degree: The element's.
        rich: Whether to have more integrals, each of which takes time to compile. With
            ``"linear"`` it is instead ``a == L``, and all degrees are the default ones.

    Attributes:
        blocks: The residual, tested in the space of each of ``functions``.
        linear: Or else the blocks of ``a`` and of ``L``, as a `LinearProblem` takes them.
    """

    def __init__(self, comm, seed, cell, bend, family, degree, rich=True):
        self.rng = rng = np.random.default_rng(seed)
        self.linear = self.maps = None
        self.mesh = domain = shuffled_mesh(comm, cell, bend, rng)
        dim, x = domain.topology.dim, ufl.SpatialCoordinate(domain)
        dx, ds = self._measures()
        self.a, self.k = fem.Constant(domain, 0.7), fem.Constant(domain, [0.4, 0.9])
        self.entries = {name: fem.Constant(domain, 1.0) for name in self.space.ports}
        smooth = self._random(fem.functionspace(domain, ("Lagrange", 2)))
        wind = self._random(fem.functionspace(domain, ("Lagrange", 1, (dim,))))
        steps = fem.Function(fem.functionspace(domain, ("DG", 0)))
        steps.interpolate(lambda x: np.floor(2.9 * x[0]))
        self._data = [*x, smooth, smooth.dx(0), wind[dim - 1], fem.Constant(domain, -0.6)]
        self._data += [ufl.conditional(ufl.eq(steps, 1), 0.8, x[0]), ufl.bessel_J(1, 1 + x[0])]
        self._data += [ufl.conditional(ufl.ne(steps, 0), smooth, 0.2)]
        self._data += [ufl.CellDiameter(domain)] * (bend == 1)
        self._inputs = [self.a, self.k[0], self.k[1], self.entries["right"]]
        self._deck = cycle([FUNCTIONS[i] for i in rng.permutation(len(FUNCTIONS))])

        if rich == "linear":
            self._declare_linear(seed, family, degree, dx, ds)
            return
        u, v, flux, tau = self._unknowns(family, degree)
        normal, self.bcs = ufl.FacetNormal(domain), []
        steep = 3 * degree**2 * (2 if dim == 1 else 1)  # the slope of a random field
        if flux is None:
            slopes, tests = ufl.grad(u) / steep, [v, *ufl.grad(v)]
            V, fixed = self.functions[0].function_space, list(self.space.ports)[:-1]
            for name in fixed:
                dofs = fem.locate_dofs_topological(V, dim - 1, self.space.facets[name])
                self.bcs.append(fem.dirichletbc(self.entries[name], dofs, V))
            edge, trace = v, ufl.dot(slopes, normal)
            F = self._affine() * ufl.dot(ufl.grad(u) + wind * u, ufl.grad(v)) * dx(degree=3)
        else:
            slopes, tests = flux, [v, *tau, ufl.div(tau)]
            edge, trace = ufl.dot(tau, normal), ufl.dot(flux, normal)
            F = self._affine() * ufl.dot(flux, tau) - u * ufl.div(tau) - ufl.div(flux) * v
            F = F * dx(degree=3)
            entries = sum(c * (i + 1) for i, c in enumerate(self.entries.values()))
            F += entries * edge * ds(degree=2)
        self._states = [u, *slopes]
        if degree > 1 and flux is None:
            self._states.append(ufl.grad(ufl.grad(u))[0, dim - 1] / steep**2)
            tests.append(ufl.div(ufl.grad(v)) / steep)
        F += sum(self._expression(2) * self._pick(tests) for _ in range(4)) * dx(degree=3)
        robin = self._expression(2) + self.entries["right"] * trace + self.a * self.k[0] * u
        F += robin * edge * ds(3, degree=2)
        outputs = {"probe": [0.4, 0.55, 0.45][:dim]}
        if rich:
            F += self._expression(2) * self._pick(tests) * dx((1, 3), metadata=self._rule())
            F += self._expression(1) * self._pick(tests) * ds((1, 4), degree=3)
            # Linear in u, so that the Jacobian gets the same estimate of its degree.
            F += ufl.sin(x[0]) * self.a * u * v * dx(2)
            outputs["total"] = self._expression(2) * dx(2, degree=2) + trace * ds(1, degree=1)
        self.blocks = ufl.extract_blocks(F) if family == "blocks" else [F]
        self.physics = wgp.Physics(
            F if family != "blocks" or seed % 2 else list(self.blocks),
            self.functions,
            self.bcs,
            parameters={"a": self.a, "k": self.k},
            boundary=self.entries,
            outputs=outputs,
        )

    def _declare_linear(self, seed, family, degree, dx, ds):
        """Terms of a and of L share each measure, and no rule integrates them exactly."""
        u = self._unknowns(family, degree)[0]
        spaces = [function.function_space for function in self.functions]
        whole = ufl.MixedFunctionSpace(*spaces) if family == "blocks" else spaces[0]
        x, normal = ufl.SpatialCoordinate(self.mesh), ufl.FacetNormal(self.mesh)
        self.bcs = []

        def parts(arguments):
            if family == "Lagrange":
                return [arguments[0], *ufl.grad(arguments[0])], arguments[0]
            flux, scalar = arguments
            return [scalar, *flux, ufl.div(flux)], ufl.dot(flux, normal)

        def factor():
            wave = ufl.sin(self.rng.uniform(5, 9) * self._pick([*x]))
            return self._pick(self._inputs) * self._pick([wave, wave * self._pick(self._data)])

        (trials, trace), (tests, edge) = map(
            parts, [ufl.TrialFunctions(whole), ufl.TestFunctions(whole)]
        )
        a = sum(factor() * trial * test for trial, test in zip(trials, tests)) * dx
        a += factor() * trials[-1] * tests[0] * dx + factor() * trials[0] * tests[-1] * dx((1, 3))
        a += self.a * self.k[0] * self.k[1] * trace * edge * ds(3)
        L = sum(factor() * ufl.exp(x[0]) * test for test in (tests[0], tests[-1])) * dx
        L += factor() * tests[0] * dx(3) + sum(self.entries.values()) * factor() * edge * ds(3)
        self.linear = (
            (ufl.extract_blocks(a), ufl.extract_blocks(L)) if family == "blocks" else ([[a]], [L])
        )
        self.physics = wgp.Physics(
            a - L if seed % 2 else a == L,
            self.functions,
            parameters={"a": self.a, "k": self.k},
            boundary=self.entries,
            outputs={"total": factor() * u * dx},
        )

    def shuffle(self):
        """Give the unknown and the Constants new values. Returns the inputs, by name."""
        self.a.value, self.k.value = self.rng.uniform(0.3, 1), self.rng.uniform(0.3, 1, 2)
        for constant in self.entries.values():
            constant.value = self.rng.uniform(0.3, 1)
        for function in self.functions:
            self._fill(function)
        parameters = {"a": float(self.a), "k[0]": self.k.value[0], "k[1]": self.k.value[1]}
        boundary = {name: float(constant) for name, constant in self.entries.items()}
        return {"parameters": parameters, "boundary": boundary}

    def _measures(self):
        """Tag the unit box, then distort it. The ports "left" and "bottom" meet at a corner."""
        domain, dim = self.mesh, self.mesh.topology.dim
        domain.topology.create_connectivity(dim - 1, dim)
        domain.topology.create_connectivity(dim, dim)
        facets = mesh.exterior_facet_indices(domain.topology)
        x, y, _ = mesh.compute_midpoints(domain, dim - 1, facets).T
        sides = np.select([x < 1e-9, x > 1 - 1e-9, y < 1e-9], [1, 3, 2], 4).astype(np.int32)
        cells = np.arange(domain.topology.index_map(dim).size_local, dtype=np.int32)
        parts = 1 + (2.9 * mesh.compute_midpoints(domain, dim, cells)[:, 0]).astype(np.int32)
        nodes = domain.geometry.x[:, :dim]
        nodes += 0.04 * np.sin(nodes @ self.rng.uniform(1, 3, (dim, dim)) + 1)
        ports = {"left": 1, "bottom": 2, "right": 3} if dim > 1 else {"left": 1, "right": 3}
        tags = mesh.meshtags(domain, dim - 1, facets, sides)
        self.space = wgp.FineSpace(domain, tags, ports)
        self._dx_tags = mesh.meshtags(domain, dim, cells, parts)
        dx = ufl.dx(domain, subdomain_data=self._dx_tags)
        return dx, ufl.ds(domain, subdomain_data=tags)

    def _unknowns(self, family, degree):
        domain, cell = self.mesh, self.mesh.basix_cell()
        if family == "Lagrange":
            V = fem.functionspace(domain, (family, degree))
            self.functions = [fem.Function(V)]
            return self.functions[0], ufl.TestFunction(V), None, None
        parts = [basix.ufl.element("RT", cell, degree), basix.ufl.element("DG", cell, degree - 1)]
        if family == "mixed":
            V = fem.functionspace(domain, basix.ufl.mixed_element(parts))
            self.functions = [fem.Function(V)]
            (flux, u), (tau, v) = ufl.split(self.functions[0]), ufl.TestFunctions(V)
        else:
            spaces = [fem.functionspace(domain, part) for part in parts]
            flux, u = self.functions = [fem.Function(V) for V in spaces]
            tau, v = ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces))
        return u, v, flux / 8, tau

    def _rule(self):
        cell = self.mesh.basix_cell()
        points = basix.make_quadrature(cell, 2)[0][:3] * 0.9
        custom = {"quadrature_points": points, "quadrature_weights": self.rng.random(len(points))}
        simplex = cell.name in ("triangle", "tetrahedron")
        rules = [
            {"quadrature_rule": "vertex", "quadrature_degree": 1},
            {"quadrature_rule": "custom", **custom},
            {"quadrature_rule": "Gauss-Jacobi" if simplex else "GLL", "quadrature_degree": 4},
        ]
        return self._pick(rules)

    def _fill(self, function):
        own = np.random.default_rng([self.rng.integers(2**32), self.mesh.comm.rank])
        function.x.array[:] = own.uniform(-1, 1, len(function.x.array))
        function.x.scatter_forward()

    def _random(self, V):
        self._fill(function := fem.Function(V))
        return function

    def _pick(self, items):
        return items[self.rng.integers(len(items))]

    def _affine(self):
        """A coefficient whose inputs factor out."""
        a, b, c, d = (self._pick(group) for group in [self._inputs, self._data] * 2)
        return 30 + a * b + ufl.conditional(d < 0.31, ufl.exp(c), b) / (1 + c)

    def _expression(self, depth):
        if depth == 0:
            return self._pick(self._pick([self._states, self._states, self._data, self._inputs]))
        return next(self._deck)(self._expression(depth - 1), self._expression(depth - 1))
