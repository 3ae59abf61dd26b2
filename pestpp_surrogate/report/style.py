"""The look that all figures share."""

from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .sides import COLOURS

WIDTH, DPI = 7.2, 300
"""Of every figure. In inches, that is the text of an A4 or letter page."""
STYLE: Any = {
    "font.size": 8,
    "axes.titlesize": 8,
    "figure.titlesize": 9,
    "figure.labelsize": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "date.converter": "concise",
    "legend.frameon": False,
}


def plain(text: str) -> str:
    """Keeps a user's name from being read as mathematics."""
    return text.replace("$", r"\$")


def panels(count: int, across: int, height: float) -> tuple[Figure, list[Any]]:
    """`height` is that of one row, in inches."""
    across = min(across, max(count, 2))
    down = -(-count // across)
    across += count % across == 1 and down > 2  # Spares a last row with one panel.
    down = -(-count // across)
    figure = Figure((WIDTH, height * down + 0.4), DPI, layout="constrained")
    return figure, [figure.add_subplot(down, across, place + 1) for place in range(count)]


def add_legend(
    figure: Figure, names: list[str], marks: dict[str, dict[str, Any]] | None = None
) -> None:
    handles = [Line2D([], [], color=COLOURS[name], linewidth=5, label=name) for name in names]
    handles += [Line2D([], [], label=label, **look) for label, look in (marks or {}).items()]
    figure.legend(handles=handles, loc="outside upper center", ncols=min(len(handles), 4))
