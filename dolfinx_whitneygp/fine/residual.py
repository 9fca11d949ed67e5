"""Conservative port totals from the residual form of a Lagrange solver."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import NamedTuple

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
import ufl
from ufl.core.expr import Expr

from dolfinx_whitneygp.errors import MAX_STEPS, ImbalanceWarning, warn
from dolfinx_whitneygp.fine.diffusivity import Diffusivity
from dolfinx_whitneygp.fine.matrices import assemble_owned
from dolfinx_whitneygp.fine.physics.discrete.integrals import (
    CLEARLY_LESS,
    EXACT,
    by_markers,
    has_two_readings,
    with_explicit_rules,
)
from dolfinx_whitneygp.fine.physics.translation.step_factor import StepNumbers, UndeclaredStep
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.parallel import total

# A port is imposed weakly if the residual on it is below this fraction of its boundary terms.
_WEAK = 1e-6
_LEAK = 1e-3  # flux through walls that passes, relative to the ports'

Totals = frozenset[tuple[str, float]]
#: By mesh, the totals that were read off schemes in time. Only a run knows their step.
_FROM_SCHEMES: weakref.WeakKeyDictionary[
    dolfinx.mesh.Mesh, dict[Totals, tuple[UndeclaredStep, StepNumbers]]
] = weakref.WeakKeyDictionary()


def port_fluxes(space: FineSpace, residual: ufl.Form) -> dict[str, float]:
    """Compute each port's outward total from the residual ``F(u; v)`` of a solve. Collective.

    Integrating ``-k grad u . n`` over a port neither balances nor converges fast. These totals sum
    to the source as closely as the solver has converged. A port's total is the form's boundary
    terms on it, tested with 1 (Robin, Neumann, outflow, Nitsche), less the residual at its degrees
    of freedom if it is imposed strongly. Where two strong ports meet, each takes its own pointwise
    flux from the shared degrees of freedom, and an equal part of what is left.

    Args:
        space: The fine space with the ports.
        residual: The UFL form that the solver drives to zero, without boundary conditions, in a
            scalar Lagrange space of any degree; for a linear problem, ``ufl.action(a, u) - L``.
            Either sign will do: diffusion is taken to run downhill. Advection must be integrated
            by parts to count in the totals, and a time term divided by its step. The form is
            compiled on the first call, so keep it and pass it again.

    Returns:
        A dict of each port's outward total, which is the same on every rank.

    Raises:
        TypeError: If the residual is not a UFL form.
        ValueError: If it is not linear in one test function of a scalar, continuous Lagrange space
            on the space's mesh, or if the space has no ports.

    Warns:
        ImbalanceWarning: If flux crosses walls that are in no port.
        UserWarning: If the form's sign cannot be told. It is then taken as written.
    """
    _check(space, residual)
    # UFL's slot for other libraries' data about a form
    compiled = residual._cache.setdefault(__name__, weakref.WeakKeyDictionary())
    if space not in compiled:
        scheme = UndeclaredStep(residual)
        compiled[space] = _Readings(space, residual), Diffusivity(residual), scheme
    readings, diffusivity, scheme = compiled[space]
    totals, leak = readings.totals(space, residual)
    sign, round_off = diffusivity.measure()
    if leak > round_off:
        warn(
            "Flux crosses walls that are in no port, by a boundary term, a Dirichlet condition or "
            "a periodic constraint there. The totals leave it out. Put those facets in a port.",
            ImbalanceWarning,
        )
    if not sign and abs(totals).sum() > round_off:
        warn(
            "The residual's sign cannot be told from its diffusion. The totals are outward if it "
            "is written as -dot(flux, grad(v)) * dx - f * v * dx, and inward for its negative."
        )
    fluxes = dict(zip(space.ports, ((sign or 1) * totals).tolist()))
    if totals.any() and (numbers := scheme.numbers()):
        known = _FROM_SCHEMES.setdefault(space.mesh, {})
        known[frozenset(fluxes.items())] = scheme, numbers
        if len(known) > MAX_STEPS:
            del known[next(iter(known))]
    return fluxes


def check_step(space: FineSpace, fluxes: Mapping[str, float], step: float) -> None:
    """Warn if these very totals came from `port_fluxes` of a form times the step."""
    found = _FROM_SCHEMES.get(space.mesh, {}).pop(frozenset(fluxes.items()), None)
    if found is not None:
        scheme, numbers = found
        effect = "the totals of port_fluxes are fluxes times the step, and must be divided by it"
        scheme.check(numbers, step, effect)


def _check(space: FineSpace, residual: ufl.Form) -> None:
    hint = "For a linear problem, pass ufl.action(a, u) - L."
    if not isinstance(residual, ufl.Form):
        raise TypeError(f"The residual must be a UFL form, not {type(residual).__name__}. {hint}")
    if not space.ports:
        raise ValueError("port_fluxes needs ports. Give the FineSpace some.")
    if (rank := len(residual.arguments())) != 1:
        raise ValueError(
            f"The residual must have rank 1, with a test function only, not rank {rank}. {hint}"
        )
    test_space = residual.arguments()[0].ufl_function_space()
    if {test_space.ufl_domain(), *residual.ufl_domains()} != {space.mesh.ufl_domain()}:
        raise ValueError("The residual is on another mesh. Build it on space.mesh.")
    element = test_space.ufl_element()
    if element.reference_value_shape != () or element.sobolev_space != ufl.H1:
        raise ValueError(
            f"The residual must be tested in a scalar, continuous Lagrange space, not {element}."
        )


class _Readings:
    """A residual's pieces, with the quadrature rules that its solver has. Calls are collective.

    The form does not say whether a `LinearProblem` solves it, or for which Function. So once a
    solve leaves more than round-off, the other readings are tried.
    """

    def __init__(self, space: FineSpace, residual: ufl.Form) -> None:
        self._forms = _PortForms(space, residual, [])
        self._settled = False

    def totals(self, space: FineSpace, residual: ufl.Form) -> tuple[np.ndarray, float]:
        """The outward total of each port, and the flux through the walls."""
        best = self._forms.totals()
        if not self._settled and best.misfit > EXACT * np.abs(best.totals).sum():
            self._settled = True
            test_space = residual.arguments()[0].ufl_function_space()
            for u in residual.coefficients():
                if u.ufl_function_space() == test_space and has_two_readings(residual, [u]):
                    forms = _PortForms(space, residual, [u])
                    if (found := forms.totals()).misfit < CLEARLY_LESS * best.misfit:
                        self._forms = forms
                        best = found
        return best.totals, best.leak


class _Totals(NamedTuple):
    """The ports' outward totals; the flux through walls; and the residual's size inside."""

    totals: np.ndarray
    leak: float
    misfit: float


class _PortForms:
    """The compiled pieces of a residual. Calls are collective.

    They have the quadrature rules of a solver that takes it as linear in ``linear_in``.
    """

    def __init__(
        self, space: FineSpace, residual: ufl.Form, linear_in: list[dolfinx.fem.Function]
    ) -> None:
        self._comm = space.mesh.comm
        topology = space.mesh.topology
        test = residual.arguments()[0]
        test_space = test.ufl_function_space()
        size = test_space.dofmap.index_map.size_local

        # The coefficients of the function 1, which are not all 1 in a modal basis.
        one = dolfinx.fem.Function(test_space)
        one.interpolate(lambda x: np.ones(x.shape[1]))
        self._one = one.x.array[:size].copy()

        # Which owned degrees of freedom lie on each port that may be imposed strongly.
        self._members = np.zeros((len(space.ports), size), bool)
        for row, (name, port) in zip(self._members, space.ports.items()):
            if port.kind == "value" and not port.resistance:
                facets = space.facets[name]
                dofs = dolfinx.fem.locate_dofs_topological(test_space, topology.dim - 1, facets)
                row[dofs[dofs < size]] = True
        self._shared = self._members.sum(0) > 1
        meeting = total(self._comm, self._members[:, self._shared].sum(1))

        # Those on the insulated facets, and those inside, where the solver zeroes the residual.
        closed = np.setdiff1d(
            dolfinx.mesh.exterior_facet_indices(topology), np.concatenate([*space.facets.values()])
        ).astype(np.int32)
        dofs = dolfinx.fem.locate_dofs_topological(test_space, topology.dim - 1, closed)
        on_wall = np.isin(np.arange(size), dofs)
        free = ~self._members.any(0)
        self._walls = free & on_wall
        self._inside = free & ~on_wall

        explicit = with_explicit_rules(residual, linear_in)
        walls = [i for form in explicit for i in form.integrals_by_type("exterior_facet")]
        cells = residual.integrals_by_type("cell")
        # Data held at quadrature points have no values on a facet.
        if any(c.ufl_element().is_quadrature for c in residual.coefficients()):
            cells = ()
        self._residual = dolfinx.fem.form(explicit if linear_in else by_markers(residual))
        self._boundary = [_on_facets(space, space.facets[name], walls) for name in space.ports]
        self._wall_terms = _on_facets(space, closed, walls)
        normal_flux = partial(_normal_flux, test=test)
        self._pointwise = [
            _on_facets(space, space.facets[name], cells if meets else (), normal_flux)
            for name, meets in zip(space.ports, meeting)
        ]

    def _assemble(self, forms: list[dolfinx.fem.Form | None]) -> np.ndarray:
        """``(forms, owned dofs)``, with zeros for None. Each row sums to its form's value at 1."""
        rows = [np.zeros_like(self._one) if f is None else assemble_owned(f) for f in forms]
        return np.array(rows) * self._one

    def totals(self) -> _Totals:
        """At the present values of the form's Functions."""
        boundary = self._assemble(self._boundary)
        reaction = -self._assemble(self._residual).sum(0)
        alone = self._members & ~self._shared
        count, reactions, terms = total(
            self._comm, [alone.sum(1), alone @ abs(reaction), abs(boundary).sum(1)]
        )
        weak = (count > 0) & (reactions < _WEAK * terms)

        # A weak port yields a shared degree of freedom to any strong one.
        members = self._members[:, self._shared]
        takers = members & ~weak[:, None]
        takers = np.where(takers.any(0), takers, members)
        guess = takers * (self._assemble(self._pointwise) - boundary)[:, self._shared]
        guess[weak] = 0.0
        shares = guess + takers * (reaction[self._shared] - guess.sum(0)) / takers.sum(0)
        totals = total(self._comm, boundary.sum(1) + alone @ reaction + shares.sum(1))
        misfit = float(total(self._comm, abs(reaction) @ self._inside))
        return _Totals(totals, self._leak(reaction, reactions.sum() + terms.sum()), misfit)

    def _leak(self, reaction: np.ndarray, flow: float) -> float:
        """The flux through walls, in and out, beyond the solver's error and `_LEAK` of ``flow``."""
        through = self._assemble([self._wall_terms])[0] + self._walls * reaction
        parts = abs(through), self._walls, abs(reaction) * self._inside, self._inside
        leak, walls, error, inside = total(self._comm, [part.sum() for part in parts])
        return leak - 10 * walls * error / max(inside, 1) - _LEAK * flow


