"""Peaks to and from lmfit's models and parameters.

lmfit's conventions differ from this library's. Its ``amplitude`` is the area. Its pseudo-Voigt ``fraction`` is the
Lorentzian's share of the area, not of the height. For an asymmetric shape, its ``center`` is not the apex.
"""

import functools
import math
import operator
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, SupportsFloat

import numpy as np

from spectrajax._core.extras import optional
from spectrajax._results.peaks import Peaks, fields_of, named_shape
from spectrajax.lineshapes import _departures, _doniach_sunjic, _emg, _voigt, area
from spectrajax.lineshapes._closed_form import GAUSSIAN_AREA, LORENTZIAN_AREA, real

if TYPE_CHECKING:
    import lmfit

__all__ = ["from_lmfit", "to_lmfit"]

_SIGMAS = math.sqrt(8 * math.log(2))
# The least Gaussian fraction of a Voigt's width. It changes the curve by 1e-6, and below it lmfit finds no gradient.
_LEAST_GAUSSIAN = 1e-3
_MODELS = {
    "gaussian": "GaussianModel",
    "lorentzian": "LorentzianModel",
    "pseudo_voigt": "PseudoVoigtModel",
    "voigt": "VoigtModel",
    "emg": "ExponentialGaussianModel",
    "pearson_vii": "Pearson7Model",
    "doniach_sunjic": "DoniachModel",
}


def _checked(kind: object) -> str:
    if not isinstance(kind, str) or kind not in _MODELS:
        raise ValueError(f"shape must be one that lmfit has too ({', '.join(_MODELS)}), not {kind!r}")
    return kind


def _form(kind: str, own: Mapping[str, float]) -> tuple[dict[str, float], float, float]:
    """lmfit's parameters for a peak at 0 of unit height and FWHM: the shape's, then ``center`` and ``amplitude``."""
    amplitude, center = float(area(kind, 0, 1, 1, span=None, **own)), 0.0
    form = {"sigma": 1 / _SIGMAS if kind == "gaussian" else 0.5}
    if kind == "pseudo_voigt":
        form["fraction"] = own["eta"] * LORENTZIAN_AREA / amplitude
    elif kind == "voigt":
        width = float(_voigt._width(real(own["eta"]))[0])
        form = {
            "sigma": max(math.sqrt(1 - own["eta"]), _LEAST_GAUSSIAN) / _SIGMAS / width,
            "gamma": own["eta"] / 2 / width,
        }
    elif kind == "emg":
        if own["tail"] <= 0:
            raise ValueError(f"tail must be positive for lmfit, which has no fronting peak, not {own['tail']:g}")
        apex, log_width, *_ = map(float, _emg._geometry(real(math.asinh(own["tail"]))))
        sigma = math.exp(-log_width)
        form, center = {"sigma": sigma, "gamma": 1 / (own["tail"] * sigma)}, -apex * sigma
    elif kind == "pearson_vii":
        form = {"sigma": 0.5 / math.sqrt(2 ** (1 / own["exponent"]) - 1), "expon": own["exponent"]}
    elif kind == "doniach_sunjic":
        alpha = own["alpha"]
        if alpha > 0:
            raise ValueError(f"alpha must not be positive for lmfit, whose tail lies towards lower x, not {alpha:g}")
        apex, sigma = _doniach_sunjic._apex(alpha, np), math.exp(-float(_doniach_sunjic._log_width(real(-alpha))[0]))
        form, center = {"sigma": sigma, "gamma": -alpha}, -apex * sigma
        amplitude = sigma ** (1 + alpha) / _doniach_sunjic._profile(apex, alpha, np)
    return form, center, amplitude


def _powers(kind: str, own: Mapping[str, float]) -> dict[str, float]:
    """The power of the FWHM with which each of lmfit's parameters scales."""
    return {"sigma": 1, "gamma": {"voigt": 1, "emg": -1}.get(kind, 0), "amplitude": 1 + own.get("alpha", 0)}


