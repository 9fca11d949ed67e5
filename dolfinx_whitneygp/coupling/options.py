"""PETSc's options for the coupled solve, where the user gives no others.

A small assembly is factorised whole. In a large one that would cost more than the parts do, and
gain little from more ranks. But a port's higher shapes fade within one part. So only the *coarse*
ones, which carry the rigid motions, are factorised, and a local sweep takes the rest.
"""

from __future__ import annotations

from collections.abc import Mapping

from petsc4py import PETSc

Options = dict[str, object]
#: Unknowns from which two levels are the faster.
LARGE = 10_000

_NEWTON: Options = {
    "snes_type": "newtonls",
    "snes_linesearch_type": "bt",
    "snes_rtol": 1e-14,
    "snes_stol": 1e-9,
    "snes_atol": 1e-300,
    "ksp_type": "gmres",
    "ksp_gmres_restart": 200,
    "ksp_gmres_cgs_refinement_type": "refine_always",
    "ksp_rtol": 1e-10,
    "pc_type": "lu",
}


def factorised(given: Mapping[str, object], has_host: bool) -> Options:
    """The options for a factorisation of the whole sparse matrix, with the user's on top."""
    options = _NEWTON | dict(given)
    if not (has_host or {"pc_type", "ksp_type"} & set(given)):
        options["ksp_type"] = "preonly"
    if "pc_type" not in given:
        options = _factors("") | options
    if options["ksp_type"] == "gmres" and "ksp_norm_type" not in given:
        options.setdefault("ksp_pc_side", "right")  # which cg and minres do not take
    return options


def two_levels() -> Options:
    """The options for a preconditioner that has the splits ``higher`` and ``coarse``."""
    own: Options = {
        "ksp_rtol": 1e-2,  # a step with older tangents gains no more
        "ksp_max_it": 30,  # with more, the whole's factors are cheaper
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "multiplicative",
        "fieldsplit_higher_pc_type": "bjacobi",
        "fieldsplit_coarse_pc_type": "lu",
        "ksp_pc_side": "right",
    }
    return _NEWTON | _factors("fieldsplit_coarse_") | own


def _factors(prefix: str) -> Options:
    has_mumps = PETSc.Sys.hasExternalPackage("mumps")
    return {f"{prefix}pc_factor_mat_solver_type": "mumps"} if has_mumps else {}
