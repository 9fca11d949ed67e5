"""The ``whitneygp`` command. MPI, DOLFINx and torch are imported only where they are needed."""

from dolfinx_whitneygp.cli.launch import main

__all__ = ["main"]
