"""A silicon diode on a rectangular grid, solved by DEVSIM. Serial; NumPy in and out.

The scheme is the box method with Scharfetter-Gummel currents, Shockley-Read-Hall recombination
and ohmic contacts. The unknowns are the potential ``psi``, the electrons' quasi-Fermi potential
``fn``, and the holes' quasi-Fermi potential less the anode's bias, ``fp``::

    n = ni exp((psi - fn) / Vt),    p = ni exp((fp + bias - psi) / Vt).

Both ``fn`` and ``fp`` are near zero where their carriers are the majority, so the tiny differences
that carry a reverse current keep all their digits. With the densities as unknowns, that current is
lost to cancellation unless DEVSIM runs in its much slower extended precision.
"""

from __future__ import annotations

import array
import ctypes.util
import io
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

CHARGE = 1.602176634e-19  # C
THERMAL_VOLTAGE = 1.380649e-23 * 300.0 / CHARGE  # V
SILICON = {
    "q": CHARGE,
    "Vt": THERMAL_VOLTAGE,
    "eps": 11.9 * 8.8541878128e-14,  # F/cm
    "ni": 1.25e10,  # cm^-3
    "mun": 1000.0,  # cm^2/Vs
    "mup": 500.0,
    "tau": 1e-11,  # s
}
MICROMETRE = 1e-4  # cm

_TOLERANCE = 1e-8  # V, on the last Newton update; the error that remains is about its square / Vt
_LONGEST_STEP = 0.25  # V
_SHORTEST_STEP = 1e-4

_DEVICE = {"device": "whitneygp_diode"}
_REGION = {**_DEVICE, "region": "silicon"}
_UNKNOWNS = ("psi", "fn", "fp")

# A model named "a:b" is the derivative of a by b. B(x) = x / expm1(x) is Bernoulli's function.
_NODE_MODELS = {
    "n": "ni * exp((psi - fn) / Vt)",
    "p": "ni * exp((fp + bias - psi) / Vt)",
    "charge": "q * (n - p - doping)",
    "charge:psi": "q * (n + p) / Vt",
    "charge:fn": "-q * n / Vt",
    "charge:fp": "-q * p / Vt",
    "split": "(fp + bias - fn) / Vt",
    "carriers": "n + p + 2 * ni",
    "loss": "q * ni^2 * split / (B(split) * tau * carriers)",
    "loss:psi": "loss * (p - n) / (carriers * Vt)",
    "loss:fn": "n * (loss - q * p / tau) / (carriers * Vt)",
    "loss:fp": "p * (q * n / tau - loss) / (carriers * Vt)",
    "gain": "-loss",
    **{f"gain:{unknown}": f"-loss:{unknown}" for unknown in _UNKNOWNS},
}
_EDGE_MODELS = {
    "field": "eps * (psi@n0 - psi@n1) * EdgeInverseLength",
    "field:psi@n0": "eps * EdgeInverseLength",
    "field:psi@n1": "-eps * EdgeInverseLength",
    "rise": "(psi@n1 - psi@n0) / Vt",
    "slope": "dBdx(rise) / (B(rise) * Vt)",
    "dn": "(fn@n1 - fn@n0) / Vt",
    "dp": "(fp@n1 - fp@n0) / Vt",
    "gn": "q * mun * EdgeInverseLength * B(rise) * n@n1",
    "gp": "q * mup * EdgeInverseLength * B(rise) * p@n0",
    "Jn": "-gn * Vt * dn / B(dn)",
    "Jn:psi@n0": "-Jn * slope",
    "Jn:psi@n1": "Jn * (slope + 1 / Vt)",
    "Jn:fn@n0": "gn * exp(dn)",
    "Jn:fn@n1": "-gn",
    "Jp": "-gp * Vt * dp / B(dp)",
    "Jp:psi@n0": "-Jp * (slope + 1 / Vt)",
    "Jp:psi@n1": "Jp * slope",
    "Jp:fp@n0": "gp",
    "Jp:fp@n1": "-gp * exp(dp)",
}
# Each unknown's equation is div(edge model) + node model = 0.
_EQUATIONS = {"psi": ("field", "charge"), "fn": ("Jn", "gain"), "fp": ("Jp", "loss")}
_CONTACTS = {
    "anode": {"psi": "psi - neutral - bias", "fn": "fn - bias", "fp": "fp"},
    "cathode": {"psi": "psi - neutral", "fn": "fn", "fp": "fp + bias"},
}


