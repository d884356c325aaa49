"""Boţ and Nguyen (2020): variable-metric proximal ADMM.

The paper's h and A are our last block's function and operator. r is the penalty and ρ the dual step. M₁ is the last
block's metric, μ₁ its largest norm, and L the Lipschitz constant of ∇h.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_admm._core.tensors import ratio
from torch_admm.operators.base import Spectrum
from torch_admm.problem import Composite, Constrained
from torch_admm.theory import blocks
from torch_admm.theory.facts import functions, true_proxes
from torch_admm.theory.guarantee import Bound, Condition, Guarantee, Promise

PAPER = "Boţ and Nguyen (2020)"
# The multiple of L for M₁ under which Remark 2(a) allows nearly the least penalty, for both algorithms.
BEST_METRIC = 1.6


class LastMetric(NamedTuple):
    """M₁ as a function of r: ‖M₁‖ ≤ norm + r·norm_rate, and 2M₁ + rAᴴA ⪰ floor + r·floor_rate."""

    norm: Tensor
    norm_rate: Tensor
    floor: Tensor
    floor_rate: Tensor
    estimated: bool = False

    @staticmethod
    def constant(bounds: blocks.Bounds, A: Spectrum) -> "LastMetric":
        """Remark 2(a) and (b): a metric that does not depend on r."""
        return LastMetric(bounds.high, torch.zeros_like(A.largest), 2 * bounds.low, A.injective, bounds.estimated)

    @staticmethod
    def split(bounds: blocks.Bounds, A: Spectrum, fixed: bool) -> "LastMetric":
        """Remark 2(c): tI − rAᴴA. `bounds` are those of t if it is `fixed`, and otherwise of t − r‖A‖²."""
        if fixed:
            return LastMetric(bounds.high, -A.injective, 2 * bounds.low, -A.largest)
        return LastMetric(bounds.high, A.largest - A.injective, 2 * bounds.low, A.largest)


def t0(surjective: Tensor, dual_step: Tensor) -> Tensor:
    """T₀ of Assumption 1."""
    return ratio(dual_step / (1 - (1 - dual_step).abs()) ** 2, surjective)


def t1(surjective: Tensor, dual_step: Tensor, penalty: Tensor) -> Tensor:
    """T₁ of section 2.2."""
    distance = (1 - dual_step).abs()
    return ratio(distance / (dual_step * (1 - distance) * penalty), surjective)


def c1(L: Tensor, norm: Tensor, T0: Tensor, penalty: Tensor, linearize: bool) -> Tensor:
    """C₁ of section 2.2."""
    return 4 * T0 * (L + norm if linearize else norm) ** 2 / penalty


def _weights(linearize: bool, rates: bool) -> tuple[int, int]:
    """The factors of μ₁² and (L + μ₁)² in C_M/T₀, or with `rates` in C′_M/T₀ of Assumption 2."""
    low, high = (8, 10) if rates else (4, 6)
    return (low, high) if linearize else (high, low)


def least_penalty(
    L: Tensor, A: Spectrum, metric: LastMetric, dual_step: Tensor, linearize: bool, rates: bool
) -> Tensor:
    """The lower end of the penalties that meet (14) and (15), or with `rates` (14) and (79), or ∞ if there are none."""
    T0, (p, q) = t0(A.surjective, dual_step), _weights(linearize, rates)
    known = L.isfinite() & (A.surjective > 0)
    L, mu, rate = torch.where(known, L, 0), metric.norm, metric.norm_rate
    # (15) times r is quadratic in r.
    a = metric.floor_rate - T0 * (p + q) * rate**2
    b = metric.floor - L - 2 * T0 * rate * (p * mu + q * (L + mu))
    root = blocks.positive_root(a, b, T0 * (p * mu**2 + q * (L + mu) ** 2))
    return torch.where(known, torch.maximum(root, 4 * T0 * L), math.inf)


def certify(
    problem: Constrained,
    L: Tensor,
    penalty: Tensor,
    dual_step: Tensor,
    metric: LastMetric,
    linearize: bool,
    rates: bool,
) -> Guarantee:
    """Assumption 1, or with `rates` Assumption 2, for a bound two-block problem. Its `rate` is that of Assumption 2."""
    f, A = blocks.last_block(problem)
    T0, mu = t0(A.surjective, dual_step), metric.norm + penalty * metric.norm_rate

    def metric_condition(stronger: bool) -> Condition:
        (p, q), (label, C) = _weights(linearize, stronger), ("(79)", "C′_M") if stronger else ("(15)", "C_M")
        floor, needed = metric.floor + penalty * metric.floor_rate, L + T0 * (p * mu**2 + q * (L + mu) ** 2) / penalty
        numbers: dict[str, Tensor | float] = {"λmin(2M₁ + rAᴴA)": floor, f"L + {C}/r": needed, "‖M₁‖": mu}
        statement = f"{label}: 2M₁ + rAᴴA ≻ (L + {C}/r)·I at this penalty"
        return Condition(statement, floor > needed, numbers, f.estimated or metric.estimated)

    conditions = [true_proxes(problem), blocks.lipschitz_last(problem), blocks.surjective_last(problem)]
    if not isinstance(problem, Composite):
        first = problem.blocks[0].operator.spectrum(problem.start()[0][0])
        statement = "the first block's operator is invertible (ProximalADMM's theorem allows any)"
        conditions.append(Condition(statement, (first.injective > 0) & (first.surjective > 0)))
    further = []
    if (L.isfinite() & (A.surjective > 0)).any():
        numbers: dict[str, Tensor | float] = {"r": penalty, "4T₀L": 4 * T0 * L}
        conditions += [Condition("(14): penalty r ≥ 4T₀L", penalty >= 4 * T0 * L, numbers, f.estimated)]
        conditions, further = [*conditions, metric_condition(rates)], [] if rates else [metric_condition(True)]
    lower, unchecked = blocks.bounded_below(functions(problem))
    # Theorem 6.
    bounded = blocks.coercive(problem, 1) or (blocks.coercive(problem, 0) and bool((A.injective > 0).all()))
    conditions, assumed = [*conditions, *lower], (*unchecked, *(() if bounded else (blocks.BOUNDED,)))
    # Being definable is not enough for an exponent.
    exponent = all(term.semialgebraic for term in functions(problem))
    premise = () if exponent else ("the regularised Lagrangian has a Łojasiewicz exponent",)
    theorem = f"Theorems 18 and 20 of {PAPER}"
    rate = Guarantee(theorem, Bound.RATE, (*conditions, *further), (*assumed, *premise), problem.batch)
    whole = bounded and blocks.has_kl_property(problem)
    theorem, promise = ("Theorem 14", Promise.CONVERGENCE) if whole else ("Section 2.2", Promise.STATIONARY)
    return Guarantee(f"{theorem} of {PAPER}", promise, tuple(conditions), assumed, problem.batch, True, rate)
