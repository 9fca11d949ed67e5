"""From a basis to all that the flux law needs, none of which is the size of the mesh."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np
import torch

from dolfinx_whitneygp.circuit.inputs.queries import Query
from dolfinx_whitneygp.circuit.terms.diffusion import Diffusion, Loads
from dolfinx_whitneygp.circuit.terms.laws import edge_ends
from dolfinx_whitneygp.coarse import whitney
from dolfinx_whitneygp.coarse.basis import Basis
from dolfinx_whitneygp.coarse.profiles import Profiles, encode
from dolfinx_whitneygp.fine.conditions import SOURCE, weights
from dolfinx_whitneygp.fine.space import FineSpace
from dolfinx_whitneygp.gp.kernels import KINDS
from dolfinx_whitneygp.gp.points import constant_trend
from dolfinx_whitneygp.gp.posterior import Regression
from dolfinx_whitneygp.parallel import total
from dolfinx_whitneygp.program.routine import joined
from dolfinx_whitneygp.training.options import Run
from dolfinx_whitneygp.training.processes.regress import blank_kernel, regress
from dolfinx_whitneygp.training.solves.samples import Samples
from dolfinx_whitneygp.training.validation import subsample

_OPERATOR_SAMPLES = 64  # solves at which the operators are assembled, at most
_OPERATOR_FORMS = 2000  # Whitney forms assembled in all
_PROBES = 32  # solves that the conductivity is estimated from
_SMOOTH_NOISE = 1e-3  # the relative noise variance of the operators' regression
_ANCHOR_RIDGE = 1e-6  # keeps the anchors where they were, if partitions coincide


@dataclass
class Coarse:
    """The training set on the coarse graph.

    Attributes:
        query: The inputs.
        states: Candidates for the coarse states; the L2 projections of the snapshots come last.
        metric: M0 over the domain's measure, for state errors.
        diffusion: The operators, with their dependence on the inputs.
        loads: How sources and prescribed fluxes reach the partitions.
        embedding: Regresses the edges' geometric embeddings, for a law that uses them.
        profiles: The reduction of profiles.
        conductivity: The diffusion coefficient.
    """

    query: Query
    states: list[np.ndarray]
    metric: np.ndarray
    diffusion: Diffusion
    loads: Loads
    embedding: Regression | None
    profiles: Profiles
    conductivity: float


def estimate_conductivity(samples: Samples) -> float:
    """The median ratio of the ports' fluxes to those of two-point diffusion. Collective."""
    space = samples.space
    fine = space.complex.matrices
    named = list(space.ports.items())
    ports = [i for i, (_, port) in enumerate(named) if port.kind == "value"]
    ratios = []
    for row in subsample(len(samples.x), _PROBES):
        solve = samples.solves[row]
        inside = fine.left(solve.u)
        drops = []
        for i in ports:
            name, port = named[i]
            dofs = space.complex.port_dofs[i]
            value = solve.conditions.numbers[samples.inputs.names.index(name)]
            value += port.resistance * solve.totals[i] / space.complex.areas[i]
            drop = inside[dofs] - value - solve.conditions.profiles.get(name, 0)
            drops.append(fine.conductance[dofs] @ drop)
        if size := np.linalg.norm(total(space.comm, drops)):
            ratios.append(np.linalg.norm(solve.totals[ports]) / size)
    length = np.linalg.norm(space.complex.box[1] - space.complex.box[0])
    rough = np.abs(samples.flux).max() / samples.unit * length**2 / space.complex.volume
    return float(np.median(ratios) if ratios and np.median(ratios) > 0 else rough)


