"""The settings of the site. `sphinx-build docs build/site` builds it."""

import re
import sys
from pathlib import Path

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx

import jaxjd

project, release = "jaxjd", jaxjd.__version__
sys.path.append(str(Path(__file__).with_name("extensions")))
extensions = ["myst_nb", "numpydoc", "formulas", "links"]
extensions += ["sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.viewcode"]
myst_enable_extensions, html_math_renderer = ["dollarmath"], "mathml"
# Without this, MyST marks up every page for MathJax, which the site does not use.
myst_update_mathjax = False
html_theme, html_title, html_show_copyright = "furo", "jaxjd", False
html_static_path, html_css_files = ["style"], ["wrap.css"]
default_role = "literal"
exclude_patterns = ["**/.ipynb_checkpoints"]
myst_heading_anchors = 3
# The notebooks are stored with their outputs, and the tests run them.
nb_execution_mode = "off"
autodoc_typehints = "none"
numpydoc_show_class_members = numpydoc_class_members_toctree = False

_ROOT = Path(__file__).parent.parent


def _insert_root_pages(app: Sphinx, name: str, source: list[str]) -> None:
    """Replace `{{README.md}}` by that file, with its links made relative to this folder."""

    def text_of(match: re.Match[str]) -> str:
        text = (_ROOT / match[1]).read_text(encoding="utf-8")
        return text.replace("](docs/", "](").replace("](CONTRIBUTING", "](contributing")

    source[0] = re.sub(r"^\{\{(\w+\.md)\}\}", text_of, source[0]).replace(
        "](../notebooks/", "](notebooks/"
    )


def _skip_fields(app: Sphinx, what: str, name: str, member: object, *_: object) -> bool | None:
    """A record's docstring describes its fields, and `set_*` and `get_*` are scikit-learn's."""
    if isinstance(member, jaxjd.Status):
        return False
    return type(member).__name__ == "_tuplegetter" or name.startswith(("set_", "get_")) or None


def _describe_statuses(app: Sphinx, tree: nodes.document) -> None:
    """A member of an enum has no docstring, so each status gets its advice."""
    for entry in tree.findall(addnodes.desc):
        owner, _, name = entry[0].get("fullname", "").partition(".")
        if owner == "Status" and name in jaxjd.Status.__members__:
            entry[1] += nodes.paragraph(text=jaxjd.Status[name].advice)


def setup(app: Sphinx) -> None:
    app.connect("source-read", _insert_root_pages)
    app.connect("autodoc-skip-member", _skip_fields)
    app.connect("doctree-read", _describe_statuses)
