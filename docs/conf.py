"""Build the manual with `sphinx-build -W docs docs/_build`."""

import pelmodels

project = "pelmodels"
release = pelmodels.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
myst_heading_anchors = 3
napoleon_google_docstring = False
# As a plain list, since several attributes may share an entry.
napoleon_custom_sections = [("Attributes", "params_style")]
autodoc_typehints = "none"
html_theme = "furo"
html_show_copyright = False
