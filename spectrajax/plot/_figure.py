"""A figure whose text stays text in vector files. Importing this imports Matplotlib."""

from contextlib import AbstractContextManager
from typing import Any

import matplotlib
from matplotlib.figure import Figure


def text_as_text() -> AbstractContextManager:
    """Keep text as text.

    By default, Matplotlib writes outlines into SVG, and Type 3 fonts, which journals refuse, into PDF and EPS.
    """
    return matplotlib.rc_context({"svg.fonttype": "none", "pdf.fonttype": 42, "ps.fonttype": 42})


class TextFigure(Figure):
    def savefig(self, *args: Any, **options: Any) -> None:  # noqa: ANN401
        with text_as_text():
            super().savefig(*args, **options)
