"""Sphinx's settings for `make docs`. The site loads nothing from the network."""

import jlspark

project = "jlspark"
release = jlspark.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]

# The pages are read on GitHub too, so headings get the anchors that it gives them.
myst_heading_anchors = 3
smartquotes = False  # it would turn the two hyphens of a flag into a dash

default_role = "code"  # docstrings put names in single backticks
autodoc_typehints = "none"  # the docstrings give types, in a user's terms
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]  # which allows several names an entry
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"jlspark {release}"
html_show_copyright = False
html_copy_source = False
