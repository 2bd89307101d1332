"""Sphinx's settings. The source folder is the repository, so relative links work as is."""

from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

import optax_polyak

project, release = "optax_polyak", optax_polyak.__version__
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
]
include_patterns = [
    "index.md",
    "CHANGELOG.md",
    "CONTRIBUTING.md",
    "docs/**",
    "notebooks/*.ipynb",
]
exclude_patterns = [".*", "docs/_*"]
templates_path = [str(Path(__file__).with_name("_templates"))]

default_role = "py:obj"  # so that a public name in single backticks is a link
autodoc_typehints = "none"
napoleon_use_ivar = True
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks store their outputs, and the tests run them

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_math_renderer = "mathml"


def _write_mathml(translator: HTML5Translator, node: nodes.Element) -> None:
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    mathml = convert(node.astext(), display=display)
    if display == "block":
        mathml = f'<div class="math" style="margin: 1em 0">{mathml}</div>'
    translator.body.append(mathml)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    """Browsers draw MathML themselves, whereas MathJax would load from the network."""
    app.add_html_math_renderer("mathml", (_write_mathml, None), (_write_mathml, None))
