"""A measured signal, as a file holds it."""

import dataclasses
import warnings
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike


@dataclasses.dataclass(frozen=True, eq=False)
class Spectrum:
    """A measured signal, or a batch of them over one axis, in the file's order and units.

    The arrays that ``read`` gives are NumPy's, in float64, so that no digit of the file is lost.

    Attributes:
        x: the axis, ``[n]``.
        y: the signal, ``[..., n]``.
        x_unit: as the file states it, or empty.
        y_unit: as the file states it, or empty.
        coords: where or when each spectrum was taken, or its name, as ``[...]`` arrays.
        metadata: what else the file says, as text.
        y_error: the standard deviation of ``y``, ``[..., n]``, where the file states it.

    Examples:
        A ``Spectrum`` built by hand supplies the coordinates and units of a dataset:

        >>> import numpy as np
        >>> import spectrajax as sj
        >>> series = sj.Spectrum(np.arange(5.0), np.ones((2, 5)), x_unit="nm", coords={"time": np.array([0, 30])})
        >>> dataset = sj.io.to_dataset({"corrected": series.y - 1}, series)
        >>> dataset["x"].attrs["units"], dataset["time"].values.tolist()
        ('nm', [0, 30])
    """

    x: np.ndarray
    y: np.ndarray
    x_unit: str = ""
    y_unit: str = ""
    coords: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    metadata: dict[str, str] = dataclasses.field(default_factory=dict)
    y_error: np.ndarray | None = None


SignalLike: TypeAlias = ArrayLike | Spectrum


def values_of(y: SignalLike) -> ArrayLike:
    return y.y if isinstance(y, Spectrum) else y


def with_axis(y: SignalLike, x: ArrayLike | None) -> tuple[ArrayLike, ArrayLike | None]:
    """Return ``y`` and ``x``, taking the axis from ``y`` if it is a ``Spectrum``.

    The coordinate of an xarray ``DataArray`` is not used, because existing programs rely on positions in samples.
    """
    if isinstance(y, Spectrum):
        return y.y, y.x if x is None else x
    name = getattr(y, "dims", ())[-1:]
    if x is None and name and name[0] in getattr(y, "coords", ()):
        message = f"x is not given, so positions are in samples; pass y[{name[0]!r}] as x to use that coordinate"
        warnings.warn(message, stacklevel=4)
        return np.asarray(y), None
    return y, x
