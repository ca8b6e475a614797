"""The backgrounds of photoelectron spectra: electrons of the peaks that have lost energy on their way out.

Which way along the axis they move need not be stated, as the fit finds it.
"""

import jax.numpy as jnp
from jax import Array

from spectrajax._core.numerics import cell_widths, matmul, running_integral

SHIRLEY, TOUGAARD = "shirley", "tougaard"
SIZES = {SHIRLEY: 1, TOUGAARD: 2}  # the numbers of their parameters
_B, _C = 2866.0, 1643.0  # eV², of the universal cross-section: Tougaard, 1989, doi:10.1016/0039-6028(89)90380-4
_LONGEST = 4096  # samples, since Tougaard's takes a matrix over all pairs of them


def check(kind: str, n: int) -> None:
    if kind == TOUGAARD and n > _LONGEST:
        raise ValueError(f'baseline="tougaard" takes at most {_LONGEST} samples, not {n}; fit one region at a time')


def parts(kind: str, x: Array, x_unit: Array | float, curves: Array) -> list[Array]:
    """The background is any sum of these, and a constant.

    Shirley's is the area passed. Tougaard's are the curves, convolved towards higher ``x`` and towards lower.
    """
    if kind == SHIRLEY:
        return [running_integral(curves, x)]
    lost = (x - x[:, None]) * x_unit
    share = _B * jnp.abs(lost) / (_C + lost**2) ** 2 * x_unit * cell_widths(x)[:, None]
    return [matmul(curves, jnp.where(side * lost > 0, share, 0)) for side in (1, -1)]
