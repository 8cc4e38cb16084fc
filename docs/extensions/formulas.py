"""Typeset formulas as MathML, which browsers draw without a script or a network.

Pages write LaTeX between dollar signs. Docstrings write formulas as code in Unicode, which `help`
shows well, and those are converted.
"""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

#: Only a formula has signs beyond ASCII, or a capital with a subscript or a star.
_FORMULA = re.compile(r"[^\x00-\x7f]|\b[A-Z](_[a-z]\b|\*)")
#: A product by `@`, an attribute, or a name such as `n_samples` shows that it is code after all.
_CODE = re.compile(r"@|[a-z]\.[A-Za-z]|_[a-z]{3}")
_LATEX = {
    "Σ": r"\sum ",
    "½": r"\tfrac{1}{2}",
    "‖": r"\| ",
    "⁻¹": "^{-1}",
    "ᵀ": r"^\top ",
    "²": "^2",
    "³": "^3",
    "⁴": "^4",
    "−": "-",
    "…": r"\dots ",
}


def as_latex(text: str) -> str | None:
    """Return the LaTeX of a formula, or None for code and for what holds a name of the code."""
    if not _FORMULA.search(text) or _CODE.search(text):
        return None
    text = re.sub(r"_(\w[a-z]?)", r"_{\1}", re.sub(r"(?<=[\w)])\*", "^*", text))
    text = re.sub(r"\^\(((?:[^()]|\([^()]*\))*)\)", r"^{\1}", text)
    text = re.sub(r"(?<![{A-Za-z])([A-Za-z]{2,})", r"\\,\\mathrm{\1}\\,", text)
    return re.sub("|".join(_LATEX), lambda sign: _LATEX[sign[0]], text)


def _typeset_docstrings(app: Sphinx, tree: nodes.document) -> None:
    for docstring in tree.findall(addnodes.desc_content):
        for literal in list(docstring.findall(nodes.literal)):
            if latex := as_latex(literal.astext()):
                literal.replace_self(nodes.math(latex, latex))


def _write(translator: HTML5Translator, node: nodes.Element) -> None:
    if isinstance(node, nodes.math_block):
        translator.body.append(f"<p>{convert(node.astext(), display='block')}</p>")
    else:
        translator.body.append(convert(node.astext()))
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_write, None), (_write, None))
    app.connect("doctree-read", _typeset_docstrings)