class Solution(NamedTuple):
    """A steady state.

    Attributes:
        potential: Electrostatic potential in volts, with the shape of the grid. Read-only.
        currents: Current into the device at ``"anode"`` and ``"cathode"``: in A/cm^2 on a 1D
            grid, and in A/cm on a 2D grid.
    """

    potential: np.ndarray
    currents: dict[str, float]


@contextmanager
def keeping_precision() -> Iterator[None]:
    """Put the floating-point environment back after importing or resetting DEVSIM.

    Both cut the x87 unit's precision to that of doubles, for the whole process. That would take
    away NumPy's long doubles.
    """
    libm, environment = ctypes.CDLL(ctypes.util.find_library("m")), ctypes.create_string_buffer(512)
    libm.fegetenv(environment)
    try:
        yield
    finally:
        libm.fesetenv(environment)


def _import_devsim() -> Any:
    """DEVSIM, imported quietly."""
    try:
        with keeping_precision(), redirect_stdout(io.StringIO()):
            if "devsim" not in sys.modules:
                import devsim_openblas

                devsim_openblas.configure()
            import devsim
    except ImportError as error:
        raise ImportError(
            "The diode needs DEVSIM, from the tcad extra: pip install 'dolfinx_whitneygp[tcad]'"
        ) from error
    return devsim


