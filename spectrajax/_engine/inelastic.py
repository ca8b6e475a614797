"""The Shirley and Tougaard backgrounds of photoelectron spectra, made by electrons that lost energy on their way out.

The direction of energy loss along the axis need not be stated, because the fit finds it.
"""

import jax.numpy as jnp
from jax import Array

from spectrajax._core.numerics import cell_widths, matmul, running_integral

SHIRLEY, TOUGAARD = "shirley", "tougaard"
SIZES = {SHIRLEY: 1, TOUGAARD: 2}  # the numbers of their parameters
_B, _C = 2866.0, 1643.0  # eV², of the universal cross-section: Tougaard, 1989, doi:10.1016/0039-6028(89)90380-4
_LONGEST = 4096  # samples, since Tougaard's background needs an n by n matrix


def check(kind: str, n: int) -> None:
    if kind == TOUGAARD and n > _LONGEST:
        raise ValueError(f'baseline="tougaard" takes at most {_LONGEST} samples, not {n}; fit one region at a time')


def parts(kind: str, x: Array, x_unit: Array | float, curves: Array) -> list[Array]:
    """The basis curves of the background, which is a linear combination of these plus a constant.

    Shirley's is the running integral of ``curves``. Tougaard's two are ``curves`` convolved with the loss
    cross-section, towards higher ``x`` and towards lower.
    """
    if kind == SHIRLEY:
        return [running_integral(curves, x)]
    lost = (x - x[:, None]) * x_unit
    share = _B * jnp.abs(lost) / (_C + lost**2) ** 2 * x_unit * cell_widths(x)[:, None]
    return [matmul(curves, jnp.where(side * lost > 0, share, 0)) for side in (1, -1)]
