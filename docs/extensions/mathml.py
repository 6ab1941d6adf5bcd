"""Writes formulas as MathML, which browsers draw with no script and no network."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util.logging import getLogger

# Browsers would set these wide apart, as they do a plus sign.
BAR_OR_SLASH = re.compile(r"<mo[^>]*>(&#x0007C;|&#x02016;|&#x0002F;)</mo>")


def mathml(latex, display, node):
    markup = convert(latex, display=display)
    # The converter passes a command that it does not know through as text.
    if unknown := re.findall(r"\\[a-zA-Z]+", markup):
        getLogger(__name__).warning("unknown command in a formula: %s", ", ".join(unknown), location=node)
    markup = markup.replace("<mi>~</mi>", "<mo>&#x0223C;</mo>")  # \sim is a relation, not a letter
    return BAR_OR_SLASH.sub(r'<mo stretchy="false" lspace="0" rspace="0">\1</mo>', markup)


def attach_punctuation(app, doctree, docname):
    """Otherwise a line may break between a formula and the comma after it."""
    for node in list(doctree.findall(nodes.math)):
        text = node.next_node(descend=False, siblings=True)
        if isinstance(text, nodes.Text) and (marks := re.match(r"[,.;:)]+", text)):
            node["punctuation"] = marks[0]
            node.parent[node.parent.index(node) + 1] = nodes.Text(text[marks.end() :])


def visit_inline(translator, node):
    markup = mathml(node.astext(), "inline", node) + node.get("punctuation", "")
    translator.body.append(f'<span class="formula">{markup}</span>')
    raise nodes.SkipNode


def visit_block(translator, node):
    for latex in node.astext().strip().split("\n\n"):
        if r"\\" in latex:  # Sphinx lets lines be aligned without an environment
            latex = rf"\begin{{split}}{latex}\end{{split}}"
        translator.body.append(f'<div class="formula">{mathml(latex, "block", node)}</div>')
    raise nodes.SkipNode


def setup(app):
    app.connect("doctree-resolved", attach_punctuation)
    app.add_html_math_renderer("mathml", (visit_inline, None), (visit_block, None))
