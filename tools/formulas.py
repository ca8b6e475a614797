"""A MkDocs hook that draws each `math` block as an image, so that the site needs no script from another host.

GitHub typesets the same blocks itself. They must keep to the part of TeX that Matplotlib knows.
"""

import base64
import html
import io
import re

from matplotlib.font_manager import FontProperties
from matplotlib.mathtext import math_to_image

_BLOCK = re.compile(r"^```math\n(.*?)\n```$", re.DOTALL | re.MULTILINE)
_FONT = FontProperties(size=14, math_fontfamily="cm")


def _as_image(block: re.Match) -> str:
    formula = " ".join(block[1].split())
    math_to_image(f"${formula}$", picture := io.BytesIO(), _FONT, format="svg")
    source = "data:image/svg+xml;base64," + base64.b64encode(picture.getvalue()).decode()
    return f'<div class="formula"><img alt="{html.escape(formula)}" src="{source}"></div>'


def on_page_content(content: str, **_: object) -> str:
    """A docstring announces its formula with two colons, which Markdown leaves as they are."""
    return content.replace(" ::</p>", ":</p>").replace("::</p>", ":</p>")


def on_page_markdown(markdown: str, **_: object) -> str:
    return _BLOCK.sub(_as_image, markdown)