def _normal_flux(integrand: Expr, test: Expr) -> Expr:
    """``F . n v``, for a cell integrand ``-F . grad v + s v``."""
    domain = test.ufl_function_space().ufl_domain()
    x = ufl.SpatialCoordinate(domain)
    normal = ufl.FacetNormal(domain)
    integrand = ufl.algorithms.expand_derivatives(integrand)
    # Tested with x_i it is -F_i + s x_i, and tested with 1 it is s.
    source = ufl.replace(integrand, {test: dolfinx.fem.Constant(domain, 1.0)})
    flux = [source * x[i] - ufl.replace(integrand, {test: x[i]}) for i in range(len(x))]
    return ufl.dot(ufl.as_vector(flux), normal) * test


def _on_facets(
    space: FineSpace,
    facets: np.ndarray,
    integrals: Iterable[ufl.Integral],
    term: Callable[[Expr], Expr] = lambda integrand: integrand,
) -> dolfinx.fem.Form | None:
    """Compile ``term(integrand)`` of each integral, over those facets within its subdomain.

    The result is None if no integral reaches them. Collective.
    """
    pairs = dolfinx.fem.compute_integration_domains(
        dolfinx.fem.IntegralType.exterior_facet, space.mesh.topology, facets
    ).reshape(-1, 2)
    parts = [(integral, pairs[_within(integral, pairs)].ravel()) for integral in integrals]
    parts = [part for part in parts if space.mesh.comm.allreduce(len(part[1]))]
    if not parts:
        return None
    ds = ufl.ds(space.mesh, subdomain_data=[(i, part[1]) for i, part in enumerate(parts)])
    form = 0
    for i, (integral, _) in enumerate(parts):
        metadata = integral.metadata()
        if integral.integral_type() == "cell":  # a rule's points need not suit a facet
            metadata = {k: v for k, v in metadata.items() if k == "quadrature_degree"}
        form += term(integral.integrand()) * ds(i, metadata=metadata)
    return dolfinx.fem.form(form)


def _within(integral: ufl.Integral, pairs: np.ndarray) -> np.ndarray:
    """Which ``(cell, local facet)`` pairs lie in the subdomain of a cell or boundary integral."""
    ids = integral.subdomain_id()
    if ids == "everywhere":
        return np.ones(len(pairs), bool)
    ids = list(ids) if isinstance(ids, tuple) else [ids]
    kind = dolfinx.fem.IntegralType[integral.integral_type()]
    domains = dolfinx.fem.forms.get_integration_domains(kind, integral.subdomain_data(), ids)
    entities = np.concatenate([pairs[:0, 0], *(e.ravel() for i, e in domains if i in ids)])
    if integral.integral_type() == "cell":
        return np.isin(pairs[:, 0], entities)
    key = np.array([6, 1], np.int64)  # no cell has more than six facets
    return np.isin(pairs @ key, entities.reshape(-1, 2) @ key)