def to_lmfit(peaks: Peaks, *, shape: str | Sequence[str] | None = None) -> tuple["lmfit.Model", "lmfit.Parameters"]:
    """An lmfit model and its parameters for one spectrum's present peaks. Slot ``k`` gets the prefix ``pk_``.

    Every parameter is free. lmfit's default upper limits suit only some units of x, so they are removed, except that of
    ``fraction``. The corrections for ``lean`` and the wings have no counterpart in lmfit, and are
    dropped with a warning.

    lmfit's conventions differ from this library's. Its ``amplitude`` is the area. Its pseudo-Voigt ``fraction`` is the
    Lorentzian's share of the area, not of the height. For an asymmetric shape, its ``center`` is not the apex.

    Args:
        peaks: the peaks of one spectrum.
        shape: their line shape, if the peaks do not record it.

    Returns:
        A sum of lmfit models, one for each peak, and the parameters at which it gives the peaks' curve. Use them as the
        start for ``model.fit(y, parameters, x=x)``.

    Raises:
        ValueError: if no peak is present, or lmfit has no such shape.
        ImportError: if lmfit is not installed.

    Examples:
        >>> import spectrajax as sj
        >>> model, parameters = sj.interop.to_lmfit(sj.Peaks(position=40, height=3, fwhm=4, shape="lorentzian"))
        >>> parameters["p0_center"].value, parameters["p0_sigma"].value
        (40.0, 2.0)

    References:
        Newville, Stensitzki, Allen and Ingargiola, "LMFIT: Non-linear least-square minimization and curve-fitting for
        Python", Zenodo (2014). https://doi.org/10.5281/zenodo.11813
    """
    models = optional("lmfit.models", "lmfit")
    resolved = named_shape(peaks, shape)
    if peaks.position.ndim != 1 or not peaks.present.any():
        raise ValueError("peaks must be those of one spectrum, with at least one present")
    if any(np.any(fields_of(peaks).get(name, 0) * peaks.present) for name in _departures.NAMES):
        warnings.warn(
            "lmfit has no lean or wings, so its curve will differ from these peaks; exact_shape=True fits without them",
            stacklevel=2,
        )
    parts = []
    values: dict[str, float] = {}
    for k in np.flatnonzero(peaks.present):
        kind, fields = _checked(resolved.kinds[k % len(resolved.kinds)]), fields_of(peaks)
        own = {
            p.name: float(fields[p.name][k]) if p.name in fields else p.start
            for p in resolved.own[k % len(resolved.own)]
        }
        form, center, amplitude = _form(kind, own)
        fwhm, powers = float(peaks.fwhm[k]), _powers(kind, own)
        form["amplitude"] = amplitude * float(peaks.height[k])
        values |= {f"p{k}_{name}": value * fwhm ** powers.get(name, 0) for name, value in form.items()}
        values[f"p{k}_center"] = float(peaks.position[k]) + center * fwhm
        parts.append(getattr(models, _MODELS[kind])(prefix=f"p{k}_"))
    model = functools.reduce(operator.add, parts)
    parameters = model.make_params()
    for name, value in values.items():
        parameter = parameters[name]
        low, high = parameter.min, parameter.max
        # Only the fraction has physical bounds; lmfit's others depend on the units of x.
        if not name.endswith("_fraction"):
            low, high = low if low < value else -math.inf, math.inf
        parameter.set(min=low, max=high)
        parameter.set(value=min(max(value, low), high), expr="", vary=True)
    parameters.update_constraints()
    return model, parameters


def _own(kind: str, given: Mapping[str, float]) -> dict[str, float]:
    if kind == "pseudo_voigt":
        lorentzian, gaussian = given["fraction"] / LORENTZIAN_AREA, (1 - given["fraction"]) / GAUSSIAN_AREA
        return {"eta": lorentzian / (lorentzian + gaussian)}
    if kind == "voigt":
        lorentzian = 2 * given.get("gamma", given["sigma"])
        return {"eta": 2 * lorentzian / (lorentzian + math.hypot(lorentzian, 2 * _SIGMAS * given["sigma"]))}
    if kind == "emg":
        return {"tail": 1 / (given["gamma"] * given["sigma"])}
    if kind == "pearson_vii":
        return {"exponent": given["expon"]}
    return {"alpha": -given["gamma"]} if kind == "doniach_sunjic" else {}


def from_lmfit(
    parameters: Mapping[str, SupportsFloat],
    *,
    shape: str | Sequence[str] = "pseudo_voigt",
    prefixes: Sequence[str] | None = None,
) -> Peaks:
    """``Peaks`` from lmfit's parameters, or from a dict of their values.

    Args:
        parameters: the parameters under lmfit's names, with their prefixes.
        shape: the name of a line shape, or a list with one for each prefix.
        prefixes: the prefixes of the peaks to convert. By default, every prefix that has a ``center``.

    Returns:
        A peak for each prefix, in their order, with the same curve as lmfit's model. This undoes ``to_lmfit``.

    Raises:
        ValueError: if a parameter that the shape needs is missing.

    Examples:
        >>> import spectrajax as sj
        >>> sj.interop.from_lmfit({"center": 40, "sigma": 2, "amplitude": 9}, shape="lorentzian").fwhm.tolist()
        [4.0]

    References:
        Newville, Stensitzki, Allen and Ingargiola, "LMFIT: Non-linear least-square minimization and curve-fitting for
        Python", Zenodo (2014). https://doi.org/10.5281/zenodo.11813
    """
    if prefixes is None:
        prefixes = [name.removesuffix("center") for name in parameters if name.endswith("center")]
    kinds = list(shape) if isinstance(shape, list | tuple) else [shape] * len(prefixes)
    if not prefixes or len(kinds) != len(prefixes):
        raise ValueError(f"parameters must hold a peak for each shape, but have the prefixes {list(prefixes)}")
    found = []
    for prefix, kind in zip(prefixes, map(_checked, kinds), strict=True):
        given = {
            name.removeprefix(prefix): float(value) for name, value in parameters.items() if name.startswith(prefix)
        }
        try:
            own = _own(kind, given)
            form, center, amplitude = _form(kind, own)
            width = "gamma" if kind == "voigt" and own["eta"] > 0.5 and "gamma" in given else "sigma"
            fwhm = given[width] / form[width]
            height = given["amplitude"] / (amplitude * fwhm ** _powers(kind, own)["amplitude"])
            found.append({"position": given["center"] - center * fwhm, "height": height, "fwhm": fwhm, **own})
        except KeyError as error:
            raise ValueError(f"parameters lack {prefix}{error.args[0]}, which a {kind} peak needs") from None
    fields: dict[str, Any] = {name: [peak.get(name, 0) for peak in found] for peak in found for name in peak}
    return Peaks(shape=shape, **fields)