class _LinearSolver:
    """SuperLU behind DEVSIM's solver callback.

    Unlike DEVSIM's UMFPACK it prints nothing on a singular matrix, and a large system keeps its
    factors as a preconditioner for as long as GMRES is cheaper than new ones.
    """

    def __init__(self) -> None:
        self._factors: Any = None

    def __call__(self, action: str, **given: Any) -> dict[str, Any]:
        reply: dict[str, Any] = {"status": True, "message": ""}
        try:
            with np.errstate(divide="raise", over="raise", invalid="raise"):
                if action == "init":
                    reply |= {"solver_object": self, "matrix_format": "csc"}
                elif action == "factor":
                    self._set_matrix(*(np.array(given[key]) for key in ("Ax", "Ai", "Ap")))
                else:
                    reply["x"] = array.array("d", self._solve(np.array(given["b"])).tobytes())
        except (FloatingPointError, RuntimeError) as error:
            reply = {"status": False, "message": str(error), "x": given.get("b")}
        return reply

    def forget(self) -> None:
        """Drop the factors. Those of a diverged iterate are useless as a preconditioner."""
        self._factors = None

    def _set_matrix(self, values: np.ndarray, rows: np.ndarray, starts: np.ndarray) -> None:
        self._matrix = sparse.csc_array((values, rows, starts), shape=(len(starts) - 1,) * 2)
        # The rows scale with the carrier densities, over many decades.
        self._scale = 1 / self._matrix.diagonal()
        self._matrix.data *= self._scale[rows]

    def _solve(self, rhs: np.ndarray) -> np.ndarray:
        matrix, rhs = self._matrix, self._scale * rhs
        if self._factors is not None and rhs.size > 10_000:
            stale = self._factors.solve
            product = linalg.LinearOperator(matrix.shape, lambda v: stale(matrix @ v), dtype=float)
            x, failed = linalg.gmres(product, stale(rhs), rtol=1e-6, restart=15, maxiter=1)
            if not failed and np.abs(matrix @ x - rhs).max() <= 1e-4 * np.abs(rhs).max():
                return x
        self._factors = linalg.splu(
            matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
        return self._factors.solve(rhs)


class Device:
    """A diode with a grounded cathode, which remembers every state that it has solved.

    DEVSIM solves all the devices that it holds as one system. Instances therefore take turns in
    it, and any number of them can live in one process.

    Args:
        axes: Increasing node coordinates in micrometres, along one or two axes.
        doping: Donors less acceptors in cm^-3, with the shape of the grid.
        anode: Mask of the boundary nodes on the p contact, with the shape of the grid.
        cathode: The same for the n contact.

    Attributes:
        solves: Number of Newton solves so far, failed ones included.
    """

    _loaded: ClassVar[Device | None] = None

    def __init__(
        self, axes: Sequence[np.ndarray], doping: np.ndarray, anode: np.ndarray, cathode: np.ndarray
    ) -> None:
        self._devsim = _import_devsim()
        self._axes = axes
        self._doping = doping
        self._contacts = {"anode": anode.ravel(), "cathode": cathode.ravel()}
        self._neutral = THERMAL_VOLTAGE * np.arcsinh(doping.ravel() / (2 * SILICON["ni"]))
        self._states: dict[float, np.ndarray] = {}
        self._currents: dict[float, dict[str, float]] = {}
        self._linear = _LinearSolver()
        self.solves = 0

    def solve(self, bias: float) -> Solution:
        """The steady state with the anode at ``bias`` volts, continued from the nearest known.

        Raises:
            ValueError: If the bias is not finite.
            RuntimeError: If the continuation stalls.
        """
        bias = float(bias)
        if not np.isfinite(bias):
            raise ValueError(f"The bias must be finite, not {bias}.")
        if bias not in self._states:
            with redirect_stdout(io.StringIO()):
                self._load()
                self._continue_to(bias)
        return Solution(self._states[bias][0].reshape(self._doping.shape), {**self._currents[bias]})

    def _continue_to(self, target: float) -> None:
        """Step to the target, halving the step after a failure and doubling it after a success."""
        if not self._states:
            zero = np.zeros_like(self._neutral)
            if not self._newton(0.0, np.array([self._neutral, zero, zero]), iterations=60):
                raise RuntimeError("DEVSIM did not find the equilibrium.")
        step = _LONGEST_STEP
        while target not in self._states:
            start = min(self._states, key=lambda known: abs(known - target))
            gap = target - start
            bias = target if abs(gap) <= step else start + float(np.copysign(step, gap))
            if self._newton(bias, self._guess(bias)):
                step = min(2 * step, _LONGEST_STEP)
                continue
            self._linear.forget()
            if (step := abs(bias - start) / 2) < _SHORTEST_STEP:
                raise RuntimeError(f"DEVSIM stalled at {start:g} V on the way to {target:g} V.")

    def _guess(self, bias: float) -> np.ndarray:
        """The polynomial through the nearest states, leaving out those that crowd each other."""
        nearest = sorted(self._states, key=lambda known: abs(known - bias))
        if len(nearest) == 1:
            # From equilibrium, the p side's potential follows the anode.
            side = (1 - np.sign(self._doping.ravel())) / 2
            return self._states[0.0] + bias * np.array([side, side, side - 1])
        knots: list[float] = []
        for known in nearest:
            if len(knots) < 4 and all(abs(known - k) > abs(known - bias) / 5 for k in knots):
                knots.append(known)
        if abs(nearest[0] - bias) > 0.15:  # too far to trust more than a straight line
            knots = knots[:2]
        weights = [np.prod([(bias - j) / (k - j) for j in knots if j != k]) for k in knots]
        guess = np.tensordot(weights, [self._states[k] for k in knots], 1)
        # The quasi-Fermi potentials lie between those of the contacts.
        guess[1] = guess[1].clip(*sorted((0.0, bias)))
        guess[2] = guess[2].clip(*sorted((0.0, -bias)))
        return guess

    def _newton(self, bias: float, guess: np.ndarray, iterations: int = 20) -> bool:
        """Solve from a guess of shape ``(3, nodes)``. Keep the state, and say so, on success."""
        ds = self._devsim
        self.solves += 1
        ds.set_parameter(**_DEVICE, name="bias", value=bias)
        for name, values in zip(_UNKNOWNS, guess):
            ds.set_node_values(**_REGION, name=name, values=values.tolist())
        try:
            report = ds.solve(
                type="dc",
                absolute_error=_TOLERANCE,
                relative_error=np.inf,
                maximum_iterations=iterations,
                info=True,
            )
        except ds.error:  # an overflow, or a singular matrix
            return False
        if not report["converged"]:
            return False
        state = np.array([ds.get_node_model_values(**_REGION, name=name) for name in _UNKNOWNS])
        state.flags.writeable = False
        self._states[bias] = state
        self._currents[bias] = {
            contact: sum(
                ds.get_contact_current(**_DEVICE, contact=contact, equation=f"{name}_balance")
                for name in ("fn", "fp")
            )
            for contact in _CONTACTS
        }
        return True

    def _load(self) -> None:
        """Put this device into DEVSIM, in the place of the last one."""
        if Device._loaded is self:
            return
        ds = self._devsim
        Device._loaded = None
        if _DEVICE["device"] in ds.get_device_list():
            ds.delete_device(**_DEVICE)
        ds.set_parameter(name="direct_solver", value="custom")
        ds.set_parameter(name="solver_callback", value=self._linear)
        self._create_grid()
        self._create_equations()
        Device._loaded = self

    def _create_grid(self) -> None:
        """Give DEVSIM intervals, or right triangles, whose Voronoi boxes are rectangles."""
        ds, mesh = self._devsim, _DEVICE["device"]
        node = np.arange(self._doping.size).reshape(self._doping.shape)
        points = np.zeros((node.size, 3))
        for i, x in enumerate(np.meshgrid(*self._axes, indexing="ij")):
            points[:, i] = MICROMETRE * x.ravel()
        if node.ndim == 1:
            cells, rim = np.column_stack([node[:-1], node[1:]]), node[[0, -1], None]
        else:
            a, b, c, d = node[:-1, :-1], node[1:, :-1], node[1:, 1:], node[:-1, 1:]
            cells = np.stack([a, b, c, a, c, d], axis=-1).reshape(-1, 3)
            sides = (node[0], node[-1], node[:, 0], node[:, -1])
            rim = np.vstack([np.column_stack([side[:-1], side[1:]]) for side in sides])
        groups = {_REGION["region"]: cells}
        groups |= {name: rim[mask[rim].all(axis=1)] for name, mask in self._contacts.items()}
        # An element is its dimension, its group and its nodes.
        elements = [
            entry
            for group, rows in enumerate(groups.values())
            for row in rows.tolist()
            for entry in (len(row) - 1, group, *row)
        ]
        ds.create_gmsh_mesh(
            mesh=mesh,
            coordinates=points.ravel().tolist(),
            elements=elements,
            physical_names=list(groups),
        )
        region = _REGION["region"]
        ds.add_gmsh_region(mesh=mesh, gmsh_name=region, region=region, material="Si")
        for name in self._contacts:
            ds.add_gmsh_contact(
                mesh=mesh, gmsh_name=name, name=name, region=region, material="metal"
            )
        ds.finalize_mesh(mesh=mesh)
        ds.create_device(mesh=mesh, **_DEVICE)
        ds.delete_mesh(mesh=mesh)

    def _create_equations(self) -> None:
        """Give DEVSIM the models, the three balances and their contact conditions."""
        ds = self._devsim
        for name, value in {**SILICON, "bias": 0.0}.items():
            ds.set_parameter(**_DEVICE, name=name, value=value)
        for name, values in {"doping": self._doping.ravel(), "neutral": self._neutral}.items():
            ds.node_solution(**_REGION, name=name)
            ds.set_node_values(**_REGION, name=name, values=values.tolist())
        for name in _UNKNOWNS:
            ds.node_solution(**_REGION, name=name)
        for name, formula in _NODE_MODELS.items():
            ds.node_model(**_REGION, name=name, equation=formula)
        for name in (*_UNKNOWNS, "n", "p"):
            ds.edge_from_node_model(**_REGION, node_model=name)
        for name, formula in _EDGE_MODELS.items():
            ds.edge_model(**_REGION, name=name, equation=formula)
        for name, (flux, sink) in _EQUATIONS.items():
            ds.equation(
                **_REGION,
                name=f"{name}_balance",
                variable_name=name,
                edge_model=flux,
                node_model=sink,
                variable_update="log_damp",
            )
            for contact, conditions in _CONTACTS.items():
                where, model = {**_DEVICE, "contact": contact}, f"{contact}_{name}"
                ds.contact_node_model(**where, name=model, equation=conditions[name])
                ds.contact_node_model(**where, name=f"{model}:{name}", equation="1")
                current = {} if name == "psi" else {"edge_current_model": flux}
                ds.contact_equation(**where, name=f"{name}_balance", node_model=model, **current)
