"""The usual pipeline: subtract pybaselines' arPLS, run SciPy's find_peaks, and fit with curve_fit or lmfit."""

import warnings

import numpy as np
from lmfit.models import PseudoVoigtModel
from pybaselines import Baseline
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import curve_fit
from scipy.signal import find_peaks

AREAS = np.array([np.sqrt(np.pi / np.log(16)), np.pi / 2])  # of a Gaussian and a Lorentzian of unit height and FWHM
# Tuned to the standard task: arPLS's stiffness, the blur in samples, and the least prominence and height of a peak.
LAM, BLUR, PROMINENCE, HEIGHT = 1e6, 1.5, 2.5, 1.75
FAR = 40  # squared half widths, beyond which a Gaussian is not evaluated: its subnormal values would slow the peers


def detect(y, x, fitter):
    """The corrected signal, and rows of rough position, height and FWHM."""
    corrected = y - fitter.arpls(y, lam=LAM)[0]
    index, found = find_peaks(gaussian_filter1d(corrected, BLUR), prominence=PROMINENCE, height=HEIGHT, width=2)
    return corrected, np.column_stack([x[index], corrected[index], found["widths"] * (x[1] - x[0])])


def _pseudo_voigts(x, *flat):
    position, height, fwhm, eta = np.reshape(flat, (-1, 4)).T[..., None]
    squared = (2 * (x - position) / fwhm) ** 2
    return np.sum(height * (eta / (1 + squared) + (1 - eta) * 0.5 ** np.minimum(squared, FAR)), 0)


def with_curve_fit(corrected, x, rough):
    """Rows of position, height, FWHM and area, and the same for their standard errors."""
    start = np.column_stack([rough, np.full(len(rough), 0.5)]).ravel()
    try:
        best, covariance = curve_fit(_pseudo_voigts, x, corrected, start)
    except RuntimeError:
        best, covariance = start, np.full((len(start),) * 2, np.nan)
    values, errors = [], []
    for k, (position, height, fwhm, eta) in enumerate(best.reshape(-1, 4)):
        block, unit = covariance[4 * k : 4 * k + 4, 4 * k : 4 * k + 4], AREAS @ [1 - eta, eta]
        slope = np.array([0, fwhm * unit, height * unit, height * fwhm * np.diff(AREAS)[0]])
        values.append([position, height, abs(fwhm), height * abs(fwhm) * unit])
        errors.append(np.sqrt([*np.diag(block)[:3], slope @ block @ slope]))
    return np.array(values), np.array(errors)


def named_on_a_parabola(y, x, start):
    """curve_fit on known peaks and a parabola together. ``start`` has rows of position, height, FWHM and eta."""
    along = (x - x[0]) / np.ptp(x)
    return curve_fit(
        lambda _, *p: _pseudo_voigts(x, *p[3:]) + np.polyval(p[:3], along), x, y, [0, 0, y[0], *start.flat]
    )


def with_lmfit(corrected, x, rough):
    """The same, with lmfit's own pseudo-Voigt model."""
    parts = [PseudoVoigtModel(prefix=f"p{k}_") for k in range(len(rough))]
    model = sum(parts[1:], parts[0])
    start = model.make_params()
    for k, (position, height, fwhm) in enumerate(rough):
        for name, value in (("center", position), ("sigma", fwhm / 2), ("amplitude", 1.3 * height * fwhm)):
            start[f"p{k}_{name}"].set(value=value)
    best = model.fit(corrected, start, x=x).params
    rows = [[best[f"p{k}_{name}"] for name in ("center", "height", "fwhm", "amplitude")] for k in range(len(rough))]
    return np.array([[p.value for p in row] for row in rows]), np.array(
        [[p.stderr for p in row] for row in rows], float
    )


def pipeline(ys, x, fit):
    """For each spectrum, its peaks' values and errors."""
    fitter, results = Baseline(x), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for y in ys:
            corrected, rough = detect(y, x, fitter)
            results.append(fit(corrected, x, rough) if len(rough) else (np.zeros((0, 4)),) * 2)
    return results
