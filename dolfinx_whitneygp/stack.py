"""The check that DOLFINx and PETSc are builds we can use."""

import numpy as np


def check_stack() -> None:
    """Raise ImportError unless DOLFINx is 0.11 with real, double-precision PETSc scalars."""
    remedy = (
        'Install this package with its "solver" extra (pip install ".[solver]" in a clone), '
        "or use conda-forge's fenics-dolfinx=0.11 with petsc=*=real*."
    )
    try:
        from mpi4py import MPI  # noqa: F401  (loads libmpi, which the DOLFINx wheel needs)
        from petsc4py import PETSc

        import dolfinx
    except ImportError as error:
        raise ImportError(f"DOLFINx 0.11 with PETSc is needed here ({error}). {remedy}") from error
    if dolfinx.__version__.split(".")[:2] != ["0", "11"]:
        raise ImportError(f"DOLFINx 0.11 is needed, but this is {dolfinx.__version__}. {remedy}")
    scalar = np.dtype(PETSc.ScalarType)
    if scalar != np.float64:
        raise ImportError(f"PETSc must have real float64 scalars, but has {scalar}. {remedy}")
