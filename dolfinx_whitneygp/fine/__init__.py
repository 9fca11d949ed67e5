"""The fine level: meshes, ports, RT0/DG0 matrices and snapshots."""

from dolfinx_whitneygp.stack import check_stack

check_stack()
