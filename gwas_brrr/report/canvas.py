"""The look that all figures share."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gwas_brrr.arrays import Floats
from gwas_brrr.shortening import short_names

# Okabe and Ito's palette, which stays distinct under the common colour blindnesses.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
GREY = "#9AA3AB"
INK = "#1F2933"
PALETTE = (BLUE, ORANGE, GREEN, PURPLE, SKY, RED, INK)
MARKERS = "os^Dv<>ph*"
WIDE = 10.0  # inches: the page's width
SMALL = 4.8  # about half of it

_STYLE: Any = {
    "text.parse_math": False,  # A name such as $x$ stays text.
    "text.usetex": False,
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # Placing titles automatically measures every tick label again.
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "pdf.fonttype": 42,
}


@contextmanager
def style(fallback_fonts: Sequence[str] = ()) -> Iterator[None]:
    """Apply the style, both to build and to save a figure: tick labels are made when drawn."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        matplotlib.rcParams["font.family"] = [*matplotlib.rcParams["font.family"], *fallback_fonts]
        # The page gives one warning for all of these.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def single(
    width: float, height: float, left: float = 0.7, bottom: float = 0.55, right: float = 0.2
) -> tuple[Figure, Axes]:
    """Make a figure of one panel. Fixed margins, in inches, halve an automatic layout's time."""
    figure = Figure((width, height))
    box = left / width, bottom / height, 1 - (left + right) / width, 1 - (bottom + 0.35) / height
    return figure, figure.add_axes(box)


def stamped(draw: Callable[[], Figure], text: str) -> Figure:
    """Draw a figure with a faint label across it, which stays with it when it is copied."""
    figure = draw()
    figure.text(0.5, 0.55, text, color=RED, alpha=0.3, size=16, ha="center", va="center")
    return figure


def label_points(axes: Axes, points: list[tuple[float, float, str]], marks: Floats) -> None:
    """Label the points in order, leaving out a label that would run into an earlier one.

    Nor does a label cover any of ``marks``, (n, 2).
    """
    frame, em = axes.bbox, 8 * axes.figure.dpi / 72
    taken: list[tuple[float, float, float]] = []
    mark_x, mark_y = axes.transData.transform(marks.reshape(-1, 2)).T
    texts = short_names((name for _, _, name in points), 26)
    for (x, y, _), text in zip(points, texts, strict=True):
        (at, height), length = axes.transData.transform((x, y)), 0.66 * em * len(text) + em
        for to_right in (True, False):
            start = at if to_right else at - length
            inside = frame.x0 <= start and start + length <= frame.x1 + em
            is_beside = (start + em / 2 < mark_x) & (mark_x < start + length - em / 2)
            is_clear = not (is_beside & (abs(mark_y - height - em / 2) < 0.7 * em)).any()
            overlaps = any(
                start < stop and begin < start + length and abs(height - level) < 1.3 * em
                for begin, stop, level in taken
            )
            if inside and is_clear and not overlaps:
                taken.append((start, start + length, height))
                side, gap = ("left", 5) if to_right else ("right", -5)
                axes.annotate(text, (x, y), (gap, 1), textcoords="offset points", ha=side, size=8)
                break
