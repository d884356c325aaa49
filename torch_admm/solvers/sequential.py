"""Sequential inertial ADMM: SPLI, SCLI and LADMM."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_admm._core.checks import keep_setting
from torch_admm._core.tensors import norm, ratio
from torch_admm.form.scales import setting
from torch_admm.linalg.gram import ScalarGram
from torch_admm.problem import Blocks, Constrained, Problem
from torch_admm.solvers.block_admm import auto, parameters
from torch_admm.solvers.block_admm.base import BlockADMM, above, up_to
from torch_admm.solvers.block_admm.metric import PREVIEW, Schedule, current, proximal_model
from torch_admm.solvers.block_admm.scheme import Range
from torch_admm.solvers.block_admm.sweep import Model, SweepState, smooth_last
from torch_admm.solvers.common.subproblem import Method
from torch_admm.theory import blocks as theory
from torch_admm.theory import couplings, curvature, xue
from torch_admm.theory.blocks import Bounds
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
        inertia: θ, in [0, 1), or a function that maps the iteration k = 0, 1, … to θₖ. The theorem needs the largest in
            (0, ½), and 0 is LADMM. With a numeric penalty it is 0 by default.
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
        inertia: Tensor | float | Callable[[int], Tensor | float] | None = None,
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
        if callable(inertia):
            self.inertia = inertia
        else:
            keep_setting(self, "inertia", inertia, words=(None,), upper=1, zero=True, advice=advice)
        self.linearize = linearize

    def prepare(self, problem: Problem) -> Constrained:
        problem = super().prepare(problem)
        if couplings.has_prox(problem.coupling):
            raise ValueError("SequentialADMM needs a smooth coupling, but this one has partial_prox. Use InertialADMM.")
        return problem

    def subproblem(self, problem: Constrained, state: SweepState, i: int, blocks: Blocks) -> Model:
        """Algorithm 1, or with `linearize` Algorithm 2."""
        theta = None if i == len(blocks) - 1 else state.inertia
        return proximal_model(problem, state, i, blocks, self.metric(i), self.linearises(problem, i), theta)

    def linearises(self, problem: Constrained, i: int) -> bool:
        if i == len(problem.blocks) - 1 and smooth_last(problem):
            return self.linearize
        return couplings.coupled(problem)[i]

    def step(self, problem: Constrained, state: SweepState) -> SweepState:
        if state.extra is None or state.inertia is None:
            return super().step(problem, state)
        # The state's inertia is the schedule's peak, so that learning it scales the whole schedule.
        share = ratio(self._scheduled(problem, state.extra.iteration or 0), self._peak(problem))
        new = super().step(problem, state._replace(inertia=state.inertia * share))
        return new._replace(inertia=state.inertia, extra=state.extra.advanced([Bounds(share.detach(), share.detach())]))

    def merit(self, problem: Constrained, state: SweepState) -> Tensor:
        """The regularised Lagrangian (3.21)."""
        moves = zip(self._weights(problem, state), state.blocks, state.previous, strict=True)
        stored = _largest_inertia(state) / 2 * sum(tau * norm(x - old).square() for tau, x, old in moves)
        return problem.lagrangian(*self.read(problem, state), state.penalty) + stored

    def inertial(self, problem: Constrained) -> bool:
        chosen = self.inertia is None and isinstance(self.penalty, str) and not parameters.balances(self, problem)
        return chosen or self.extrapolates

    # The theorem.

    def theorem(self, problem: Constrained, state: SweepState) -> Guarantee:
        *others, tau = self._weights(problem, state)
        uniform = functools.reduce(torch.logical_and, (torch.isclose(w, tau, 1e-6, 0) for w in others), tau == tau)
        guarantee = xue.certify(
            problem, _lipschitz(problem, state), state.penalty, tau, _largest_inertia(state), uniform
        )
        for i, (block, x) in enumerate(zip(problem.blocks, state.blocks, strict=True)):
            split = self.metric(i).split and not isinstance(block.operator.gram(x), ScalarGram)
            if split or self.subproblem(problem, state, i, state.blocks).method is Method.LINEARISED:
                statement = (
                    f"block {i} is linearised, which for any but the last only adds a semidefinite proximal term"
                )
                guarantee = guarantee.requiring(Condition(statement, i < len(others)))
        return guarantee if state.extra is None else guarantee.assuming("beyond the run, the inertia stays within θ")

    def least_penalty(self, problem: Constrained, state: SweepState) -> Tensor:
        tau = self._weights(problem, state)[-1]
        return xue.least_penalty(problem, _lipschitz(problem, state), tau, _largest_inertia(state))

    def certified_ranges(self, problem: Constrained, state: SweepState) -> dict[str, Range]:
        tau, least = (
            xue.least_weight(_lipschitz(problem, state), _largest_inertia(state)),
            self.least_penalty(problem, state),
        )
        return {"inertia": up_to(0.5, tau), "proximal": above(tau), "penalty": above(least)}

    def _weights(self, problem: Constrained, state: SweepState) -> list[Tensor]:
        """Each block's τ."""
        metrics = (current(problem, state, i, self.metric(i)) for i in range(len(state.blocks)))
        parts = zip(metrics, problem.blocks, state.blocks, strict=True)
        return [state.or_zero(metric.excess(block, state.penalty, x)) for metric, block, x in parts]

    # The parameters.

    def _scheduled(self, problem: Constrained, k: int) -> Tensor:
        theta = self.inertia(k)
        if not isinstance(theta, Tensor) and not 0 <= theta < 1:
            raise ValueError(f"inertia must be in [0, 1), but is {theta!r} at iteration {k}.")
        return setting(problem, "inertia", theta)

    def _peak(self, problem: Constrained) -> Tensor:
        """The largest θₖ of the first iterations and of the last."""

        def preview() -> Tensor:
            iterations = (*range(min(PREVIEW, self.max_iter)), self.max_iter - 1)
            peak = functools.reduce(torch.maximum, (self._scheduled(problem, k).detach() for k in iterations))
            return torch.where(peak > 0, peak, xue.BEST_INERTIA)

        return problem.constant("peak inertia", preview)

    def given_parameters(self, problem: Constrained) -> SweepState:
        state = super().given_parameters(problem)
        if not callable(self.inertia):
            return state
        one = state.penalty.new_ones(problem.batch)
        return state._replace(inertia=self._peak(problem), extra=Schedule(0, (Bounds(one, one),)))

    def paper_defaults(self, problem: Constrained, state: SweepState) -> SweepState:
        def constant(i: int, whole: bool) -> Tensor:
            shared = curvature.coupling_curvature(problem).lipschitz * couplings.coupled(problem)[i]
            return shared + parameters.own_lipschitz(problem) if whole else shared

        return self._where_linearised(problem, state, constant)

    def initial_parameters(self, problem: Constrained, state: SweepState) -> SweepState:
        return self._where_linearised(problem, state, functools.partial(auto.bound_of_smooth, problem))

    def _where_linearised(
        self, problem: Constrained, state: SweepState, constant: Callable[[int, bool], Tensor]
    ) -> SweepState:
        """The state with `constant(i, whole)` as the open weight of each block that linearises something."""
        last = len(state.blocks) - 1
        needed = [self.metric(i).open and self.linearises(problem, i) for i in range(last + 1)]
        weights = [constant(i, i == last and smooth_last(problem)) if own else None for i, own in enumerate(needed)]
        return parameters.filled(self, state, weights)

    def certified_parameters(self, problem: Constrained, state: SweepState) -> SweepState:
        if self.inertia is None:
            state = state._replace(inertia=setting(problem, "inertia", xue.BEST_INERTIA))
        given = [weight for i, weight in enumerate(self._weights(problem, state)) if not self.metric(i).open]
        if not given:
            l = parameters.or_flat(problem, _lipschitz(problem, state))
            given = [xue.best_weight(l, _largest_inertia(state)).nan_to_num(0.0, 0.0)]
        return parameters.filled(self, state, given[-1:] * len(state.blocks))

    def needs_matching_dual(self, state: SweepState) -> Tensor:
        """Lemma 3.1 holds at the first iteration only from that multiplier."""
        return torch.ones_like(state.penalty, dtype=torch.bool)


def _largest_inertia(state: SweepState) -> Tensor:
    theta = state.or_zero(state.inertia)
    return theta if state.extra is None else theta * state.extra.seen[0].high


def _lipschitz(problem: Constrained, state: SweepState) -> Tensor:
    """l. If it is an estimate, it is no lower than any curvature that the run has met."""
    l, estimated = xue.lipschitz(problem), curvature.coupling_curvature(problem).estimated
    if state.control is None or not (estimated or theory.last_block(problem)[0].estimated):
        return l
    seen = zip(state.control.needed, state.control.watched, strict=True)
    return functools.reduce(torch.maximum, (weight for weight, watched in seen if watched), l)
