"""A Markdown extension that makes the site show the pages as a code host does.

Equations become MathML when the site is built, so a page needs no script or network to show them.
"""

import re

from latex2mathml.converter import convert
from markdown import Markdown
from markdown.extensions import Extension
from markdown.postprocessors import Postprocessor
from markdown.preprocessors import Preprocessor

# Code comes before `inline`, so that a dollar sign within it is left alone.
PIECES = re.compile(
    r"^```math\n(?P<block>.*?)^```$|^```.*?^```$|`[^`]+`|^\$\$(?P<line>[^$]+)\$\$$"
    r"|(?<![\w$])\$(?P<inline>[^$\s][^$\n]*)\$",
    re.MULTILINE | re.DOTALL,
)
# latex2mathml takes a tilde for a letter and a bar for an operator, and sets no space after "log".
SPACING = {
    "<mi>&#x0007E;</mi>": "<mo>&#x0223C;</mo>",
    '<mo stretchy="false">&#x0007C;</mo>': "<mi>&#x0007C;</mi>",
}
FUNCTION = re.compile(r"\\(?:log|cosh)\b(?= )")


def mathml(latex: str, display: str = "inline") -> str:
    equation = convert(FUNCTION.sub(r"\g<0>\\,", latex), display=display)
    for crowded, spaced in SPACING.items():
        equation = equation.replace(crowded, spaced)
    return equation


class Equations(Preprocessor):
    """Typesets `math` blocks, and LaTeX between dollar signs."""

    def run(self, lines: list[str]) -> list[str]:
        return PIECES.sub(self._typeset, "\n".join(lines)).split("\n")

    def _typeset(self, piece: re.Match[str]) -> str:
        if latex := piece["block"] or piece["line"]:
            equation = mathml(latex, "block")
            return self.md.htmlStash.store(f'<div class="equation">{equation}</div>')
        if piece["inline"]:
            return self.md.htmlStash.store(f"<span>{mathml(piece['inline'])}</span>")
        return piece[0]


class Bars(Postprocessor):
    """In a table's code a bar must be escaped, and Python-Markdown leaves the backslash in."""

    def run(self, text: str) -> str:
        return re.sub(r"<t[dh]>.*?</t[dh]>", lambda cell: cell[0].replace(r"\|", "|"), text)


class Markup(Extension):
    def extendMarkdown(self, md: Markdown) -> None:  # noqa: N802
        # After whitespace is normalised (30), and before fenced code is taken out (25).
        md.preprocessors.register(Equations(md), "equations", 28)
        md.postprocessors.register(Bars(md), "bars", 0)
