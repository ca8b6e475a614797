"""The learned baseline of a spectrum."""

from __future__ import annotations

from importlib import resources
from typing import TYPE_CHECKING

from jax import Array
from numpy.typing import ArrayLike

from spectrajax._core.signal import Signal
from spectrajax._core.spectrum import SignalLike
from spectrajax._results.baseline import Baseline
from spectrajax.baseline._edge import Curve, run
from spectrajax.baseline._resunet.resampling import resample

if TYPE_CHECKING:
    from spectrajax.baseline._resunet.network import ResUNet

# Flax is imported on first use, so that the other baselines and the code built on them do not wait for it to load.


def resunet(
    y: SignalLike, x: ArrayLike | None = None, *, where: ArrayLike | None = None, model: ResUNet | None = None
) -> Baseline:
    """Estimate the baseline under positive peaks with a trained network, which needs no tuning.

    The valid range of the axis is divided into 256 cells. Unlike the published network, this one takes as input the
    residuals from a few preliminary smooth curves, in units of the noise. Its outputs control a Whittaker smoother::

        w, lam, excess = network(residuals)
        z = whittaker(y - excess, lam=lam, weights=w), with a lam for each cell

    The curve therefore has no detail finer than 1/256 of the axis. docs/resunet.md says where the method fails.

    Args:
        y: Signals ``[..., n]``. Samples that are not finite are missing.
        x: The axis, which may be uneven. By default the sample indices.
        where: False at the samples to leave out.
        model: A network from ``train_resunet`` or ``ResUNet.load``, to use instead of the shipped one.

    Returns:
        A ``Baseline``, whose ``weights`` are those that the network predicted.

    Raises:
        ValueError: If shapes disagree, or ``model`` is not a ``ResUNet``.

    Examples:
        The line under the peak is at 6:

        >>> import numpy as np
        >>> import spectrajax as sj
        >>> x = np.arange(200.0)
        >>> y = 5 + 0.01 * x + sj.lineshapes.gaussian(x, 100, 10, 8) + np.random.default_rng(0).normal(0, 0.1, 200)
        >>> print(f"{y[100]:.0f} {sj.baseline.resunet(y).baseline[100]:.0f}")
        16 6

    References:
        Chen and others, "Baseline correction using a deep-learning model combining ResNet and UNet", Analyst 147, 4285
        (2022).
    """
    graph, state = _parts(model)
    return run(_kernel, y, x, where, 32, graph=graph, state=state)


def shipped_resunet() -> ResUNet:
    """A fresh copy of the network in the package, to inspect or to fine-tune with ``train_resunet(model=...)``.

    Returns:
        The ``ResUNet`` that ``resunet`` uses by default. Its ``recipe`` says how it was trained.

    Examples:
        >>> import spectrajax as sj
        >>> sj.baseline.shipped_resunet().widths
        (10, 15, 22, 34, 51, 76)

    References:
        Chen and others, "Baseline correction using a deep-learning model combining ResNet and UNet", Analyst 147, 4285
        (2022).
    """
    from spectrajax.baseline._resunet.network import ResUNet

    with resources.as_file(resources.files(__package__) / "weights.safetensors") as path:
        return ResUNet.load(path)


def _parts(model: object) -> tuple:
    from spectrajax.baseline._resunet.network import ResUNet
    from spectrajax.training._network import flattened, flattened_once

    if model is None:
        return flattened_once(shipped_resunet)
    if not isinstance(model, ResUNet):
        raise ValueError(f"model must be a ResUNet, such as ResUNet.load(path), not {type(model).__name__}")
    return flattened(model)


def _kernel(signal: Signal, *, graph: tuple, state: list[Array]) -> Curve:
    from spectrajax.baseline._resunet.network import curve
    from spectrajax.training._network import rebuilt

    resampled, grid = resample(signal)
    baseline, weights = curve(rebuilt(graph, state), resampled)
    return Curve(grid.to_samples(baseline), weights[grid.cell()])
