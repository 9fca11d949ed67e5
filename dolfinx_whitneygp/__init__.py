"""Conservative real-time surrogates with error bands for FEniCSx.

Names are imported on first use, so that `Circuit` works where DOLFINx, MPI and torch are absent.
"""

from __future__ import annotations

import importlib
import sys
from typing import Any

from dolfinx_whitneygp.stack import check_stack

__version__ = "0.1.0"

_HOMES = {
    "read_mesh": "meshes.reader",
    "Port": "fine.ports",
    "FineSpace": "fine.space",
    "Dataset": "fine.dataset",
    "Physics": "fine.physics.declared.declaration",
    "port_fluxes": "fine.residual",
    "fit": "fitting",
    "adapt": "adaptive",
    "Surrogate": "model.surrogate",
    "load": "model.surrogate",
    "plot": "model.canvas",
    "Circuit": "circuit.compiled",
    "infer": "inference.posterior",
    "CoupledProblem": "coupling.problem",
    "Part": "coupling.part",
    "Assembly": "coupling.assembly",
    "ConvergenceError": "errors",
    "FileFormatError": "errors",
    "ImbalanceWarning": "errors",
    "ExtrapolationWarning": "errors",
}
__all__ = list(_HOMES)
_WITHOUT_DOLFINX = ("circuit", "inference", "errors")

if sys.modules.get("dolfinx") is not None:
    check_stack()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if not _HOMES[name].startswith(_WITHOUT_DOLFINX):
        check_stack()
    value = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
