"""Sphinx settings. Build with `sphinx-build -W docs docs/_build`."""

import nbcreg

project = "nbcreg"
release = nbcreg.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "numpydoc"]
nb_execution_mode = "off"  # The notebooks hold their output, and the tests run them.
exclude_patterns = ["_build"]
default_role = "literal"
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "alphabetical"
numpydoc_show_class_members = False
html_theme_options = {"page_width": "1150px"}
# Summaries are aligned as text; this theme would crowd their HTML.
nb_mime_priority_overrides = [("html", "image/png", 10), ("html", "text/plain", 25)]
