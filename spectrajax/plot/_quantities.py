"""Infer the quantities on a spectrum's axes, and the conventional direction of x, from its units and metadata."""

import re
from typing import TypedDict

import numpy as np

from spectrajax._core.spectrum import Spectrum

# The keys under which files name the quantities of x and y, and the technique.
_AXIS_KEYS = ("axis", "axisname", "energy axis", "xlabel")
_SIGNAL_KEYS = ("ylabel",)
_TECHNIQUE_KEYS = ("technique", "datatype", "data type")

# Each usual spelling of a unit of x, its symbol, and what it measures unless the file says more.
_WAVENUMBER = "cm⁻¹"
_X_UNITS = (
    (r".*(1/cm|cm\^?[-−]1|cm⁻¹|wave.?numbers?).*", _WAVENUMBER, "Wavenumber"),
    (r"nm|nanomet(er|re)s?", "nm", "Wavelength"),
    (r"[uµμ]m|micromet(er|re)s?|microns?", "µm", "Wavelength"),
    (r"min(ute)?s?\.?", "min", "Time"),
    (r"s|sec(ond)?s?", "s", "Time"),
    (r"ms", "ms", "Time"),
    (r"h|hours?", "h", "Time"),
    (r"ev", "eV", "Energy"),
    (r"kev", "keV", "Energy"),
    (r"deg(ree)?s?\.?|°", "°", "Angle"),
    (r"ppm", "ppm", "Chemical shift"),
    (r"hz", "Hz", "Frequency"),
    (r"ml", "mL", "Volume"),
    (r"channels?", "", "Channel"),
)
_STATED = {
    r"binding|^b\.?e\b": "Binding energy",
    r"kinetic|^k\.?e\b": "Kinetic energy",
    r"(2|two).?(theta|θ)": "2θ",
    r"chemical.?shift|^ppm$": "Chemical shift",
}
_COUNTS = r"(ccd )?(counts?|cnts?|cts)"
_Y_QUANTITIES = "absorbance|transmittance|reflectance"
_INFRARED = rf"{_Y_QUANTITIES}|kubelka|log\(1/r\)|single beam|infrared|\b(ft-?|n)?ir\b"
_LARGEST_SHIFT = 6000  # in 1/cm; no Raman band lies beyond, while absolute wavenumbers of emission lie far beyond


class Labels(TypedDict):
    """Keywords of the functions that draw a signal."""

    x_label: str
    y_label: str
    descending: bool


def labels(spectrum: Spectrum) -> Labels:
    """The labels of a spectrum's axes, and the direction in which that kind of spectrum is usually drawn.

    They follow from the units and the metadata. Infrared spectra, binding energies and NMR spectra run from high to
    low. The functions of this module use them wherever ``y`` is a ``Spectrum``.

    Args:
        spectrum: a ``Spectrum``, as from ``read``. An axis whose unit the file does not state gets no label.

    Returns:
        ``x_label``, ``y_label`` and ``descending``, which ``analysis`` and the like take as keywords.

    Examples:
        >>> import numpy as np
        >>> import spectrajax as sj
        >>> sj.plot.labels(sj.Spectrum(np.arange(600.0, 4000), np.ones(3400), "1/CM", "ABSORBANCE"))
        {'x_label': 'Wavenumber (cm⁻¹)', 'y_label': 'Absorbance', 'descending': True}
    """
    quantity, descending = _x_quantity(spectrum)
    unit = x_symbol(spectrum)
    x_label = f"{quantity} ({unit})" if quantity and unit else quantity or unit
    y_label = _y_label(spectrum.y_unit.strip(), _fact(spectrum, _SIGNAL_KEYS))
    return {"x_label": x_label, "y_label": y_label, "descending": descending}


def _fact(spectrum: Spectrum, keys: tuple[str, ...]) -> str:
    """The value of the first of ``keys`` that is in the metadata, without any unit in brackets."""
    stated = (str(value) for key, value in spectrum.metadata.items() if key.lower() in keys and value)
    return re.sub(r" [(\[][^()\[\]]*[)\]]$", "", next(stated, "").strip())


def _x_unit(spectrum: Spectrum) -> tuple[str, str]:
    unit = spectrum.x_unit.strip()
    return next(((symbol, of) for spelt, symbol, of in _X_UNITS if re.fullmatch(spelt, unit, re.I)), (unit, ""))


def x_symbol(spectrum: Spectrum) -> str:
    """The unit of x as a paper prints it."""
    return _x_unit(spectrum)[0]


def _x_quantity(spectrum: Spectrum) -> tuple[str, bool]:
    """The name of the quantity on x, and whether it is drawn from high to low."""
    (unit, usual), stated = _x_unit(spectrum), _fact(spectrum, _AXIS_KEYS)
    others = (_fact(spectrum, keys) for keys in (_SIGNAL_KEYS, _TECHNIQUE_KEYS))
    said = " ".join([spectrum.x_unit, spectrum.y_unit, stated, *others]).lower()
    if unit == _WAVENUMBER:
        if re.search(r"raman|shift|\brel\.", said):
            return "Raman shift", False
        if re.search(_INFRARED, said):  # tested before the laser, since an interferometer has a laser too
            return usual, True
        scattered = re.search(_COUNTS, said) or "laser" in " ".join(spectrum.metadata).lower() or np.any(spectrum.x < 0)
        return "Raman shift" if scattered and np.all(spectrum.x < _LARGEST_SHIFT) else usual, False
    for words, quantity in _STATED.items():
        if usual in ("", "Energy", "Angle") and re.search(words, stated, re.I):
            return quantity, quantity in ("Binding energy", "Chemical shift")
    if usual == "Angle":  # a diffractometer that scans another angle names it
        return stated or ("2θ" if re.search(_COUNTS + "|cps", said) else usual), False
    return usual or stated, usual == "Chemical shift" or (usual == "Frequency" and "nmr" in said)


def _y_label(unit: str, stated: str) -> str:
    if re.match(_Y_QUANTITIES, stated, re.I) and stated.lower() != unit.lower():
        return stated.capitalize() + f" ({unit})" * bool(unit)
    if found := re.fullmatch(rf"%? ?({_Y_QUANTITIES})", unit, re.I):
        return found[1].capitalize() + " (%)" * ("%" in unit)
    # The unit field holds a quantity's name.
    if re.search(f"{_Y_QUANTITIES}|intensity|abundance|kubelka|log", unit, re.I):
        return unit[0].upper() + unit[1:]
    if unit in ("AU", "mAU"):
        return f"Absorbance ({unit})"
    if found := re.fullmatch(rf"{_COUNTS}(?P<rate>/s(ec)?)?|(?P<cps>cps)", unit, re.I):
        return "Intensity (counts/s)" if found["rate"] or found["cps"] else "Intensity (counts)"
    if not unit and re.fullmatch(f"(raman )?intensity|{_COUNTS}", stated, re.I):  # and not, say, "Processed #1"
        return stated.capitalize()
    return f"Signal ({unit})" if unit else "Signal"
