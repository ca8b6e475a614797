"""What the names of columns and arrays say about them."""

import functools
import re

# The most specific name comes first, since a Raman export may also list the wavelength and the absolute wavenumber.
AXES = ("raman.?shift", "wave.?number", "x.axis", r"^wave\b", "theta|θ", "energy", "wave.?length", r"\btime|^time")
SIGNALS = (
    *("dark.?subtracted", "processed|corrected", "intensity", "^value"),
    *("absorbance", "reflectance", "transmittance", "irradiance", "counts", "signal"),
)
# These name an axis in some files, and a position or a setting in others.
OTHER_AXES = r"(?<![a-z])(x|shift|volume|elution|retention|rt|channel|frequency|angle|ppm|m/z|mz|lambda|λ)(?![a-z])"
SPECTRAL = r"raman|shift|wave|x.axis|theta|θ|energy|cm-1|1/cm|(?<![a-z])(nm|ppm|m/?z|frequency|retention)(?![a-z])"
ERRORS = r"(?<![a-z])([yi]|st(an)?d(ard)?)?(err(or)?s?|sigma|σ|esd|st(an)?d?(ard)?\W{0,2}dev\w*|uncertaint\w+)(?![a-z])"
SPREADS = r"(?<![a-z])(std|sd)(?![a-z]|[\W_]*\d)"  # errors if beside a mean, and otherwise a standard or a sample
MEANS = "|".join([*SIGNALS, r"mean|average|avg|^y$"])
CALIBRATIONS = r"^(dark|white|ref(erence)?)\b"  # what a spectrometer logs beside its result
RAMPS = r"base.?line|background|bkg|\bfit|temp|gradient"  # columns that may be as evenly spaced as an axis
COUNTERS = r"^(|pixel|index|id|no\.?|#|row|unnamed: 0)$"

# Single capitals other than K, V and W are left out, because they more often label samples.
_UNIT = re.compile(
    r"[nµμumc]?[msl]|h|[mµμun]?[VWg]|[pnµμum]A|K|°[CF]?|% ?[TR]?|Å|(?i:"
    r"(rel\. )?(1/(cm|nm|a|å)|(cm|nm|a|å)(\^?-1|⁻¹))|nm|[km]?ev|[kmg]?hz|ppm|m/z|deg(rees?)?|"
    r"min(utes)?|sec(onds)?|ml|pixels?|"
    r"(ccd )?(counts?|cts)(/s)?|cps|[mµμu]?au|a\.? ?u\.?|arb\.?( ?units?)?|abs|od|r[fi]u|mdeg|"
    r"[mµμu]s/cm|m?bar|[km]pa|psi|ml/min|[mµμu]?w/\S+)"
)
_LONGEST = 200  # characters of a name that are looked at
_BRACKETS = re.compile(r"[(\[]([^()\[\]]*[^\d()\[\]][^()\[\]]*)[)\]]\s*$")


@functools.cache
def _any_of(patterns: tuple[str, ...]) -> re.Pattern:
    return re.compile("|".join(patterns), re.I)


def says(name: str, *patterns: str) -> bool:
    return bool(_any_of(patterns).search(name[:_LONGEST]))


def is_unit(text: str) -> bool:
    """Whether ``text`` is a common unit. That is enough to tell a row of units from a row of names."""
    return bool(_UNIT.fullmatch(text))


def unit_in(name: str) -> str:
    """The unit in ``Time (min)``, ``Time / min``, ``Time, min`` or ``min``."""
    if bracketed := _BRACKETS.search(name[-_LONGEST:]):
        return bracketed[1].strip()
    endings = [name, *(name[mark.end() :] for mark in re.finditer(r"[/,] *", name[:_LONGEST]))]
    return next((ending for ending in endings if is_unit(ending) and (len(ending) > 1 or ending != name)), "")


def stem(name: str) -> str:
    """The name without its unit, and without the number or letter that distinguishes it from similar names."""
    return re.sub(r"[\W_][A-Z]$|[\W\d_]", "", _BRACKETS.sub("", name[:_LONGEST]).strip()).lower()
