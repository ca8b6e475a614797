"""Lowering the learning rate when validation stops improving."""

import dataclasses
import math
from collections.abc import Iterable

from spectrajax._core.arguments import static_number, whole_number


@dataclasses.dataclass(frozen=True)
class Plateau:
    """After ``patience`` validations in a row without a new best, multiply the optimizer's steps by ``factor``.

    The factors compound, and training stops once their product has fallen to ``stop``.
    """

    factor: float = 0.8
    patience: int = 3
    stop: float = 0.125

    def __post_init__(self) -> None:
        static_number("factor", self.factor, 0, 1)
        whole_number("patience", self.patience, 1)
        static_number("stop", self.stop, 0, 1)

    def rate(self, scores: Iterable[float]) -> float:
        """The product of the factors after these validations."""
        rate, best, waited = 1.0, math.inf, 0
        for score in scores:
            best, waited = (score, 0) if score < best else (best, waited + 1)
            if waited == self.patience:
                rate, waited = rate * self.factor, 0
        return rate
