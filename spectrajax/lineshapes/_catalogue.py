"""The built-in line shapes, with the parameters and areas that the fits need."""

import inspect
import math
from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from spectrajax.lineshapes import _closed_form as closed
from spectrajax.lineshapes._broadened import MOST_BROADENING, broadened_doniach_sunjic
from spectrajax.lineshapes._doniach_sunjic import doniach_sunjic
from spectrajax.lineshapes._emg import emg, emg_area, emg_lower_side
from spectrajax.lineshapes._hansen import hansen_voigt, hansen_voigt_area
from spectrajax.lineshapes._voigt import voigt, voigt_area


class Parameter(NamedTuple):
    """A shape's own parameter."""

    name: str
    start: float
    low: float = -math.inf
    high: float = math.inf
    spread: float = math.inf  # its uncertainty when the data do not constrain it, and its largest step in a fit


class Entry(NamedTuple):
    function: Callable
    parameters: tuple[Parameter, ...]
    unit_area: Callable | None  # at unit height and FWHM; None where the integral diverges
    # Gives the fractions of the FWHM and of the area that lie below the apex. None if the shape cannot have a lean and
    # wings.
    lower_side: Callable | None = None


_ETA = Parameter("eta", 0.5, 0.0, 1.0, 0.5)
_ALPHA = Parameter("alpha", 0.1, -0.6, 0.6, 0.2)


def _symmetric(**_: Array) -> tuple[float, float]:
    return 0.5, 0.5


CATALOGUE = {
    "pseudo_voigt": Entry(closed.pseudo_voigt, (_ETA,), closed.pseudo_voigt_area, _symmetric),
    "gaussian": Entry(closed.gaussian, (), lambda: closed.GAUSSIAN_AREA, _symmetric),
    "lorentzian": Entry(closed.lorentzian, (), lambda: closed.LORENTZIAN_AREA, _symmetric),
    "voigt": Entry(voigt, (_ETA,), voigt_area, _symmetric),
    "emg": Entry(emg, (Parameter("tail", 1.0, -50.0, 50.0, 2.0),), emg_area, emg_lower_side),
    "split_pseudo_voigt": Entry(
        closed.split_pseudo_voigt, (_ETA, Parameter("asymmetry", 0.0, -0.9, 0.9, 0.5)), closed.pseudo_voigt_area
    ),
    "pearson_vii": Entry(
        closed.pearson_vii, (Parameter("exponent", 2.0, 0.6, 100.0, 10.0),), closed.pearson_vii_area, _symmetric
    ),
    "fano": Entry(closed.fano, (Parameter("coupling", 0.0, -5.0, 5.0, 0.5),), None),
    "doniach_sunjic": Entry(doniach_sunjic, (_ALPHA,), None),
    "hansen_voigt": Entry(hansen_voigt, (_ETA,), hansen_voigt_area, _symmetric),
    "broadened_doniach_sunjic": Entry(
        broadened_doniach_sunjic, (_ALPHA, Parameter("broadening", 0.5, 0.0, MOST_BROADENING, 0.3)), None
    ),
}

_RESERVED = ("position", "height", "fwhm", "area", "present", "shape", "span", "parameters", "replace")


def own_parameters(function: Callable) -> tuple[Parameter, ...]:
    """The parameters of a user's shape function: its arguments after ``fwhm``.

    Their defaults are the starting values, which are NaN where there is no default. Keyword-only arguments, and those
    whose default is not a number, are treated as the user's settings and are not fitted.
    """
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    signature = inspect.signature(function)
    try:
        signature.bind_partial(*range(4))
    except TypeError as error:
        raise ValueError("a shape function must take (x, position, height, fwhm, ...)") from error
    found = []
    for argument in [a for a in signature.parameters.values() if a.kind in positional][4:]:
        if argument.default is argument.empty:
            found.append(Parameter(argument.name, math.nan))
        elif isinstance(argument.default, int | float) and not isinstance(argument.default, bool):
            found.append(Parameter(argument.name, float(argument.default)))
    for parameter in found:
        if parameter.name in _RESERVED:
            raise ValueError(f"a shape's own parameter cannot be named {parameter.name!r}")
    return tuple(found)