def embed(space: FineSpace, operators: whitney.Operators) -> np.ndarray:
    """For each open edge: the measures of its two ends, and the integral of its form."""
    count = operators.M0.shape[-1]
    edges, ports = whitney.open_edges(space, count)
    measures = torch.nn.functional.pad(operators.measures.detach(), (0, int(ports.sum()))).numpy()
    ends = np.column_stack(edge_ends(count, measures.shape[-1]))
    moments = operators.moments.detach().numpy()[..., edges, :]
    moments = moments / np.abs(moments).max((-2, -1), keepdims=True, initial=1e-300)
    return np.concatenate([measures[..., ends] / space.complex.volume, moments], -1)


def load_shares(space: FineSpace, operators: whitney.Operators) -> np.ndarray:
    """`Loads.shares`: how each prescribed flux, and last the source, divide among partitions."""
    is_open = whitney.open_edges(space, operators.M0.shape[-1])[1]
    measures = operators.measures.numpy() / space.complex.volume
    shares = np.vstack([operators.traces.numpy()[~is_open], measures])
    return shares / shares.sum(1, keepdims=True)


def best_anchored(
    amplitudes: torch.Tensor, anchored: torch.Tensor, mass: torch.Tensor, misfit: torch.Tensor
) -> torch.Tensor:
    """The states of least field error, among those that are linear in the load.

    Each solve's own projection is nearer its field, but as rough in z as the network's error. No
    law follows that, and one that sees the states learns to cancel the diffusion instead.

    Args:
        amplitudes: ``(solves, fields)``, from `Responses.amplitudes`.
        anchored: Such states to start from, ``(solves, partitions)``.
        mass: Each solve's, from `whitney.normal_equations` at those states.
        misfit: The right-hand sides of those equations.
    """
    amplitudes = amplitudes / amplitudes.square().mean(0).sqrt().clamp_min(1e-300)
    weighted = amplitudes / (amplitudes.square().mean(1, keepdim=True) + 0.1)  # errors are relative
    matrix = torch.einsum("nk,nl,nij->kilj", weighted, amplitudes, mass).flatten(2).flatten(0, 1)
    shift = whitney.ridge_solve(matrix, (weighted.T @ misfit).flatten(), _ANCHOR_RIDGE)
    return anchored + amplitudes @ shift.reshape(amplitudes.shape[1], -1)


