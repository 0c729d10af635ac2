"""Settings of the site, which is built from the project's root: see contributing.md."""

from importlib.metadata import version as version_of

project = "colomoto-sbcn"
version = release = version_of(project)
root_doc = "docs/index"
include_patterns = [
    "README.md",
    "CHANGELOG.md",
    "docs/*.md",
    "tutorials/*.ipynb",
    "packaging/README.md",
]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

default_role = "code"
myst_heading_anchors = 3
nb_execution_mode = "off"  # the tests run the tutorials, and compare their stored outputs
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "none"

html_theme = "furo"
html_title = f"{project} {version}"
html_show_copyright = html_show_sourcelink = html_copy_source = False
