"""Pair peaks with known lines, when the axis is distorted and both lists have entries that the other lacks.

Each peak is either one of the lines or a *stray*. A line's observed position is a linear function of unknown distortion
coefficients, which have a Gaussian prior. The method is multiple-hypothesis tracking: peaks are taken one by one, each
hypothesis about them updates its coefficients as a Kalman filter does, and the likeliest hypotheses are kept. A
hypothesis's score is its log Bayes factor against the peaks being unrelated to the lines. For unrelated peaks, the
probability that the score ever exceeds log T is at most 1 / T.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtr

STRAY = -1
# Hypotheses this far behind the best in log evidence are dropped. Several good pairs could not make up the gap.
_SCORE_MARGIN = 25.0


class Distortions(NamedTuple):
    """Equally likely priors. In each, the lines appear at ``mean + modes @ z``, where ``z`` is standard normal."""

    mean: Float[np.ndarray, "priors lines"]
    modes: Float[np.ndarray, "priors lines modes"]
    # The σ of a peak about its line, in peak widths, for each normal of a mixture.
    scatter: Float[np.ndarray, "priors kinds"]


class Observed(NamedTuple):
    """The observed peaks, ordered with those likeliest to be lines first."""

    position: Float[np.ndarray, " peaks"]
    width: Float[np.ndarray, " peaks"]
    window: tuple[float, float]  # the range in which a line would be seen
    density: Float[np.ndarray, " peaks"]  # the probability density of a stray at each peak's position
    affinity: Float[np.ndarray, "peaks lines"] | float = 0.0  # each pair's log odds, from everything but position


class Hypotheses(NamedTuple):
    """Hypotheses about the pairing, with the likeliest first."""

    lines: Int[np.ndarray, "hypotheses peaks"]  # the line of each peak so far, or STRAY
    evidence: Float[np.ndarray, " hypotheses"]
    highest: Float[np.ndarray, " hypotheses"]  # the highest evidence reached so far
    prior: Int[np.ndarray, " hypotheses"]
    z: Float[np.ndarray, "hypotheses modes"]
    root: Float[np.ndarray, "hypotheses modes modes"]  # a square root of the covariance of z


def _init(distortions: Distortions) -> Hypotheses:
    count, _, modes = distortions.modes.shape
    evidence, roots = np.full(count, -np.log(count)), np.tile(np.eye(modes), (count, 1, 1))
    return Hypotheses(np.zeros((count, 0), int), evidence, evidence, np.arange(count), np.zeros((count, modes)), roots)


def _step(state: Hypotheses, distortions: Distortions, peaks: Observed, expected: float, most: int) -> Hypotheses:
    """Branch each hypothesis on what the next peak is."""
    count, i = state.lines.shape
    modes = distortions.modes[state.prior]
    place = distortions.mean[state.prior] + (modes @ state.z[..., None])[..., 0]
    loading = modes @ state.root
    spread = np.einsum("hlm,hlm->hl", loading, loading)
    noise = (distortions.scatter[state.prior] * peaks.width[i]) ** 2
    free = np.ones((count, place.shape[1] + 1), bool)
    np.put_along_axis(free, state.lines, False, -1)  # STRAY marks the spare last column
    free = free[:, :-1]

    sd = np.sqrt(spread + noise[:, :1])
    in_view = np.sum(free * (ndtr((peaks.window[1] - place) / sd) - ndtr((peaks.window[0] - place) / sd)), -1)
    is_line = (np.sum(state.lines != STRAY, -1) + expected) / (i + expected + 1)  # Laplace's rule of succession
    is_line *= np.minimum(in_view, 1)  # once every line is taken, the other peaks can only be strays
    odds = np.maximum(is_line, 1e-300) / (np.maximum(in_view, 1e-300) * peaks.density[i] * noise.shape[1])
    miss, variance = peaks.position[i] - place, spread[..., None] + noise[:, None]
    fits = -0.5 * (miss[..., None] ** 2 / variance + np.log(2 * np.pi * variance))
    fits += np.where(free, np.broadcast_to(peaks.affinity, (len(peaks.position), free.shape[1]))[i], -np.inf)[..., None]
    fits += (state.evidence + np.log(odds))[:, None, None]

    scores = np.concatenate([fits.ravel(), state.evidence + np.log1p(-is_line)])
    kept = np.flatnonzero(scores > scores.max() - _SCORE_MARGIN)
    kept = kept[np.argsort(-scores[kept], kind="stable")[:most]]
    paired = kept < fits.size
    parent, line, kind = np.unravel_index(np.where(paired, kept, 0), fits.shape)
    parent = np.where(paired, parent, kept - fits.size)

    # Potter's square-root update, which keeps the covariance positive definite however much one pair shrinks it.
    row, total = loading[parent, line] * paired[:, None], variance[parent, line, kind][:, None]
    gain = (state.root[parent] @ row[..., None])[..., 0] / total
    damping = 1 + np.sqrt(noise[parent, kind][:, None] / total)
    return Hypotheses(
        np.column_stack([state.lines[parent], np.where(paired, line, STRAY)]),
        scores[kept],
        np.maximum(state.highest[parent], scores[kept]),
        state.prior[parent],
        state.z[parent] + gain * miss[parent, line][:, None],
        state.root[parent] - (gain / damping)[..., None] * row[:, None],
    )


def pair(peaks: Observed, distortions: Distortions, *, expected: float, most: int) -> Hypotheses:
    """The ``most`` likeliest pairings. ``expected`` is the prior odds that a peak is one of the lines."""
    state = _init(distortions)
    for _ in peaks.position:
        state = _step(state, distortions, peaks, expected, most)
    return state
