"""Build the manual with ``./run sphinx-build -W docs docs/_build``."""

import dolfinx_cvs

project = "dolfinx_cvs"
author = "The dolfinx_cvs developers"
release = dolfinx_cvs.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
myst_heading_anchors = 2
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
html_show_copyright = False
