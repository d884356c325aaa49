"""Sequential inertial ADMM: SPLI, SCLI and LADMM."""

import functools
from typing import Any

import torch
from torch import Tensor

from torch_admm._core.checks import keep_setting
from torch_admm._core.tensors import norm, per_sample
from torch_admm.operators.gram import ScalarGram
from torch_admm.problem import Blocks, Constrained
from torch_admm.solvers.block_admm import auto, residuals
from torch_admm.solvers.block_admm.base import BlockADMM, Range, own_lipschitz, smooth_last
from torch_admm.solvers.block_admm.metric import proximal_model
from torch_admm.solvers.block_admm.sweep import Model, SweepState, section, sweep
from torch_admm.solvers.common.scales import setting
from torch_admm.solvers.common.subproblem import Method
from torch_admm.theory import blocks as theory
from torch_admm.theory import couplings, curvature, xue
from torch_admm.theory.guarantee import Condition, Guarantee


class SequentialADMM(BlockADMM):
    """ADMM for any number of blocks and a smooth coupling (Xue, Yang, Ma and Dang, 2024).

    Each block but the last minimises the augmented Lagrangian with the coupling linearised at the latest values, plus
    τ/2·‖xᵢ − zᵢ‖² at zᵢ = xᵢ + θ(xᵢ − xᵢ's previous value). The last block is the smooth one. It minimises the
    augmented Lagrangian plus τ/2·‖x − its value‖², by an inner iteration if the coupling reads it. Then
    y ← y + β(Σ Aᵢxᵢ − b).

    Args:
        penalty: β: a number, a tensor with one entry or one per sample, `"certified"` or `"auto"`.
        proximal: τ: a number, a tensor or a `FullSplitting`, for all blocks or in a list for each. With a numeric
            penalty it is by default the Lipschitz constant of what the block linearises, and so 0 if that is nothing.
        inertia: θ, in [0, 1). The theorem needs (0, ½), and 0 is LADMM. With a numeric penalty it is 0 by default.
        linearize: Linearise the coupling and the block's own function in the last block too: SCLI in place of SPLI.
        **options: The options of every `Solver`.

    Examples:
        >>> import torch, torch_admm as ta
        >>> from torch_admm import functions as fn
        >>> blocks = [ta.Block(fn.L0(0.1)), ta.Block(fn.NonNegative()), ta.Block(fn.SquaredL2())]
        >>> problem = ta.Constrained(blocks, torch.tensor([[-3.0]]), lambda u, v, w: (v - 1).square().sum(1))
        >>> solution = ta.SequentialADMM()(problem)
        >>> torch.cat(solution.x).round(decimals=2).abs().T, solution.guarantee.holds
        (tensor([[4., 1., 0.]]), True)
    """

    names = ("penalty", "proximal", "inertia")
    convex_dual_step, joint_constant = 1.0, True

    def __init__(
        self,
        *,
        penalty: Tensor | float | str = "auto",
        proximal: Any = None,
        inertia: Tensor | float | None = None,
        linearize: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(penalty, None, proximal, **options)
        if any(metric.operator is not None or metric.schedule is not None for metric in self.proximal):
            raise ValueError(
                "SequentialADMM's proximal must be a number, a tensor of weights or a FullSplitting. "
                "Use VariableMetricADMM for an operator or a function of the iteration."
            )
        advice = 'InertialADMM also takes "nesterov".'
        if isinstance(inertia, str):
            raise ValueError(f"inertia must be a number or a tensor in [0, 1), but got {inertia!r}. {advice}")
        keep_setting(self, "inertia", inertia, words=(None,), upper=1, zero=True, advice=advice)
        self.linearize = linearize

    def step(self, problem: Constrained, state: SweepState) -> SweepState:
        last = len(state.blocks) - 1

        def model(i: int, blocks: Blocks) -> Model:
            block, metric, x = problem.blocks[i], self.current(problem, state, i), blocks[i]
            linearize, tau, push = self.linearises(problem, i), metric.excess(block, state.penalty, x), None
            if i < last and state.inertia is not None and tau is not None:
                theta = state.inertia
                push = block.cached("push", lambda: per_sample(tau * theta, x), tau, theta) * (x - state.previous[i])
            part = section(problem, blocks, i, whole=i == last and linearize and smooth_last(problem))
            return proximal_model(block, part, state.penalty, metric, linearize=linearize, push=push)

        return sweep(problem, state, model)

    def merit(self, problem: Constrained, state: SweepState) -> Tensor:
        """The regularised Lagrangian (3.21)."""
        value = problem.lagrangian(*self.read(problem, state), state.penalty)
        if state.inertia is None:
            return value
        moves = zip(self._weights(problem, state), state.blocks, state.previous, strict=True)
        return value + state.inertia / 2 * sum(tau * norm(x - old).square() for tau, x, old in moves)

    def linearises(self, problem: Constrained, i: int) -> bool:
        if i == len(problem.blocks) - 1 and smooth_last(problem):
            return self.linearize
        return couplings.coupled(problem)[i]

    def inertial(self, problem: Constrained) -> bool:
        chosen = self.inertia is None and isinstance(self.penalty, str) and not self.balances(problem)
        return chosen or self.extrapolates

    def plain(self, problem: Constrained, state: SweepState) -> SweepState:
        def constant(i: int) -> Tensor:
            shared = curvature.coupling_curvature(problem).lipschitz * couplings.coupled(problem)[i]
            return shared + own_lipschitz(problem) if i == last and smooth_last(problem) else shared

        last = len(state.blocks) - 1
        needed = [self.metric(i).open and self.linearises(problem, i) for i in range(last + 1)]
        return self.filled(state, [constant(i) if wanted else None for i, wanted in enumerate(needed)])

    def bold(self, problem: Constrained, state: SweepState) -> SweepState:
        last = len(state.blocks) - 1
        weights = [
            auto.bound_of_smooth(problem, i, i == last and smooth_last(problem))
            if self.linearises(problem, i)
            else None
            for i in range(last + 1)
        ]
        return self.filled(state, weights)

    def safe(self, problem: Constrained, state: SweepState) -> SweepState:
        if self.inertia is None:
            state = state._replace(inertia=setting(problem, "inertia", xue.BEST_INERTIA))
        given = [weight for i, weight in enumerate(self._weights(problem, state)) if not self.metric(i).open]
        if given:
            return self.filled(state, given[-1:] * len(state.blocks))
        l = self._lipschitz(problem, state)
        # A flat smooth term has every constant.
        l = torch.where(l > 0, l, residuals.sizes(problem).penalty * theory.last_block(problem)[1].positive / 100)
        tau = xue.best_weight(l, self._inertia(state)).nan_to_num(0.0, 0.0)
        return self.filled(state, [tau] * len(state.blocks))

    def certified_start(self, problem: Constrained, state: SweepState) -> SweepState:
        """Lemma 3.1 holds at the first iteration only from this multiplier."""
        y = theory.matching_dual(problem)
        return state._replace(scaled_dual=y / per_sample(state.penalty, y))

    def _inertia(self, state: SweepState) -> Tensor:
        return state.penalty.new_zeros(1) if state.inertia is None else state.inertia

    def _weights(self, problem: Constrained, state: SweepState) -> list[Tensor]:
        """Each block's τ."""
        pairs = enumerate(zip(problem.blocks, state.blocks, strict=True))
        weights = (self.current(problem, state, i).excess(block, state.penalty, x) for i, (block, x) in pairs)
        return [state.penalty.new_zeros(1) if weight is None else weight for weight in weights]

    def _lipschitz(self, problem: Constrained, state: SweepState) -> Tensor:
        """l. If it is an estimate, it is no lower than any curvature that the run has met."""
        l = xue.lipschitz(problem)
        if state.control is None or not (
            curvature.coupling_curvature(problem).estimated or theory.last_block(problem)[0].estimated
        ):
            return l
        seen = zip(state.control.needed, state.control.watched, strict=True)
        return functools.reduce(torch.maximum, (weight for weight, watched in seen if watched), l)

    def least_penalty(self, problem: Constrained, state: SweepState) -> Tensor:
        tau = self._weights(problem, state)[-1]
        return xue.least_penalty(problem, self._lipschitz(problem, state), tau, self._inertia(state))

    def own_ranges(self, problem: Constrained, state: SweepState) -> dict[str, Range]:
        least = xue.least_weight(self._lipschitz(problem, state), self._inertia(state))
        zero = least.new_zeros(1)
        return {"inertia": (zero, zero + 0.5), "proximal": (least, zero + float("inf"))}

    def theorem(self, problem: Constrained, state: SweepState) -> Guarantee:
        *others, tau = self._weights(problem, state)
        uniform = functools.reduce(torch.logical_and, (torch.isclose(w, tau, 1e-6, 0) for w in others), tau == tau)
        l, assumed = self._lipschitz(problem, state), self.assumed(problem, state)
        guarantee = xue.certify(problem, l, state.penalty, tau, self._inertia(state), uniform, assumed)
        for i, (block, how) in enumerate(zip(problem.blocks, self.methods(problem, state), strict=True)):
            split = self.metric(i).split and not isinstance(block.operator.gram(state.blocks[i]), ScalarGram)
            if split or how is Method.LINEARISED:
                statement = (
                    f"block {i} is linearised, which for any but the last only adds a semidefinite proximal term"
                )
                guarantee = guarantee.requiring(Condition(statement, i < len(others)))
        return guarantee
