"""The papers' theorems as code: parameter ranges, merit functions and guarantees."""

from torch_admm.theory.guarantee import Bound, Condition, Guarantee, Promise

__all__ = ["Bound", "Condition", "Guarantee", "Promise"]
