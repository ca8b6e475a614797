"""A figure as a file."""

import os
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from spectrajax._core.replace import write_whole

if TYPE_CHECKING:
    from matplotlib.figure import Figure, SubFigure


def save(figure: "Figure | SubFigure", path: str | os.PathLike | BinaryIO, **options: Any) -> None:  # noqa: ANN401
    """Write any Matplotlib figure so that its text can be searched and edited in SVG, PDF and EPS.

    The figures that this module makes also do this in their own ``savefig``.

    Args:
        figure: the figure to write. For a subfigure, the whole figure is written.
        path: a file, whose suffix gives the format, or a binary stream. An existing file is replaced atomically.
        **options: for Matplotlib's ``savefig``, such as ``dpi`` or ``format``.

    Examples:
        >>> import io
        >>> import spectrajax as sj
        >>> figure = sj.plot.calibration(sj.quantify.calibrate([1, 2, 4], [10.2, 19.7, 40.3]), title="Caffeine")
        >>> sj.plot.save(figure, picture := io.BytesIO(), format="svg")
        >>> b">Caffeine</text>" in picture.getvalue()
        True
    """
    from spectrajax.plot._figure import text_as_text

    whole: Any = figure.get_figure(root=True)
    with text_as_text():
        if not isinstance(path, str | os.PathLike):
            whole.savefig(path, **options)
            return
        whole.savefig(picture := BytesIO(), **{"format": Path(path).suffix[1:].lower() or None} | options)
    write_whole(path, picture.getvalue())
