"""The settings of the site. `sphinx-build docs build/site` builds it."""

import re
from pathlib import Path

from sphinx.application import Sphinx

import jaxjd

project, release = "jaxjd", jaxjd.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
html_theme, html_title, html_show_copyright = "furo", "jaxjd", False
default_role = "literal"
exclude_patterns = ["**/.ipynb_checkpoints"]
myst_heading_anchors = 2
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
    return type(member).__name__ == "_tuplegetter" or name.startswith(("set_", "get_")) or None


def setup(app: Sphinx) -> None:
    app.connect("source-read", _insert_root_pages)
    app.connect("autodoc-skip-member", _skip_fields)
