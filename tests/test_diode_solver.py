"""The drift-diffusion solvers that make the diodes' data."""

from __future__ import annotations

import sys
from importlib.util import find_spec
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem

from benchmarks.problems.diode import CHARON, Diode, Diode1D, Diode2D, TopContactDiode
from demos import drift_diffusion
from demos.drift_diffusion import THERMAL_VOLTAGE

pytestmark = pytest.mark.skipif(find_spec("devsim") is None, reason="needs the tcad extra")

COMM = MPI.COMM_WORLD
CHARON_POTENTIAL = Path(__file__).parents[2] / "shared" / "data" / "charon" / "potential.csv"

# A/cm into the anode, by DEVSIM 2.12 in extended precision with the densities as unknowns.
DEVSIM = {
    -1.0: -1.2600e-7,
    -0.2: -3.568e-8,
    0.2: 7.845e-7,
    0.4: 5.579e-5,
    0.6: 6.126e-3,
    0.8: 9.1781e-2,
    1.0: 0.28004,
}


@pytest.fixture(scope="module")
def line() -> Diode:
    return Diode1D(COMM)


@pytest.fixture(scope="module")
def plane() -> Diode:
    return Diode2D(COMM)


@pytest.fixture(scope="module")
def planar() -> Diode:
    return TopContactDiode(COMM, refinement=2)


def solve(diode: Diode, bias: float) -> tuple[fem.Function, dict[str, float]]:
    return diode.solve(parameters={}, boundary={"anode": bias, "cathode": 0.0})


def current(diode: Diode, bias: float) -> float:
    """Current into the anode, checked against the cathode's."""
    flux = solve(diode, bias)[1]
    assert abs(flux["anode"] + flux["cathode"]) <= 1e-11 * abs(flux["anode"])
    return -flux["anode"]


def grid(u: fem.Function) -> np.ndarray:
    """All cell values, indexed by x and then y."""
    owned = u.function_space.dofmap.index_map.size_local
    mine = np.column_stack([u.function_space.tabulate_dof_coordinates().round(9), u.x.array])
    x, y, _, values = np.vstack(COMM.allgather(mine[:owned])).T
    return values[np.lexsort((y, x))].reshape(len(np.unique(x)), -1)


@pytest.mark.parametrize("bias", DEVSIM)
def test_currents_match_the_density_formulation(line: Diode, bias: float) -> None:
    assert current(line, bias) == pytest.approx(DEVSIM[bias], rel=1e-4, abs=0)


@pytest.mark.parametrize("bias", [0.6, 0.7, 0.8, 0.9, 1.0])
def test_currents_match_charon(line: Diode, bias: float) -> None:
    assert current(line, bias) == pytest.approx(CHARON[bias], rel=0.02)


@pytest.mark.skipif(not CHARON_POTENTIAL.exists(), reason="Charon's output is not in ../shared")
def test_potential_matches_charon(line: Diode) -> None:
    table = np.loadtxt(CHARON_POTENTIAL, delimiter=",", skiprows=1)
    for bias, expected in zip(np.linspace(0, 1, 11), THERMAL_VOLTAGE * table.T[1:], strict=True):
        np.testing.assert_allclose(grid(solve(line, bias)[0])[:, 0], expected, atol=1e-3)


@pytest.mark.parametrize("bias", [-0.6, 0.1, 0.9])
@pytest.mark.slow
def test_the_1d_solve_is_the_2d_solve(line: Diode, plane: Diode, bias: float) -> None:
    assert current(line, bias) == pytest.approx(current(plane, bias), rel=1e-11, abs=0)
    u1, u2 = grid(solve(line, bias)[0]), grid(solve(plane, bias)[0])
    assert (u1.shape, u2.shape) == ((101, 1), (101, 11))
    assert np.abs(u2 - u1).max() < 1e-12


@pytest.mark.parametrize("bias", [-2.0, -0.5, 0.01, 0.5, 2.0])
def test_current_is_smooth(line: Diode, bias: float) -> None:
    currents = np.array([current(line, bias + 1e-5 * k) for k in (0, 1, 2, 3, 4)])
    assert abs(np.diff(currents, 4)[0]) < 1e-10 * abs(currents[0])


def test_current_vanishes_linearly_at_equilibrium(line: Diode) -> None:
    assert current(line, 0.0) == 0
    assert current(line, 1e-9) == pytest.approx(-current(line, -1e-9), rel=1e-6, abs=0)


def test_order_of_the_biases_does_not_matter(line: Diode) -> None:
    fresh = Diode1D(COMM)
    for bias in np.random.default_rng(0).uniform(-2, 2, 12):
        assert current(fresh, bias) == pytest.approx(current(line, bias), rel=1e-11, abs=0)


def test_a_new_bias_costs_one_solve_and_a_repeat_none() -> None:
    i = np.arange(21)
    device = drift_diffusion.Device([i / 20], 1e16 * np.sign(i - 10), i == 0, i == 20)
    device.solve(1.0)
    before = device.solves
    device.solve(0.8)
    device.solve(0.8)
    assert device.solves == before + 1


def test_only_the_voltage_across_the_device_counts(line: Diode) -> None:
    u, flux = solve(line, 0.5)
    raised, same = line.solve(boundary={"anode": 0.75, "cathode": 0.25})
    assert same == flux
    np.testing.assert_allclose(raised.x.array, u.x.array + 0.25)


@pytest.mark.parametrize("bias", [-2.0, 0.3, 2.0])
@pytest.mark.slow
def test_top_contact(planar: Diode, bias: float) -> None:
    assert current(planar, bias) * bias > 0
    u = grid(solve(planar, bias)[0])
    neutral = THERMAL_VOLTAGE * np.log(1e16 / 1.25e10)
    assert u.shape == (41, 21)
    np.testing.assert_allclose(u[:11, -1], bias - neutral)
    np.testing.assert_allclose(u[:, 0], neutral)
    assert np.ptp(u[:, -1]) > 0.1


@pytest.mark.slow
def test_ports_cover_the_contacts_boxes(line: Diode, plane: Diode, planar: Diode) -> None:
    for diode, sizes in [(line, (1, 1)), (plane, (0.5, 0.5)), (planar, (0.525, 2))]:
        forms = [fem.form(1 * diode.space.ds(port)) for port in ("anode", "cathode")]
        found = [COMM.allreduce(fem.assemble_scalar(form)) for form in forms]
        assert found == pytest.approx(sizes)


def test_errors_reach_every_rank(line: Diode, monkeypatch: pytest.MonkeyPatch) -> None:
    with pytest.raises(ValueError, match="finite"):
        solve(line, np.nan)
    with pytest.raises(ValueError, match="refinement"):
        TopContactDiode(COMM, refinement=0)
    monkeypatch.setitem(sys.modules, "devsim", None)
    with pytest.raises(ImportError, match="tcad"):
        Diode1D(COMM)


@pytest.mark.slow
def test_failed_steps_are_halved_in_silence(
    line: Diode, monkeypatch: pytest.MonkeyPatch, capfd: pytest.CaptureFixture[str]
) -> None:
    expected = current(line, 30.0)
    monkeypatch.setattr(drift_diffusion, "_LONGEST_STEP", 100.0)
    assert current(Diode1D(COMM), 30.0) == pytest.approx(expected, rel=1e-10)
    assert capfd.readouterr() == ("", "")
