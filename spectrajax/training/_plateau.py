"""Lowering the learning rate when validation stops improving."""

import dataclasses
import math
from collections.abc import Iterable

from spectrajax._core.arguments import static_number, whole_number


@dataclasses.dataclass(frozen=True)
class Plateau:
    """A rule for ``train`` that scales down the optimizer's updates whenever the validation stops improving.

    After ``k`` plateaus, the updates are multiplied by ``factor**k``.

    Attributes:
        factor: the factor by which each plateau multiplies the updates, from 0 to 1.
        patience: how many validations in a row without a new best make a plateau.
        stop: training ends once the product of the factors has fallen to this.

    Examples:
        >>> import spectrajax as sj
        >>> plateau, scores = sj.training.Plateau(factor=0.5, patience=2), [3.0, 2.0, 2.1, 2.2, 1.0, 1.5, 1.2]
        >>> [plateau.rate(scores[: k + 1]) for k in range(len(scores))]
        [1.0, 1.0, 1.0, 0.5, 0.5, 0.5, 0.25]
    """

    factor: float = 0.8
    patience: int = 3
    stop: float = 0.125

    def __post_init__(self) -> None:
        static_number("factor", self.factor, 0, 1)
        whole_number("patience", self.patience, 1)
        static_number("stop", self.stop, 0, 1)

    def rate(self, scores: Iterable[float]) -> float:
        """The factor on the optimizer's updates after a series of validations.

        Args:
            scores: the metric of each validation so far, in order. Lower is better.

        Returns:
            The product of the factors: 1 before the first plateau.
        """
        rate, best, waited = 1.0, math.inf, 0
        for score in scores:
            best, waited = (score, 0) if score < best else (best, waited + 1)
            if waited == self.patience:
                rate, waited = rate * self.factor, 0
        return rate
