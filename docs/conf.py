"""Settings of the manual's site, which ``make docs`` builds."""

import importlib
from typing import Any

from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util.logging import getLogger

import torchstatvar

project = html_title = "torchstatvar"
release = torchstatvar.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",  # so that equations render without a network
    "sphinx_copybutton",
]
templates_path = ["_templates"]
exclude_patterns = ["_templates"]
html_theme = "furo"
html_show_copyright = False
html_static_path, html_css_files = ["_static"], ["wide.css"]
copybutton_exclude = ".linenos, .gp, .go"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

add_module_names = False
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
autosummary_ignore_module_all = False
napoleon_use_ivar = True
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"


def _skip(app: Sphinx, what: str, name: str, member: Any, *_: Any) -> bool | None:
    """Leave out what comes from torch, Pyro or Lightning, and names that the top level has too."""
    if member is getattr(torchstatvar, name, app):
        return None if app.env.docname == "reference/torchstatvar" else True
    home = getattr(getattr(member, "fget", member), "__module__", None) or ""
    return None if home.startswith("torchstatvar") or what == "module" else True


def _check_reference(app: Sphinx, env: BuildEnvironment) -> None:
    """Warn of a public name with no entry, as autodoc passes over a lazy one in silence."""
    domain = env.domains["py"]
    entries = {name.rpartition(".")[2] for name in domain.objects}
    for package in domain.modules:
        for name in importlib.import_module(package).__all__:
            if name not in entries and name not in ("__version__", "results"):
                getLogger(__name__).warning("%s.%s is not in the reference.", package, name)


def setup(app: Sphinx) -> None:
    """Sphinx calls this."""
    app.connect("autodoc-skip-member", _skip)
    app.connect("env-check-consistency", _check_reference)
