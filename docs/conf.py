"""The manual as a site: ``make docs``.

The source is the whole checkout, so that a link between files means the same here and on a forge.
"""

import dolfinx_whitneygp

project = "dolfinx_whitneygp"
release = dolfinx_whitneygp.__version__
root_doc = "docs/index"
include_patterns = ["docs/*.md", "benchmarks/results/*.md"]
exclude_patterns = [".*", "build", "output"]

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.mathjax"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "py:obj"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
# The annotations name aliases that are not public. The docstrings say what each argument takes.
autodoc_typehints = "none"
napoleon_use_ivar = True

html_theme = "furo"
html_title = project
html_show_copyright = False
html_extra_path = ["site"]
