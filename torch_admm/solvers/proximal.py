"""Proximal ADMM with a dual step in (0, 2)."""

from typing import Any

import torch
from torch import Tensor

from torch_admm._core.tensors import inner, norm, per_sample
from torch_admm.engine.solution import Solution
from torch_admm.form.scales import setting
from torch_admm.problem import Blocks, Constrained, Problem
from torch_admm.solvers.block_admm import parameters
from torch_admm.solvers.block_admm.base import BlockADMM, above, up_to
from torch_admm.solvers.block_admm.metric import current, proximal_model
from torch_admm.solvers.block_admm.scheme import Range
from torch_admm.solvers.block_admm.sweep import Model, SweepState, dual_jump, smooth_last
from torch_admm.solvers.common.subproblem import Method, curved, require_two_blocks
from torch_admm.theory import blocks as theory
from torch_admm.theory import goncalves
from torch_admm.theory.goncalves import Residuals
from torch_admm.theory.guarantee import Condition, Guarantee


class ProximalADMM(BlockADMM):
    """Proximal ADMM for two blocks x and z under Ax + Bz = b, with z smooth (Gonçalves, Melo and Monteiro).

    x ← argmin L(·, z, y) + ½‖· − x‖²_G;  z ← argmin L(x, ·, y) + τ/2·‖· − z‖²;  y ← y + θβ(Ax + Bz − b).

    Its theorem allows any A and a rank-deficient B, and counts the iterations. If the first subproblem has no closed
    form and is not smooth, G is raised to the least metric that makes it a prox, and the theorem still applies.

    Args:
        penalty: β: a number, a tensor with one entry or one per sample, `"certified"` or `"auto"`.
        dual_step: θ, in (0, 2). By default 1, or 1.6 for a convex problem under `"auto"`.
        proximal: `(G, τ)`, or one number for both. G may also be a semidefinite matrix or operator, or a
            `FullSplitting`. Both are 0 by default, but `"certified"` and `"auto"` raise τ if B is not injective.
        **options: The options of every `Solver`.

    Examples:
        >>> import torch, torch_admm as ta
        >>> from torch_admm import functions as fn
        >>> problem = ta.Composite(fn.SquaredL2(center=torch.tensor([[3.0, 0.5]])), fn.MCP(1.0, 2.0))
        >>> solution = ta.ProximalADMM(penalty="certified", dual_step=1.2)(problem)
        >>> solution.x.round(decimals=2), solution.guarantee.holds
        (tensor([[3., 0.]]), True)
    """

    names = ("penalty", "dual_step", "proximal")

    def __init__(
        self,
        *,
        penalty: Tensor | float | str = "auto",
        dual_step: Tensor | float | None = None,
        proximal: Any = None,
        **options: Any,
    ) -> None:
        super().__init__(penalty, dual_step, proximal, **options)
        if any(metric.schedule is not None for metric in self.proximal):
            raise ValueError(
                "ProximalADMM's metrics are constant. Use VariableMetricADMM for a function of the iteration."
            )

    def prepare(self, problem: Problem) -> Constrained:
        problem = super().prepare(problem)
        require_two_blocks(self, problem)
        return problem

    def subproblem(self, problem: Constrained, state: SweepState, i: int, blocks: Blocks) -> Model:
        """(2.4) and (2.5)."""
        return proximal_model(problem, state, i, blocks, self.metric(i))

    def merit(self, problem: Constrained, state: SweepState) -> Tensor:
        """The Lagrangian plus η, which falls by Proposition 3.7."""
        blocks, y = self.read(problem, state)
        _, c1, _, q = goncalves.constants(problem, state.penalty, state.dual_step, _tau(state))
        eta = c1 / 2 * dual_jump(problem, state) + q * norm(blocks[1] - state.previous[1]).square()
        return problem.lagrangian(blocks, y, state.penalty) + eta

    # The theorem.

    def theorem(self, problem: Constrained, state: SweepState) -> Guarantee:
        first, (x, _) = current(problem, state, 0, self.metric(0)), state.blocks
        G = first._replace(weight=first.excess(problem.blocks[0], state.penalty, x)).bounds(x)
        # Proposition 4.2 needs a G that is definite beyond rounding.
        G = G._replace(low=G.low - torch.finfo(G.low.dtype).eps ** 0.5 * G.high)
        guarantee = goncalves.certify(problem, state.penalty, state.dual_step, G, _tau(state))
        if self.metric(1).operator is not None or self.metric(1).split:
            statement = "the last block's metric is a number τ (VariableMetricADMM's theorem allows any)"
            guarantee = guarantee.requiring(Condition(statement, False))
        if self.subproblem(problem, state, 0, state.blocks).method is Method.LINEARISED:
            return guarantee.requiring(Condition("block 0 is linearised, which is a choice of the metric G", True))
        return guarantee

    def least_penalty(self, problem: Constrained, state: SweepState) -> Tensor:
        return goncalves.least_penalty(problem, state.dual_step, _tau(state))

    def certified_ranges(self, problem: Constrained, state: SweepState) -> dict[str, Range]:
        least = self.least_penalty(problem, state)
        return {
            "dual_step": up_to(2, least),
            "proximal": above(goncalves.least_weight(problem)),
            "penalty": above(least),
        }

    def certificate(self, problem: Constrained, solution: Solution) -> Tensor:
        """The multiplier (2.10) that makes the first block exactly stationary up to its proximal term: −λ̂."""
        return self._certificate(self.bind(problem), solution.state)

    def _certificate(self, problem: Constrained, state: SweepState) -> Tensor:
        violation, B = problem.violation(state.blocks), problem.blocks[1].operator
        lag = per_sample(1 - state.dual_step, violation) * violation - B(state.blocks[1] - state.previous[1])
        return per_sample(state.penalty, lag) * (state.scaled_dual + lag)

    def records(self, problem: Constrained, state: SweepState) -> dict[str, Tensor]:
        """The three residuals of Theorem 2.2."""
        if not smooth_last(problem):
            return {}
        (first, last), model, move = (
            problem.blocks,
            self.subproblem(problem, state, 0, state.blocks),
            state.blocks[0] - state.previous[0],
        )
        if model.exact and model.method is not Method.LINEARISED:
            square = inner(move, curved(model.curves[1:], move) if model.curves[1:] else torch.zeros_like(move))
        else:
            square = state.stiffness[0] * norm(move).square() - state.penalty * norm(first.operator(move)).square()
        slope = last.function.grad(state.blocks[1]) + last.operator.adjoint(self._certificate(problem, state))
        return Residuals(square.clamp(min=0).sqrt(), norm(slope), norm(problem.violation(state.blocks)))._asdict()

    @torch.no_grad()
    def residual_bounds(self, problem: Constrained, lower_bound: Tensor | float, iterations: Tensor | int) -> Residuals:
        """Theorem 2.2: one of the first `iterations` iterates has all three residuals within these bounds.

        `Solution.history` holds those residuals under the same names. A bound is ∞ where the theorem gives none.

        Args:
            problem: The problem, with the start of the run.
            lower_bound: A lower bound on the objective plus β/2·‖Ax + Bz − b‖², such as one on the objective alone.
            iterations: A count, for bounds of shape `(B,)`, or `(K,)` counts, for `(K, B)`.
        """
        if self.auto:
            raise ValueError('Theorem 2.2 is about a fixed penalty: use a number or "certified", not "auto".')
        problem = self.bind(problem)
        state = self.init(problem)
        if not (conditions := self.theorem(problem, state).conditions)[1].holds:
            raise ValueError(f"Theorem 2.2 gives no bound here, because of {conditions[1]}.")
        count = torch.as_tensor(iterations).to(state.penalty)[..., None]
        lowest, y = setting(problem, "lower_bound", lower_bound), self.read(problem, state)[1]
        bounds = goncalves.residual_bounds(problem, y, state.penalty, state.dual_step, _tau(state), lowest, count)
        covered = self.theorem(problem, state).mask & self.certify(problem, state).mask
        return Residuals(*(torch.where(covered, bound, float("inf")) for bound in bounds))

    def iteration_bound(self, problem: Constrained, lower_bound: Tensor | float, tol: float) -> Tensor:
        """For each sample, the iterations within which Theorem 2.2 brings its three absolute residuals below `tol`."""
        return (torch.stack(self.residual_bounds(problem, lower_bound, 1)).amax(0) / tol).square().ceil().clamp(min=1)

    # What the user left open.

    def initial_parameters(self, problem: Constrained, state: SweepState) -> SweepState:
        convex = problem.blocks[1].function.convex
        tau = None if convex else 2.5 * goncalves.least_weight(problem).nan_to_num(0.0, 0.0)
        return parameters.filled(self, state, (None, tau))

    def certified_parameters(self, problem: Constrained, state: SweepState) -> SweepState:
        tau = parameters.or_flat(problem, goncalves.best_weight(problem), theory.last_block(problem)[1].injective > 0)
        return parameters.filled(self, state, (None, tau))

    def needs_matching_dual(self, state: SweepState) -> Tensor:
        """With τ = 0, η₀ is zero from that multiplier, and may be infinite from any other."""
        return _tau(state) == 0


def _tau(state: SweepState) -> Tensor:
    return state.or_zero(state.proximal[1])
