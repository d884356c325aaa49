"""The few kinds of convex function that an interior-point method knows, and of which the catalogue's are made."""

import enum
from typing import NamedTuple

from torch import Tensor


class Kind(enum.Enum):
    """A function of z, with its data in brackets. The first group acts on entries, and the second on each block."""

    BOUNDS = "lower ≤ z ≤ upper [lower, upper]"
    KINK = "max(left·z, right·z) [left, right]"
    HUBER = "z²/2 within ±threshold, and linear beyond [threshold]"
    LINEAR = "z"
    SQUARE = "z²/2"
    LOGARITHM = "−log z"
    ENTROPY = "z·log z"
    SOFTPLUS = "log(1 + exp(factor·z)) [factor]"

    SUM = "lower ≤ Σ factor·z ≤ upper [lower, upper, factor]"
    DIFFERENCES = "lower ≤ zᵢ₊₁ − zᵢ ≤ upper [lower, upper]"
    NORM = "‖z‖ₚ"
    BALL = "‖z‖ₚ ≤ radius [radius]"
    CONE = "‖(z₁, z₂, …)‖ₚ ≤ z₀"
    SEMIDEFINITE = "a symmetric matrix that is semidefinite"
    LOG_DET = "−log det of a symmetric matrix"
    PACKED = "a semidefinite matrix's lower triangle by columns, times √2 off the diagonal"
    EXPONENTIAL = "z₁·exp(z₀/z₁) ≤ z₂"
    POWER = "|z₂| ≤ z₀^α·z₁^(1 − α) [α]"
    SMOOTH = "any function with a gradient"


class Primitive(NamedTuple):
    """weight · kind(z − center). All data broadcast against z, and a block's have size 1 along the coupled axes."""

    kind: Kind
    data: tuple[Tensor | float, ...] = ()
    weight: Tensor | float = 1.0
    center: Tensor | None = None
    p: float = 2

    def scaled(self, factor: Tensor) -> "Primitive":
        return self._replace(weight=self.weight * factor)

    def translated(self, center: Tensor) -> "Primitive":
        return self._replace(center=center if self.center is None else self.center + center)
