"""The site. Its source is the project's root, so that the pages' links work in the repository too."""

import importlib
import inspect

from sphinx.util import logging

from zoctn_gpb import __version__

project, release = "zoctn_gpb", __version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = html_copy_source = False
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "docs/*.rst", "notebooks/*.ipynb"]
default_role = "literal"
myst_heading_anchors = 3
nb_execution_mode = "off"  # `make notebooks` runs them
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
strip_signature_backslash = True  # without which `parts_` would lose its underscore

CONTENTS = {
    "Start": ["docs/install", "docs/guide", "notebooks/*"],
    "Forecast": [f"docs/{page}" for page in "data blend scorecard model periods workouts groups portfolio".split()],
    "Judge a model": ["docs/backtests", "docs/verdict"],
    "Calibrate and monitor": ["docs/regulatory", "docs/in_default"],
    "Deploy": ["docs/sql", "docs/inputs", "docs/cli", "docs/formats"],
    "Reference": [
        *(f"docs/{page}" for page in "api reference benchmarks methods engines paper glossary architecture".split()),
        "CHANGELOG",
    ],
}
PUBLIC = ("", ".data", ".distributions", ".scores", ".evaluation.validation", ".regulatory", ".report.plots")


def _add_contents(app, name, source):
    if name == root_doc:
        for caption, pages in CONTENTS.items():
            source[0] += "\n".join(["\n```{toctree}", ":hidden:", ":glob:", f":caption: {caption}", *pages, "```\n"])


def _constructor(app, what, name, thing, options, signature, returns):
    """An estimator's own arguments, and not those of the `__new__` that checks their names."""
    if what == "class" and signature == "(*arguments, **options)":
        own = list(inspect.signature(thing.__init__).parameters.values())[1:]
        return str(inspect.Signature([one.replace(annotation=one.empty) for one in own])), returns
    return None


def _check_reference(app, environment):
    described = environment.get_domain("py").objects
    for module in (importlib.import_module(f"zoctn_gpb{name}") for name in PUBLIC):
        for name in module.__all__:
            if f"{module.__name__}.{name}" not in described:
                logging.getLogger(__name__).warning("%s.%s is not in the reference", module.__name__, name)


def setup(app):
    app.connect("source-read", _add_contents)
    app.connect("autodoc-process-signature", _constructor)
    app.connect("env-check-consistency", _check_reference)
