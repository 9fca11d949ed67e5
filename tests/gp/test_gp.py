"""The Schur solve, the posterior and the theorem against independent computations."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import scipy.linalg
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk

import dolfinx_whitneygp as wgp
from dolfinx_whitneygp.circuit.terms.laws import EdgeInputs, incidence
from dolfinx_whitneygp.gp import schur
from dolfinx_whitneygp.gp.kernels import EdgeKernel, Kernel
from dolfinx_whitneygp.gp.points import Points
from dolfinx_whitneygp.gp.posterior import error_bounds
from dolfinx_whitneygp.gp.schur import SchurSolver
from dolfinx_whitneygp.training.partitions.law.inner import Inner
from dolfinx_whitneygp.training.processes.regress import likelihood, regress


@pytest.fixture
def solver():
    with SchurSolver() as solver:
        yield solver


def stationary_kernel(family, lengths, noise):
    theta = np.log([1.0, 1.0, *lengths, 1.0, noise])
    return Kernel("linear", family, [0, 1], 0, 2, 1, theta)


def with_constant(x):
    return Points(x, np.ones((len(x), 1)))


@pytest.mark.parametrize(
    "family, theirs",
    [
        ("rbf", sk.RBF([0.7, 1.3])),
        ("matern32", sk.Matern([0.7, 1.3], nu=1.5)),
        ("matern52", sk.Matern([0.7, 1.3], nu=2.5)),
        ("matern92", sk.Matern([0.7, 1.3], nu=4.5)),
    ],
)
def test_posterior_matches_scikit_learn(solver, family, theirs):
    rng = np.random.default_rng(0)
    x, new = rng.uniform(-1, 1, (25, 2)), rng.uniform(-1.5, 1.5, (9, 2))
    y = np.sin(2 * x[:, 0]) + x[:, 1] + 3
    ours = regress(
        solver, stationary_kernel(family, [0.7, 1.3], 1e-3), with_constant(x), y[:, None]
    )
    # A very wide prior on a constant stands for our flat one.
    peer = GaussianProcessRegressor(theirs + sk.ConstantKernel(1e6), alpha=1e-3, optimizer=None)
    mean, std = peer.fit(x, y).predict(new, return_std=True)
    assert np.allclose(ours.mean(with_constant(new))[:, 0], mean, atol=1e-6)
    assert np.allclose(np.sqrt(ours.variance(with_constant(new))), std, atol=1e-5)


def test_shared_edge_kernel_is_ard_matern():
    x, lengths = np.random.default_rng(0).normal(size=(2, 4, 3)), [0.5, 1.0, 2.0]
    kernel = EdgeKernel("shared", 4, 2, 3, np.log([*lengths, 1e-6]))
    assert np.allclose(kernel(x[0], x[1]), sk.Matern(lengths, nu=1.5)(x[0], x[1]))


def edge_problem(structure, inputs, samples=6):
    rng = np.random.default_rng(1)
    edges = EdgeInputs(inputs, 3, 5, 1.0, [0], structure == "shared")
    points = Points(rng.normal(size=(samples, 1)), rng.normal(size=(samples, 2)))
    embedding = rng.normal(size=(samples, 9, 2))
    targets = rng.normal(size=(samples, 9)) @ incidence(3, 5).T
    inner = Inner(edges, points, rng.normal(size=(samples, 5)), targets, np.ones(5), embedding)
    kernel = inner.blank(structure)
    kernel.theta = rng.normal(0, 0.3, len(kernel.theta))
    kernel.theta[-1] = np.log(1e-3)
    return edges, inner, kernel, targets


@pytest.mark.parametrize("inputs", ["endpoint", "gradient", "boundary"])
@pytest.mark.parametrize("structure", ["independent", "shared", "linear"])
def test_schur_solve_matches_the_dense_kkt_system(solver, structure, inputs):
    edges, inner, kernel, targets = edge_problem(structure, inputs)
    law = inner.solve(solver, kernel)
    x = law.training
    blocks = kernel(x[:, None], x[None])
    blocks = blocks if structure == "shared" else blocks[..., None] * np.eye(9)
    K = blocks.swapaxes(1, 2).reshape(54, 54)
    noisy, A = K + law.posterior.noise * np.eye(54), np.kron(np.eye(6), incidence(3, 5)[:-1])
    system = np.block([[np.linalg.inv(noisy), A.T], [A, np.zeros((24, 24))]])
    recovered = np.linalg.solve(system, np.append(np.zeros(54), targets[:, :-1]))[:54]

    mean = (K @ np.linalg.solve(noisy, recovered)).reshape(6, 9) @ incidence(3, 5).T
    assert np.allclose([law.mean(each) for each in x], mean, atol=1e-9)
    covariance = (K - K @ A.T @ np.linalg.solve(A @ noisy @ A.T, A @ K))[:9, :9]
    ours = law.on_edges(x[0])[0]
    assert np.allclose(ours, covariance, atol=1e-9)


def test_kronecker_solve_matches_the_dense_saddle_point(solver):
    rng = np.random.default_rng(0)
    K = sk.RBF(0.5)(rng.normal(size=(12, 2)))
    trends, y = rng.normal(size=(12, 3)), rng.normal(size=(12, 4))
    posterior = solver.condition(K, 1e-4, trends, y)
    system = np.block([[K + 1e-4 * np.eye(12), trends], [trends.T, np.zeros((3, 3))]])
    expected = np.linalg.solve(system, np.vstack([y, np.zeros((3, 4))]))
    assert np.allclose(np.vstack([posterior.alpha, posterior.beta]), expected)


def test_large_systems_go_to_krylov_and_keep_a_safe_variance(solver, monkeypatch):
    rng = np.random.default_rng(0)
    x, new = (with_constant(rng.uniform(-1, 1, (n, 2))) for n in (300, 20))
    y, kernel = np.sin(3 * x.coordinates), stationary_kernel("matern52", [1, 1], 1e-6)
    direct = regress(solver, kernel, x, y)
    assert solver._ksp.getType() == "preonly"
    monkeypatch.setattr(schur, "DIRECT_ROWS", 100)
    monkeypatch.setattr(schur, "_RANK", 80)
    krylov = regress(solver, kernel, x, y)
    assert solver._ksp.getType() == "cg"
    assert np.allclose(krylov.mean(new), direct.mean(new), atol=1e-7)
    assert np.all(krylov.variance(new) >= direct.variance(new) * (1 - 1e-6))
    assert np.allclose(
        regress(solver, kernel, with_constant(x[0][:50]), y[:50]).mean(x)[:50], y[:50], atol=5e-4
    )


def test_petsc_options_reach_the_solve():
    K, y = sk.RBF(0.3)(np.linspace(0, 1, 20)[:, None]), np.sin(np.arange(20.0))[:, None]
    options = {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 1}
    with SchurSolver(options) as solver, pytest.raises(wgp.ConvergenceError, match="petsc_options"):
        solver.condition(K, 1e-2, y[:, :0], y)
    with SchurSolver(options | {"ksp_max_it": 200, "ksp_rtol": 1e-12}) as solver:
        alpha = solver.condition(K, 1e-2, y[:, :0], y).alpha
    assert np.allclose(alpha, scipy.linalg.solve(K + 1e-2 * np.eye(20), y))
    with (
        SchurSolver({"ksp_type": "nonsense"}) as solver,
        pytest.raises(ValueError, match="refused"),
    ):
        solver.condition(K, 1e-2, y[:, :0], y)


@pytest.mark.parametrize("structure", ["linear", "nonlinear", "additive", "shared", "independent"])
def test_likelihood_gradient_matches_finite_differences(structure):
    rng = np.random.default_rng(2)
    if structure in ("shared", "independent"):
        _, inner, kernel, _ = edge_problem(structure, "endpoint")
        problem = inner.likelihood(kernel)
    else:
        kernel = Kernel(structure, "matern52", [0, 0, 1, 2], 2, 3, 2, np.zeros(0))
        points = Points(rng.normal(size=(15, 4)), rng.normal(size=(15, 2)))
        problem = likelihood(kernel, points, rng.normal(size=(15, 3)))
    theta = np.append(rng.normal(0, 0.3, len(kernel.theta) - 1), -4)
    steps = 1e-5 * np.eye(len(theta))
    differences = [(problem(theta + h)[0] - problem(theta - h)[0]) / 2e-5 for h in steps]
    assert np.allclose(problem(theta)[1], differences, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_theorem_against_monte_carlo(solver, seed):
    rng, k, noise = np.random.default_rng(seed), sk.RBF(0.4), 0.05**2
    X, Z, v = rng.uniform(-1, 1, (10, 1)), rng.uniform(-1.2, 1.2, (4, 1)), rng.normal(size=(1, 4))
    draws = np.sqrt(noise) * rng.normal(size=(10, 4000))
    posterior = solver.condition(k(X), noise, X[:, :0], np.eye(10))
    weights = posterior.weights(k(Z, X), Z[:, :0])
    covariance = posterior.covariance(k(Z), k(Z, X), Z[:, :0])

    def errors_and_bounds(centres, c):
        """For f = sum c_i k(., centre_i), whose squared norm is c K c."""
        estimates = posterior.mean(k(Z, X), Z[:, :0]) @ ((k(X, centres) @ c)[:, None] + draws)
        mse = np.mean((v @ (estimates - (k(Z, centres) @ c)[:, None])) ** 2)
        full, diagonal = error_bounds(
            c @ k(centres) @ c, v, covariance, noise * weights @ weights.T
        )
        return mse, full[0], diagonal[0]

    mse, full, diagonal = errors_and_bounds(rng.uniform(-1, 1, (6, 1)), rng.normal(size=6))
    assert mse <= full <= diagonal
    # The worst function of all, the error's own representer, shows that the bound is not slack.
    worst = 1e4 * np.append(v[0], -v @ weights)
    mse, full, _ = errors_and_bounds(np.vstack([Z, X]), worst)
    assert mse <= full
    assert mse / full == pytest.approx(
        1 - noise * np.sum((v @ weights) ** 2) / (v @ covariance @ v.T).item(), rel=0.02
    )
