"""Proximal ADMM with a dual step in (0, 2)."""

from typing import Any

import torch
from torch import Tensor

from torch_admm._core.tensors import choose, inner, norm, per_sample
from torch_admm.engine.solution import Solution
from torch_admm.problem import Blocks, Constrained
from torch_admm.solvers.block_admm import residuals
from torch_admm.solvers.block_admm.base import BlockADMM, Range, smooth_last
from torch_admm.solvers.block_admm.metric import proximal_model
from torch_admm.solvers.block_admm.sweep import Model, SweepState, section, sweep
from torch_admm.solvers.common.scales import setting
from torch_admm.solvers.common.subproblem import Method, curved, method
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

    def prepare(self, problem: Any) -> Constrained:
        self.require_two_blocks(problem)
        return super().prepare(problem)

    def step(self, problem: Constrained, state: SweepState) -> SweepState:
        def model(i: int, blocks: Blocks) -> Model:
            metric = self.current(problem, state, i)
            return proximal_model(
                problem.blocks[i], section(problem, blocks, i), state.penalty, metric, linearize=False
            )

        return sweep(problem, state, model)

    def merit(self, problem: Constrained, state: SweepState) -> Tensor:
        """The Lagrangian plus η, which falls by Proposition 3.7."""
        blocks, y = self.read(problem, state)
        _, c1, _, q = goncalves.constants(problem, state.penalty, state.dual_step, self._tau(state))
        jump = state.dual_step * state.penalty * norm(problem.blocks[1].operator.adjoint(problem.violation(blocks)))
        eta = c1 / 2 * jump.square() + q * norm(blocks[1] - state.previous[1]).square()
        return problem.lagrangian(blocks, y, state.penalty) + eta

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
        (first, last), model, move = problem.blocks, self.model(problem, state, 0), state.blocks[0] - state.previous[0]
        if model.exact and method(model.function, [c.gram for c in model.curves], move) is not Method.LINEARISED:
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
        if self._is("auto"):
            raise ValueError('Theorem 2.2 is about a fixed penalty: use a number or "certified", not "auto".')
        problem = self.bind(problem)
        state = self.init(problem)
        if not (conditions := self.theorem(problem, state).conditions)[1].holds:
            raise ValueError(f"Theorem 2.2 gives no bound here, because of {conditions[1]}.")
        count = torch.as_tensor(iterations).to(state.penalty)[..., None]
        lowest, y = setting(problem, "lower_bound", lower_bound), self.read(problem, state)[1]
        bounds = goncalves.residual_bounds(problem, y, state.penalty, state.dual_step, self._tau(state), lowest, count)
        covered = self.theorem(problem, state).mask
        return Residuals(*(torch.where(covered, bound, float("inf")) for bound in bounds))

    def iteration_bound(self, problem: Constrained, lower_bound: Tensor | float, tol: float) -> Tensor:
        """For each sample, the iterations within which Theorem 2.2 brings its three absolute residuals below `tol`."""
        return (torch.stack(self.residual_bounds(problem, lower_bound, 1)).amax(0) / tol).square().ceil().clamp(min=1)

    def _tau(self, state: SweepState) -> Tensor:
        return state.penalty.new_zeros(1) if state.proximal[1] is None else state.proximal[1]

    def safe(self, problem: Constrained, state: SweepState) -> SweepState:
        B, tau = theory.last_block(problem)[1], goncalves.best_weight(problem)
        # A flat g has every constant.
        tau = torch.where((tau > 0) | (B.injective > 0), tau, residuals.sizes(problem).penalty * B.positive / 100)
        return self.filled(state, (None, tau))

    def bold(self, problem: Constrained, state: SweepState) -> SweepState:
        if problem.blocks[1].function.convex:
            return self.filled(state, (None, None))
        return self.filled(state, (None, 2.5 * goncalves.least_weight(problem).nan_to_num(0.0, 0.0)))

    def certified_start(self, problem: Constrained, state: SweepState) -> SweepState:
        """With τ = 0, η₀ is zero from this multiplier, and may be infinite from any other."""
        y = theory.matching_dual(problem)
        matched = (self._tau(state) == 0).expand(problem.batch)
        return state._replace(scaled_dual=choose(matched, y / per_sample(state.penalty, y), state.scaled_dual))

    def least_penalty(self, problem: Constrained, state: SweepState) -> Tensor:
        return goncalves.least_penalty(problem, state.dual_step, self._tau(state))

    def own_ranges(self, problem: Constrained, state: SweepState) -> dict[str, Range]:
        least = goncalves.least_weight(problem)
        return {"proximal": (least, torch.full_like(least, float("inf")))}

    def theorem(self, problem: Constrained, state: SweepState) -> Guarantee:
        first, (x, _) = self.current(problem, state, 0), state.blocks
        G = first._replace(weight=first.excess(problem.blocks[0], state.penalty, x)).bounds(x)
        # Proposition 4.2 needs a G that is definite beyond rounding.
        G = G._replace(low=G.low - torch.finfo(G.low.dtype).eps ** 0.5 * G.high)
        assumed = self.assumed(problem, state)
        guarantee = goncalves.certify(problem, state.penalty, state.dual_step, G, self._tau(state), assumed)
        conditions = self.metric_conditions(problem, state)
        if self.metric(1).operator is not None or self.metric(1).split:
            statement = "the last block's metric is a number τ (VariableMetricADMM's theorem allows any)"
            conditions.append(Condition(statement, False))
        if self.methods(problem, state)[0] is Method.LINEARISED:
            conditions.append(Condition("block 0 is linearised, which is a choice of the metric G", True))
        return guarantee.requiring(*conditions)
