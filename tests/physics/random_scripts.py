"""Random forms of other elements, with interior facets, Functions as inputs, and moved nodes."""

from itertools import cycle

from mpi4py import MPI  # noqa: F401

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from physics.random_forms import FUNCTIONS, RandomForm, shuffled_mesh

import dolfinx_whitneygp as wgp


def elements(family, cell, dim):
    """Those of the unknown's Functions."""

    def element(name, degree, **options):
        return basix.ufl.element(name, cell, degree, **options)

    def mini():
        parts = [element("P", 1, shape=(dim,)), element("Bubble", dim + 1, shape=(dim,))]
        return basix.ufl.mixed_element([basix.ufl.enriched_element(parts), element("P", 1)])

    def beside():
        return basix.ufl.mixed_element([element("RT", 1), element("DG", 0), element("P", 1)])

    return {
        "DG": lambda: [element("DG", 1)],
        "P2": lambda: [element("P", 2)],
        "H(curl)": lambda: [element("N1curl", 2)],
        "symmetric": lambda: [element("P", 1, shape=(dim, dim), symmetry=True)],
        "Regge": lambda: [element("Regge", 0)],
        "MINI": lambda: [mini()],
        "CR": lambda: [element("CR", 1)],
        "H(div)": lambda: [beside()],
        "Real": lambda: [element("P", 1), basix.ufl.real_element(cell, ())],
    }[family]()


def entries(e):
    """Those that UFL does not know to vanish."""
    found = [e[index] for index in np.ndindex(e.ufl_shape)] if e.ufl_shape else [e]
    return [each for each in found if not isinstance(each, ufl.classes.Zero)]


def slopes(function):
    """FFCx cannot differentiate a Real function."""
    return [] if function.ufl_element().is_real else entries(ufl.grad(function))


class RandomScript(RandomForm):
    """As `RandomForm`. ``moves`` makes the mesh's nodes an input."""

    def __init__(self, comm, seed, cell, bend, family, moves):
        self.rng = rng = np.random.default_rng(seed)
        self.linear = None
        self.mesh = domain = shuffled_mesh(comm, cell, bend, rng, ghosts=True)
        dim, x = domain.topology.dim, ufl.SpatialCoordinate(domain)
        dx, ds = self._measures()
        self._nodes = domain.geometry.x.copy() if moves else None
        self._deck = cycle([FUNCTIONS[i] for i in rng.permutation(len(FUNCTIONS))])
        spaces = [fem.functionspace(domain, e) for e in elements(family, cell, dim)]
        self.functions = [fem.Function(V) for V in spaces]
        self.a = fem.Constant(domain, 0.7)
        self._declare_fields(cell, dim)
        k, positive, wind = (self.fields[name] for name in ("k", "positive", "wind"))
        smooth = self._random(fem.functionspace(domain, ("Lagrange", 2)))
        data = [*x, smooth, smooth.dx(0) / 8, k, k.dx(dim - 1) / 8, wind[0], positive]
        if bend == 1 and domain.ufl_domain().is_piecewise_linear_simplex_domain():
            sizes = ufl.CellDiameter, ufl.Circumradius, ufl.CellVolume
            data += [size(domain) for size in sizes]
        states = [e / 8 for u in self.functions for e in [*entries(u), *slopes(u)[-1:]]]
        normal, dS = ufl.FacetNormal(domain), self._interior_facets()

        # FFCx fails on some conditionals' derivatives unless the integrand has a zero already.
        one = ufl.conditional(self.a > 0, 1, 0) if family == "Real" else 1

        def term(tests, more=(), restricted=False):
            def sides(items):
                return [e(side) for e in items for side in "+-"] if restricted else items

            self._states, self._data, self._inputs = sides(states), sides([*data, *more]), [self.a]
            factors = [self._pick(self._states) * e for e in sides([*more]) or [1]]
            return one * (self._expression(2) + sum(factors)) * self._pick(sides(tests))

        self.blocks = []
        for u, V in zip(self.functions, spaces):
            v = ufl.TestFunction(V)
            tests = [*entries(v), *slopes(v)[:1]]
            F = (positive * ufl.inner(u, v) + term(tests, [self.a, k, wind[dim - 1]])) * dx(
                degree=3
            )
            F += sum(entries(other)[0] for other in self.functions) * tests[0] * dx(degree=3)
            F += term(tests, [self.fields["inside"], self._inside]) * dx(1, degree=3)
            F += term(tests, [normal[0], *self._on_facets]) * ds(3, degree=3)
            F += term(tests, [normal[dim - 1], k], True) * dS(degree=2)
            F += term(tests, restricted=True) * dS(1, degree=3)
            self.blocks.append(F + term(tests, [self.fields["table"]]) * dx(2, degree=2))
        self.bcs = []
        if family in ("P2", "H(curl)"):
            self.fields["u_D"] = fem.Function(spaces[0])
            dofs = fem.locate_dofs_topological(spaces[0], dim - 1, self.space.facets["left"])
            self.bcs = [fem.dirichletbc(self.fields["u_D"], dofs)]
        self.varying = self.fields | ({"shape": domain.geometry} if moves else {})
        self.physics = wgp.Physics(
            self.blocks,
            self.functions,
            self.bcs,
            parameters={"a": self.a} | self.varying,
            outputs={"total": term([k]) * dx(degree=2) + term([k], [k], True) * dS(1, degree=2)},
        )

    def shuffle(self):
        self.a.value = self.rng.uniform(0.3, 1)
        for function in [*self.functions, *self.fields.values()]:
            self._fill(function)
        size = self.rng.uniform(-1, 1)
        self.fields["positive"].x.array[:] = np.exp(size * self._logarithm.x.array)
        if self._nodes is not None:
            dim = self.mesh.geometry.dim
            waves = self._nodes[:, :dim] @ self.rng.uniform(1, 3, (dim, dim))
            self.mesh.geometry.x[:, :dim] = 1.3 * self._nodes[:, :dim] + 0.07 * np.sin(waves + size)
        return {"parameters": {"a": float(self.a)} | self.varying}

    def _declare_fields(self, cell, dim):
        domain = self.mesh
        cells = self._dx_tags.find(1)
        part, to_cells, *_ = mesh.create_submesh(domain, dim, cells)
        self.maps = [to_cells]
        spaces = {
            "k": (domain, ("Lagrange", 3 if dim < 3 else 1)),
            "positive": (domain, ("Lagrange", 1)),
            "wind": (domain, ("N1curl", 1) if dim > 1 else ("DG", 1, (1,))),
            "table": (domain, basix.ufl.quadrature_element(cell, degree=2)),
            "inside": (part, ("Lagrange", 2)),
        }
        self._on_facets = []
        if dim > 1:
            side, to_facets, *_ = mesh.create_submesh(domain, dim - 1, self.space.facets["right"])
            self.maps.append(to_facets)
            spaces["film"] = side, ("Lagrange", 2)
        self.fields = {k: fem.Function(fem.functionspace(*given)) for k, given in spaces.items()}
        self._inside = self._random(self.fields["inside"].function_space)
        self._logarithm = self._random(self.fields["positive"].function_space)
        if dim > 1:
            film = self.fields["film"]
            self._on_facets = [film, self._random(film.function_space)]

    def _interior_facets(self):
        domain, dim = self.mesh, self.mesh.topology.dim
        facets = mesh.locate_entities(domain, dim - 1, lambda x: x[0] < 0.7)
        return ufl.dS(domain, subdomain_data=mesh.meshtags(domain, dim - 1, facets, 1))
