"""Build the manual with ``./run sphinx-build -W docs docs/_build``."""

import sys
from pathlib import Path

import dolfinx_cvs

sys.path.insert(0, str(Path(__file__).parent / "_tools"))

project = "dolfinx_cvs"
author = "The dolfinx_cvs developers"
release = dolfinx_cvs.__version__

# MathJax is copied into the manual, so that it is typeset on a machine without a network too.
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
    "gallery",
]
exclude_patterns = ["_build"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
python_use_unqualified_type_names = True

html_theme = "furo"
html_title = "dolfinx_cvs"
html_show_copyright = False
html_copy_source = False
html_static_path = ["_static"]
html_css_files = ["manual.css"]
