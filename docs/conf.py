"""Sphinx's settings for `make docs`. The sources are the repository's own pages and demos."""

import io
import re
import shutil
from html import escape
from pathlib import Path

import jupytext
from docutils import nodes
from matplotlib.figure import Figure

import dolfinx_ddgoal

project, release = "dolfinx_ddgoal", dolfinx_ddgoal.__version__
html_theme, html_show_copyright, html_show_sourcelink = "furo", False, False
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

root_doc = "README"
source_suffix = {".md": "markdown", ".py": "markdown"}
include_patterns = ["README.md", "CONTRIBUTING.md", "docs", "docs/**", "demos", "demos/demo_*.py"]
exclude_patterns = [".*", "build", "docs/conf.py"]

myst_heading_anchors = 4
myst_fence_as_directive = ["math"]
html_math_renderer = "drawn"

default_role = "literal"
add_module_names = False
autodoc_typehints = "none"
autodoc_preserve_defaults = True
autodoc_class_signature = "separated"
autodoc_default_options = {"members": True, "exclude-members": "__init__, __new__"}
toc_object_entries_show_parents = "hide"
# Our docstrings describe several names at once, which only this style keeps together.
napoleon_use_param = False
napoleon_custom_sections = [("Attributes", "params_style")]


def prepare_page(app, name, source):
    """A demo becomes Markdown, and the README's table of pages becomes the menu."""
    if name.startswith("demos/"):
        notebook = jupytext.reads(source[0], "py:light")
        source[0] = "\n\n".join(
            cell.source if cell.cell_type == "markdown" else f"```python\n{cell.source}\n```"
            for cell in notebook.cells
        )
    elif name == root_doc:
        pages = re.findall(r"^\| \[.*?\]\((\S+)\.md\)", source[0], re.MULTILINE)
        menu = {
            "Guide": "\n".join(page for page in pages if "/guide/" in page),
            "Theory": "docs/theory/guarantee\ndocs/theory/method\ndocs/theory/*",
            "Reference": "\n".join(page for page in pages if page.count("/") < 2),
            "Demos": "demos/*",
        }
        for caption, entries in menu.items():
            source[0] += (
                f"\n```{{toctree}}\n:hidden:\n:glob:\n:caption: {caption}\n{entries}\n```\n"
            )


def mark_example(app, what, name, item, options, lines):
    """The section that ends a docstring is code."""
    if "Example:" in lines:
        start = lines.index("Example:")
        lines[start : start + 1] = [".. rubric:: Example", "", ".. code-block:: python", ""]


def write_formula(translator, node):
    """Matplotlib sets it as a drawing, so the site needs neither a network nor a font."""
    source, image, figure = " ".join(node.astext().split()), io.StringIO(), Figure()
    figure.text(0, 0, f"${source}$", size=14, math_fontfamily="cm")
    figure.savefig(image, format="svg", bbox_inches="tight", transparent=True)
    drawing = image.getvalue().partition("<svg")[2]
    style = "display: block; margin: 0.6em auto; max-width: 100%; fill: currentColor"
    translator.body.append(
        f'<svg role="img" aria-label="{escape(source)}" style="{style}"{drawing}'
    )
    raise nodes.SkipNode


def add_index(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", prepare_page)
    app.connect("autodoc-process-docstring", mark_example, priority=100)
    app.connect("build-finished", add_index)
    app.add_html_math_renderer("drawn", (write_formula, None), (write_formula, None))
