"""What all the plots share: colours, sizes and safe text."""

import io
import textwrap
import threading
from collections.abc import Callable
from typing import IO, cast

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..core.aliases import FilePath
from ..text.display import plain
from . import fonts

COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
MARKERS = "osD^vPX"
GREY = "#555555"
WIDTH = 7.0  # inches
HEIGHT = 4.4  # inches
NOTEBOOK_DPI = 110
WIDE_RATIOS = 8  # an axis whose ends differ by more has ticks at 1, 2 and 5
RATIO_TICKS = 6


_saving = threading.Lock()  # Matplotlib's settings are shared by all threads


class Picture(Figure):
    """A figure that shows itself in a notebook, and that pyplot keeps no hold of."""

    def savefig(self, fname: FilePath | IO, **options: object) -> None:
        """Save the figure as Matplotlib does, except that an SVG file keeps its text as text."""
        save: Callable[..., None] = super().savefig
        with _saving, matplotlib.rc_context({"svg.fonttype": "none"}):
            save(fname, **options)

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=NOTEBOOK_DPI)
        return buffer.getvalue()


def as_text(label: object, width: int = 70) -> str:
    """Return a user's label, safe from being read as mathematics."""
    return textwrap.fill(plain(label), width).replace("$", r"\$")


def new_axes(ax: Axes | None, *, height: float = HEIGHT, width: float = WIDTH) -> Axes:
    if ax is None:
        ax = Picture((width, height), layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def finished(ax: Axes) -> Figure:
    figure = cast(Figure, ax.figure)  # a SubFigure only if the user's axes are in one
    fonts.cover(figure)
    return figure
