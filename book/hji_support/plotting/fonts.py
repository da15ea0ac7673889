"""Naming the fonts that have a name's letters. Matplotlib then tries each, letter by letter."""

import functools
import os
from typing import Any

from hji_support.utils.libraries import plt

REGULAR = 400  # The weight of ordinary text.


@functools.cache
def _family_with(letter: str) -> str:
    """Return the plainest family that Matplotlib knows to have this letter."""
    from matplotlib.font_manager import fontManager, get_font

    def plainness(font: Any) -> tuple[Any, ...]:
        return (
            font.name != "DejaVu Sans",
            font.weight != REGULAR,
            "Sans" not in font.name,
            font.name,
        )

    for font in sorted(fontManager.ttflist, key=plainness):
        # Last Resort claims every letter, and draws a box for each.
        usable = font.style == "normal" and "Resort" not in font.name and os.path.isfile(font.fname)
        if usable and get_font(font.fname).get_char_index(ord(letter)):
            return font.name
    return "DejaVu Sans"


def lettering(text: str) -> dict[str, Any]:
    """Return the options with which Matplotlib draws a user's text letter for letter."""
    fallbacks = [_family_with(letter) for letter in text if not letter.isascii()]
    families = list(dict.fromkeys([*plt.rcParams["font.family"], *fallbacks]))
    return {"parse_math": False, "usetex": False, "fontfamily": families}
