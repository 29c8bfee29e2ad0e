"""Find installed fonts for the names in a figure, whatever their script."""

import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from functools import cache

import matplotlib
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

_LAYS_OUT_SCRIPTS = matplotlib.__version_info__ >= (3, 11)  # Earlier ones go left to right.


def foreign_names(figure: Figure) -> set[str]:
    """Collect a drawn figure's texts that are not plain ASCII."""
    texts = (text.get_text() for text in figure.findobj(Text) if text.get_visible())
    return {text for text in texts if not text.isascii()}


def fallback_fonts(names: Iterable[str]) -> tuple[list[str], set[str]]:
    """Choose font families for the letters that the usual font lacks, and list those left over."""
    letters = {letter for name in names for letter in name if not letter.isascii()}
    usual = font_manager.findfont(font_manager.FontProperties())
    lacking, families = letters - _drawn_by(usual, letters), []
    covered = {path: _drawn_by(path, lacking) for path in _installed()} if lacking else {}
    # Few fonts look better than many, so those with the most letters come first.
    for path in sorted(covered, key=lambda path: -len(covered[path])):
        if covered[path] & lacking and (family := _register(path)):
            chosen = font_manager.findfont(font_manager.FontProperties(family=[family]))
            if found := _drawn_by(chosen, lacking):
                families.append(family)
                lacking -= found
    if not _LAYS_OUT_SCRIPTS:
        lacking |= {one for one in letters if unicodedata.bidirectional(one) in ("R", "AL")}
    return families, lacking


@cache
def _installed() -> list[str]:
    """List the font files afresh, as Matplotlib's own list dates from its first use."""
    listed = (font.fname for font in font_manager.fontManager.ttflist)
    paths = {*listed, *font_manager.findSystemFonts()}
    return sorted(path for path in paths if "LastResort" not in path)  # It draws only boxes.


def _drawn_by(path: str, letters: set[str]) -> set[str]:
    with suppress(OSError, RuntimeError):
        font = FT2Font(path)
        return {letter for letter in letters if font.get_char_index(ord(letter))}
    return set()


@cache
def _register(path: str) -> str | None:
    """Make a font known to Matplotlib, and return its family; None if it is of no use there."""
    with suppress(OSError, RuntimeError):  # as for a bitmap font
        font_manager.fontManager.addfont(path)
        return font_manager.ttfFontProperty(FT2Font(path)).name
    return None
