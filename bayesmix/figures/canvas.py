"""The look of the report's figures, and their way into the page, without pyplot."""

import base64
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

INK = "#1c2733"
MODEL = "#2f74b5"
BAND = "#c5dcf0"
RULE = "#8793a0"
ALERT = "#c2410c"
CHAINS = (MODEL, "#e0912f", "#3a9d7c", "#a566b0")

WIDTH = 4.6
"""Inches. Two figures fit side by side on a desktop, and one is still legible on a phone."""

_STYLE = {
    "axes.axisbelow": True,
    "axes.edgecolor": RULE,
    "axes.formatter.useoffset": False,
    "axes.labelcolor": INK,
    "axes.spines.right": False,
    "axes.spines.top": False,
    # Laid out in the widest of these, which Matplotlib always has, so that no label is cut off.
    "font.sans-serif": ["DejaVu Sans", "Helvetica", "Arial"],
    "font.size": 10,
    "legend.borderaxespad": 0.2,
    "legend.columnspacing": 1.4,
    "legend.frameon": False,
    "legend.handlelength": 1.3,
    "legend.handletextpad": 0.5,
    # The browser draws the text, in any script, and a dollar sign is only a dollar sign.
    "svg.fonttype": "none",
    "text.parse_math": False,
    "svg.hashsalt": "bayesmix",
    "text.color": INK,
    "xtick.color": RULE,
    "xtick.labelcolor": INK,
    "ytick.color": RULE,
    "ytick.labelcolor": INK,
}
_ILLEGAL_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_collected: ContextVar[list[tuple[str, Figure]] | None] = ContextVar("figures", default=None)


@dataclass(frozen=True)
class Picture:
    """A figure ready for the page."""

    title: str
    caption: str
    source: str


@contextmanager
def report_style() -> Iterator[None]:
    """Draw in the report's style, whatever the user's own, and restore theirs afterwards."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        yield


class _Shown(Figure):
    """A figure that a notebook shows without pyplot, and whose text stays text when drawn later."""

    def _repr_png_(self) -> bytes:
        content = io.BytesIO()
        self.savefig(content, format="png", dpi=110, facecolor="white")
        return content.getvalue()

    def draw(self, renderer: Any) -> None:
        # Tick labels are made only now, perhaps under the user's own settings.
        with matplotlib.rc_context({"text.parse_math": False}):
            super().draw(renderer)


def new_figure(width: float, height: float) -> Figure:
    return _Shown(figsize=(width, height), layout="constrained")


def bare_figure(width: float, height: float) -> Figure:
    """Without automatic layout."""
    return _Shown(figsize=(width, height))


def panels(count: int, columns: int, height: float, **shared: Any) -> tuple[Figure, Any]:
    """A wide figure with rows of this height, and its axes."""
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = new_figure(8.4, 0.6 + height * rows)
    axes = figure.subplots(rows, columns, squeeze=False, **shared).ravel()
    for spare in axes[count:]:
        spare.set_visible(False)
    return figure, axes[:count]


def new_axes(x_label: str, y_label: str, height: float = 3.1) -> tuple[Figure, Axes]:
    figure = new_figure(WIDTH, height)
    axes = figure.add_subplot()
    axes.set_xlabel(shorten(x_label, 52))
    axes.set_ylabel(shorten(y_label, 34))
    return figure, axes


def legend_above(axes: Axes, columns: int = 3) -> None:
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=columns)


def level_ticks(axes: Axes, labels: Sequence[str]) -> None:
    """Name the positions 0, 1, 2 and so on, or as many of them as fit."""
    step = -(-len(labels) // 15)
    names = [shorten(label, 18) for label in labels[::step]]
    slanted = max(map(len, names)) * len(names) > 48
    alignment = "right" if slanted else "center"
    axes.set_xticks(range(0, len(labels), step), names, rotation=35 * slanted, ha=alignment)
    axes.set_xlim(-0.6, len(labels) - 0.4)


@contextmanager
def collecting() -> Iterator[list[tuple[str, Figure]]]:
    """Keep the figures themselves, by title, in place of their pictures."""
    collected: list[tuple[str, Figure]] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


def picture(figure: Figure, title: str, caption: str = "") -> Picture:
    if (collected := _collected.get()) is not None:
        collected.append((title, figure))
        return Picture(title, caption, "")
    text = io.StringIO()
    figure.savefig(text, format="svg", metadata={"Date": None, "Creator": None}, transparent=True)
    svg = _ILLEGAL_IN_XML.sub("\ufffd", text.getvalue())
    return Picture(
        title, caption, f"data:image/svg+xml;base64,{base64.b64encode(svg.encode()).decode()}"
    )


def level_text(level: object) -> str:
    return " : ".join(map(str, level)) if isinstance(level, tuple) else str(level)


def shorten(text: str, length: int = 22) -> str:
    """Fit a label on one line, cutting the middle, since labels often differ only at the end."""
    text = " ".join(text.split())
    if len(text) <= length:
        return text
    return f"{text[: length // 2]}…{text[-((length - 1) // 2) :]}"