def coarsen(run: Run, samples: Samples, basis: Basis) -> Coarse:
    """Assemble ``Lambda = eps A M1^-1 A^T`` at some solves, and find all states. Collective.

    Lambda's square root is regressed on the inputs, which keeps it positive semidefinite.
    """
    space = samples.space
    points = samples.points
    count = basis.count
    edges = whitney.open_edges(space, count)[0]
    most = int(np.clip(_OPERATOR_FORMS // len(edges), 3, _OPERATOR_SAMPLES))
    rows = subsample(len(samples.x), most if basis.parts.responses.seen else 1)
    conductivity = estimate_conductivity(samples)
    run.stage("operators", len(rows))
    mean = np.zeros((count, len(space.volumes)))
    laplacians = []
    embeddings = []
    for row in rows:
        W = basis(points.take(slice(row, row + 1)))
        operators = whitney.assemble(space, torch.from_numpy(W))
        laplacians.append(whitney.diffusion(space, operators, conductivity)[0].numpy())
        embeddings.append(embed(space, operators).ravel())
        mean += W / len(rows)
        run.bar.update()

    reference = whitney.assemble(space, torch.from_numpy(mean))
    if basis.parts.network is None:  # regressed partitions hold the snapshots exactly
        states = [basis.states(points)]
        metric = reference.M0.numpy() / space.complex.volume
    else:
        states, metric = _network_states(run, samples, basis)

    def smooth(table: np.ndarray) -> Regression:
        """Smooth on purpose: the law learns what this misses, and could not learn noise."""
        structure = "linear" if basis.parts.responses.used else "nonlinear"
        kernel = blank_kernel(samples.inputs, structure, "rbf", 1)
        kernel.theta[(kernel.table == KINDS["length"]).all(1)] = 0.5 * np.log(2 + kernel.seen)
        kernel.theta[-1] = np.log(_SMOOTH_NOISE)
        return regress(run.solver, kernel, constant_trend(points.take(rows)), table)

    values, vectors = np.linalg.eigh(laplacians)
    values[:, 0] = 0  # the constant
    roots = (vectors * np.sqrt(values.clip(0))[:, None]) @ vectors.swapaxes(1, 2)
    root = smooth(roots.reshape(len(rows), -1)) if len(rows) > 1 else None
    diffusion = Diffusion(np.mean(laplacians, axis=0), root)
    loads = Loads(load_shares(space, reference), space.complex.volume)
    embedding = smooth(np.array(embeddings)) if run.options.kernel == "shared" else None
    profiles = _profiles(samples, mean, reference, conductivity)
    queries = [profiles.query(space, s.conditions, len(diffusion.mean)) for s in samples.solves]
    return Coarse(
        _joined(queries), states, metric, diffusion, loads, embedding, profiles, conductivity
    )


def _network_states(
    run: Run, samples: Samples, basis: Basis
) -> tuple[list[np.ndarray], np.ndarray]:
    """The anchored and the projected states of a network's partitions, and their mean metric."""
    points = samples.points
    states = basis.states(points)
    offsets = samples.inputs.offset(samples.x)
    equations = []
    for row, solve in enumerate(samples.solves):
        arrays = basis(points.take(slice(row, row + 1))), solve.u - offsets[row], states[row]
        equations.append(whitney.normal_equations(samples.space, *map(torch.from_numpy, arrays)))
    mass, misfit = map(torch.stack, zip(*equations))
    anchored = torch.from_numpy(states)
    if run.options.bilevel_steps:  # they train W for these states
        amplitudes = torch.from_numpy(basis.parts.responses.amplitudes(points))
        change = best_anchored(amplitudes, anchored, mass, misfit) - anchored
        anchored = anchored + change
        misfit = misfit - (mass @ change[..., None])[..., 0]
    projected = anchored + whitney.ridge_solve(mass, misfit)
    return [anchored.numpy(), projected.numpy()], mass.mean(0).numpy()


def _joined(queries: list[Query]) -> Query:
    """The rows of several queries, with zeros for a profile that only others have."""
    none = {name: 0 * part for query in queries for name, part in query.profiles.items()}
    rows = joined([none | query.given for query in queries])
    return Query(rows.pop("x"), rows)


def scaled(diffusion: Diffusion, factor: float, varying: bool) -> Diffusion:
    """The diffusion times a factor, with or without its dependence on the inputs."""
    root = diffusion.root if varying else None
    if root is not None:
        scale = np.sqrt(factor)
        old = root.posterior
        posterior = dataclasses.replace(old, alpha=scale * old.alpha, beta=scale * old.beta)
        root = dataclasses.replace(root, posterior=posterior)
    return dataclasses.replace(diffusion, mean=factor * diffusion.mean, root=root)


def _profiles(
    samples: Samples, W: np.ndarray, operators: whitney.Operators, conductivity: float
) -> Profiles:
    """The currents that a profile causes, of the source or along a port, at the partitions W."""
    space = samples.space
    forms = whitney.one_forms(space, torch.from_numpy(W))[0].numpy()
    edges = whitney.open_edges(space, len(W))[0]
    response = whitney.diffusion(space, operators, conductivity)[1].numpy()
    effects = {SOURCE: W * weights(space, SOURCE)}
    unit_flux = {SOURCE: space.complex.volume / 2}
    for (name, port), dofs in zip(space.ports.items(), space.complex.port_dofs):
        if port.kind == "value":
            effects[name] = -response @ forms[:, dofs][edges]
            unit_flux[name] = float(np.median(np.abs(samples.flux).max(1))) / samples.unit
    rests = [encode(space, samples.shapes, solve.conditions)[1] for solve in samples.solves]
    usual = {location: max(rest.get(location, 0.0) for rest in rests) for location in effects}
    return Profiles(samples.shapes, effects, usual, unit_flux)
