"""Every public numerical function, as a function of one vector. ``test_every_function`` transforms each."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from signals import gaussian, noise

import spectrajax as sj
from spectrajax.baseline._methods import METHODS

N = 200
X = np.arange(N, dtype=float)
LINE = 5 + 0.01 * X
PEAKS = gaussian(70.3, 10, 8, X) + gaussian(140.6, 6, 10, X)
Y = LINE + 0.5 * PEAKS + 5 / (1 + ((X - 70.3) / 4) ** 2) + 3 / (1 + ((X - 140.6) / 5) ** 2) + noise(0, N)
KEY = 0


class Case(NamedTuple):
    """``error`` is how far, as a share of their size, derivatives may be from finite differences.

    It is above rounding only where the docs hold an estimate constant to the derivative, and None where the result is
    discontinuous or random. ``single`` is the same for float32 against float64.
    """

    function: Callable
    start: np.ndarray
    error: float | None = 1e-4
    single: float | None = 1e-3


def peaks(v):
    return sj.Peaks(v[:2], v[2:4], v[4:6], eta=0.4)


def with_arguments(function, **options):
    """The vector holds y, then x, then the logarithms of lam and of the noise."""
    return lambda v: function(v[:N], v[N:-2], lam=jnp.exp(v[-2]), noise=jnp.exp(v[-1]), **options)


def own_shape(power, x, position, height, fwhm):
    return height * (1 + (2 ** (1 / power) - 1) * (2 * (x - position) / fwhm) ** 2) ** -power


def soft_threshold(width, residual, valid):
    return jax.nn.sigmoid(2 - residual / width)


def with_errors(result):
    """In logarithms, so that each counts alike."""
    covariance = -result.covariance()["height"]["fwhm"][0, :1]
    return jnp.log(jnp.concatenate([result.peaks.area[:2], result.stderr.area[:2], covariance]))


def fitted(y, x, **options):
    shape = jax.tree_util.Partial(own_shape, 2 + options["noise"])
    return with_errors(sj.fit(y, x, position=[70, 140], shape=shape, **options))


def sampled(method, y):
    return method(jax.random.key(KEY), y, position=[70], draws=100, lam=1e5, noise=0.1, progress=False).peaks.position


def calibrated(v):
    curve = sj.quantify.calibrate(v[:5], v[5:10], weights="1/x", degree=2)
    return curve.lod + sum(curve.predict(v[10:]))


def simulated(name, *arguments, **options):
    return lambda v: v * getattr(sj.simulate, name)(jax.random.key(KEY), *arguments, **options).y[:3]


SIX, EVERYTHING = np.array([70.0, 141, 9, 6, 8, 11]), np.r_[Y, X, np.log([1e5, 0.1])]
SMALL = {"lam": 1e4, "tol": 0.0, "max_iter": 3}
STATED = {  # with these, no estimate is held constant
    "asls": SMALL,
    "airpls": SMALL,
    "arpls": SMALL,
    "aspls": SMALL,
    "modpoly": {},
    "imodpoly": {},
    "snip": {"max_half_window": 15},
    "opening": {"half_window": 15},
    "rubberband": {},
    "wavelet": {"num_std": 0},
}

CASES = {
    "analyze": Case(lambda v: with_errors(with_arguments(sj.analyze, max_peaks=4)(v)), EVERYTHING, 0.02, 0.01),
    "fit": Case(with_arguments(fitted), EVERYTHING, 1e-3),
    "log_likelihood": Case(with_arguments(functools.partial(sj.log_likelihood, peaks(SIX))), EVERYTHING),
    "objective": Case(
        lambda y: (lambda p: p.peaks(p.start).area)(sj.objective(y, position=[70, 140], lam=1e5, noise=0.1)), Y, 0.02
    ),
    "evaluate": Case(lambda v: sj.evaluate(peaks(v), X), SIX),
    "match": Case(lambda v: sj.match(peaks(v), [140, 20, 70], 5).area, SIX),
    "amortized.infer": Case(lambda y: sj.amortized.infer(y, max_peaks=4, fallback=False).peaks.area[:2], Y, 0.1, 0.01),
    "baseline.whittaker": Case(
        lambda v: sj.baseline.whittaker(v[:N], v[N:-2], lam=jnp.exp(v[-2]), weights=jnp.exp(v[-1])), EVERYTHING
    ),
    "baseline.reweighted": Case(
        lambda v: sj.baseline.reweighted(v[:N], rule=jax.tree_util.Partial(soft_threshold, v[N]), **SMALL).baseline,
        np.r_[Y, 0.5],
        1e-3,
    ),
    **{
        f"baseline.{name}": Case(
            lambda y, name=name: METHODS[name](y, **STATED.get(name, {})).baseline, Y, 1e-3 if name in STATED else 0.1
        )
        for name in METHODS
    },
    **{
        f"bayes.{name}": Case(functools.partial(sampled, getattr(sj.bayes, name)), Y - PEAKS * (X > 105), None, 1e-3)
        for name in ("laplace", "svi", "nuts", "gibbs")
    },
    "clean.despike": Case(lambda y: sj.clean.despike(y)[0], Y + 30 * (X == 20)),
    "clean.estimate_noise": Case(sj.clean.estimate_noise, Y, None),
    "convert.absorbance": Case(lambda v: sj.convert.absorbance(v, percent=True), SIX),
    "convert.raman_shift": Case(lambda v: sj.convert.raman_shift(v[1:], v[0]), SIX + 500),
    "detect.cwt": Case(lambda y: sj.detect.cwt(y, (2.0, 5.0)), Y),
    **{
        f"detect.{name}": Case(lambda y, name=name: getattr(sj.detect, name)(y, max_peaks=2).position, Y, 0.1)
        for name in ("matched_filter", "cwt_lsnr", "ridge_lines", "derivative", "localizer")
    },
    "lineshapes.area": Case(lambda v: sj.lineshapes.area("emg", v[0], v[2], v[4], tail=v[5] / 10), SIX),
    **{
        f"lineshapes.{name}": Case(
            lambda v, name=name: getattr(sj.lineshapes, name)(jnp.arange(N) + v[0], *v[1:]),
            np.array([0.2, 70, 9, 8, *own]),
        )
        for name, own in {
            "gaussian": [],
            "lorentzian": [],
            "pseudo_voigt": [0.4],
            "split_pseudo_voigt": [0.4, 0.2],
            "hansen_voigt": [0.4],
            "voigt": [0.4],
            "emg": [1.3],
            "pearson_vii": [2.2],
            "fano": [0.2],
            "doniach_sunjic": [0.13],
            "broadened_doniach_sunjic": [0.13, 0.6],
        }.items()
    },
    "localize.convolution_softmax": Case(
        lambda y: sj.localize.convolution_softmax(sj.localize.ricker_start(N, 3.0), y / 20), Y
    ),
    "localize.ricker_start": Case(lambda v: sj.localize.ricker_start(N, v[0]).kernel, np.array([3.0])),
    "localize.wavelet": Case(lambda y: sj.localize.wavelet(y, 3.0), Y),
    "localize.best_width": Case(lambda y: sj.localize.best_width(y[None], [69.0], widths=(2, 4))[1], Y),
    "localize.oracle_peak": Case(lambda y: sj.localize.oracle_peak(y, LINE), Y),
    "localize.oracle_convolution": Case(lambda y: sj.localize.oracle_convolution(y, LINE, PEAKS[60:81]), Y),
    "losses.matching": Case(lambda v: sj.losses.matching(peaks(v), peaks(SIX + 1)), SIX),
    "losses.distance": Case(
        lambda y: jnp.stack([sj.losses.distance(y, PEAKS, metric=m) for m in ("wasserstein", "angle", "rmse")]), Y
    ),
    "losses.negative_log_likelihood": Case(lambda v: sj.losses.negative_log_likelihood(peaks(v), Y, noise=0.1), SIX),
    "quantify.calibrate": Case(calibrated, np.array([1, 2, 4, 8, 16, 10.5, 19, 41, 76, 150, 60])),
    # Random numbers differ between float32 and float64.
    **{
        f"simulate.{name}": Case(simulated(name), np.ones(3), single=None)
        for name in ("standard", "chromatogram", "hansen", "qian", "raman", "rough", "schmidt")
    },
    "simulate.recombined": Case(
        lambda y: sj.simulate.recombined(jax.random.key(KEY), y[None], LINE[None])[0], Y, None, None
    ),
}

NOT_NUMERICAL = {
    "files, figures and tables": ["read", "io", "plot", "interop", "maps", "batch", "quantify.suitability"],
    "loops on the host": [
        "training",
        "convert.calibrate_axis",
        "amortized.train",
        "localize.train",
        "baseline.train_resunet",
        "baseline.fit_memberships",
    ],
    "they give networks": [
        "amortized.shipped_guide",
        "baseline.shipped_resunet",
        "detect.shipped_localizer",
        "localize.load",
    ],
    "for NumPyro and Optax to call": ["bayes.model", "amortized.numpyro_guide", "amortized.cyclic_schedule"],
}
