"""Build the manual as a site: `sphinx-build -W docs build/site`."""

from importlib.metadata import version as installed_version

project = "pyomo-adc"
release = installed_version(project)
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3  # so that links to headings work as they do on GitHub
add_module_names = False  # users import from the top of the package
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings say more about each argument than its type does
