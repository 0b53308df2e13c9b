"""Sphinx's settings. From the repository's root: sphinx-build -W -c docs . build/site

The root is the source folder, so a relative link means the same in the site as in the repository.
"""

import importlib
import inspect
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util.docutils import SphinxDirective

import vip_stim

project = "vip_stim"
author = "The vip_stim developers"
release = vip_stim.__version__

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
]
root_doc = "docs/index"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build"]

myst_heading_anchors = 4
myst_enable_extensions = ["dollarmath"]
html_math_renderer = "mathml"  # which browsers draw themselves, with no script to fetch
nb_execution_mode = "off"  # the tests run the notebooks
nb_merge_streams = True

default_role = "py:obj"
add_module_names = False
autodoc_typehints = "none"  # the docstrings give the types in words
autosummary_generate = False
napoleon_use_param = False  # several arguments may share one entry
napoleon_custom_sections = [("Attributes", "params_style")]

html_theme = "furo"
html_title = f"vip_stim {release}"
html_show_copyright = False
html_sourcelink_suffix = ""  # so that a notebook's source link gives the notebook
html_static_path = ["_static"]
html_css_files = ["tables.css"]
copybutton_exclude = ".gp, .go"  # prompts and outputs


class PublicNames(SphinxDirective):
    """A module's docstring, a table of what its ``__all__`` lists, and an entry for each."""

    required_arguments = 1

    def run(self):
        self.env.note_reread()  # Sphinx cannot tell when a name is added
        module = importlib.import_module(self.arguments[0])
        entries = {"autofunction": [], "autoclass": [], "autoexception": []}
        for name in sorted(module.__all__):
            member = getattr(module, name)
            if inspect.isclass(member):
                is_warning = issubclass(member, Exception)
                entries["autoexception" if is_warning else "autoclass"].append(name)
            elif callable(member):
                entries["autofunction"].append(name)

        lines = [f".. automodule:: {module.__name__}", "", ".. autosummary::", "   :nosignatures:"]
        lines += ["", *(f"   {name}" for names in entries.values() for name in names)]
        for directive, names in entries.items():
            for name in names:
                lines += ["", f".. {directive}:: {name}"]
                if directive == "autoclass":
                    lines += ["   :members:", "   :inherited-members: tuple"]
        return self.parse_text_to_nodes("\n".join(lines))


def skip_fields(app, what, name, member, skip, options):
    """A class's docstring describes its fields."""
    return skip or not (callable(member) or isinstance(member, property))


def link_top_level_names(app, env, node, text):
    """Let the submodules' docstrings name `stim_detect` without its package."""
    if node.get("refdomain") == "py" and node["reftarget"] in vip_stim.__all__:
        target = f"vip_stim.{node['reftarget']}"
        return env.get_domain("py").resolve_xref(
            env, node["refdoc"], app.builder, "obj", target, node, text
        )
    return None


def open_on_the_readme(app, error):
    if error is None and app.builder.name == "html":
        (Path(app.outdir) / "index.html").write_text(
            '<!doctype html><meta http-equiv="refresh" content="0; url=README.html">'
            '<title>vip_stim</title><a href="README.html">vip_stim</a>\n'
        )


def write_mathml(translator, node):
    if isinstance(node, nodes.math):
        translator.body.append(convert(node.astext()))
    else:
        formula = convert(node.astext(), display="block")
        translator.body.append(f'<div class="math" style="padding: 0.5em 0">{formula}</div>')
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.add_directive("public-names", PublicNames)
    app.connect("autodoc-skip-member", skip_fields)
    app.connect("missing-reference", link_top_level_names)
    app.connect("build-finished", open_on_the_readme)
