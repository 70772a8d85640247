"""Fonts for labels in any script. Matplotlib's own font lacks Chinese and Japanese, among others."""

import functools
import warnings
from typing import NamedTuple

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

from ..errors import show_all, warn

REGULAR_WEIGHT = 400
PLACEHOLDERS = "Last Resort"  # a font that has a box for every character


class Fallback(NamedTuple):
    families: list[str]
    lacking: frozenset[str]  # the characters that no installed font has


def _absent(characters: frozenset[str], path: str) -> frozenset[str]:
    try:
        font = font_manager.get_font(path)
    except (OSError, RuntimeError):  # Matplotlib's list of fonts can be out of date
        return characters
    return frozenset(character for character in characters if not font.get_char_index(ord(character)))


@functools.cache
def _fallback(lacking: frozenset[str]) -> Fallback:
    """Find installed fonts that between them have the characters. Those without serifs come first."""
    regular = [font for font in font_manager.fontManager.ttflist if font.style == "normal"]
    regular.sort(key=lambda font: ("Sans" not in font.name, font.weight != REGULAR_WEIGHT, font.name))
    families = []
    for font in regular:
        if not lacking:
            break
        if font.name.startswith(PLACEHOLDERS) or _absent(lacking, font.fname) == lacking:
            continue
        # Text names a family, and Matplotlib chooses among its files.
        left = _absent(lacking, font_manager.findfont(font_manager.FontProperties(family=[font.name])))
        if left != lacking:
            families.append(font.name)
            lacking = left
    return Fallback(families=families, lacking=lacking)


def _fallback_for(figure: Figure) -> Fallback:
    characters = frozenset("".join(text.get_text() for text in figure.findobj(Text))) - {"\n"}
    return _fallback(_absent(characters, font_manager.findfont(font_manager.FontProperties())))


def font_warning(figure: Figure) -> str:
    """Say which of a figure's characters no font has. It is empty if all have one."""
    lacking = _fallback_for(figure).lacking
    if not lacking:
        return ""
    return (
        f"No installed font has {show_all(sorted(lacking))}, so a PNG or PDF shows boxes for them. Save the figure as "
        "SVG, which keeps them as text, or install a font that has them, such as one of Noto's."
    )


def cover(figure: Figure) -> None:
    """Give the figure's text the fonts that it needs, and warn of characters that none has."""
    fallback = _fallback_for(figure)
    for text in figure.findobj(Text) if fallback.families else ():
        text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *fallback.families])))
    if fallback.lacking:
        # Matplotlib would repeat this for each character, each time that the figure is drawn.
        codes = "|".join(str(ord(character)) for character in sorted(fallback.lacking))
        warnings.filterwarnings("ignore", message=f"Glyph ({codes}) ", category=UserWarning)
        warn(font_warning(figure))
