"""Type aliases for the arguments that many functions share. Arrays use NumPy's ``ArrayLike``."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Literal, TypeAlias

from jax import Array
from jaxtyping import PyTree
from numpy.typing import ArrayLike

ShapeLike: TypeAlias = str | Callable[..., Array] | Sequence[str | Callable[..., Array]]
BaselineLike: TypeAlias = (
    Literal["auto", "shirley", "tougaard"] | int | ArrayLike | tuple[Callable[..., Array], PyTree] | None
)
LamLike: TypeAlias = ArrayLike | Literal["auto"] | None
LossLike: TypeAlias = Literal["gaussian", "poisson", "student_t"] | Callable[[Array, Array], Array]
Key: TypeAlias = str | tuple[str, int]  # a parameter of every peak or of one, or a variable
Selection: TypeAlias = Key | Collection[Key] | Mapping[Key, ArrayLike] | None
Bounds: TypeAlias = Mapping[Key, tuple[ArrayLike | None, ArrayLike | None]] | None
Tied: TypeAlias = Mapping[tuple[str, int], Callable[..., ArrayLike]] | None
MultipletLike: TypeAlias = str | ArrayLike | Sequence[tuple[ArrayLike, ArrayLike]] | None
ResponseLike: TypeAlias = ArrayLike | Callable[[Array, Array], Array] | None
