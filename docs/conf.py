"""Settings of the site, which is built from the project's root: see contributing.md."""

import sys
from pathlib import Path

import colomoto_sbcn

THEME = Path(__file__).parent / "theme"
sys.path.insert(0, str(THEME))

project = "colomoto-sbcn"
version = release = colomoto_sbcn.__version__
root_doc = "docs/index"
include_patterns = [
    "README.md",
    "CHANGELOG.md",
    "docs/*.md",
    "docs/reference/*.rst",
    "tutorials/*.ipynb",
    "packaging/README.md",
]
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "site_pages",
]

default_role = "code"
myst_heading_anchors = 3
nb_execution_mode = "off"  # the tests run the tutorials, and compare their stored outputs
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "none"
add_module_names = False
toc_object_entries_show_parents = "hide"

# A button copies only what is typed: no prompt and no output.
copybutton_selector = "div:not(.output, .highlight-text) > div.highlight > pre"
copybutton_exclude = ".go, .gt, .gr"
copybutton_prompt_text = r">>> |\.\.\.(?: |$)"
copybutton_prompt_is_regexp = True
copybutton_copy_empty_lines = False

html_theme = "furo"
html_title = f"{project} {version}"
html_show_copyright = html_show_sourcelink = html_copy_source = False
html_static_path = ["theme/static"]
html_css_files = ["site.css"]
html_search_scorer = str(THEME / "scorer.js")
