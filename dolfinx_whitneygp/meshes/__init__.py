"""Read Gmsh and XDMF files into DOLFINx meshes.

On rank 0, `msh` or `xdmf` turns a file into the arrays of `raw`, `cells` makes them fit for
DOLFINx, and `groups` finds the marked entities among the cells. `reader` distributes the result.
"""

from dolfinx_whitneygp.stack import check_stack

check_stack()
