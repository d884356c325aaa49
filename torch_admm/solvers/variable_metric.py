"""Proximal ADMM with metrics that may change at every iteration."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_admm._core.tensors import norm
from torch_admm.problem import Blocks, Constrained
from torch_admm.solvers.block_admm import residuals
from torch_admm.solvers.block_admm.base import BlockADMM, Range, own_lipschitz, smooth_last
from torch_admm.solvers.block_admm.metric import Current, current, proximal_model
from torch_admm.solvers.block_admm.sweep import Model, SweepState, section, sweep
from torch_admm.theory import blocks as theory
from torch_admm.theory import bot
from torch_admm.theory.blocks import Bounds
from torch_admm.theory.guarantee import Condition, Guarantee

# Before a run, a function of the iteration is judged by this many of its first values.
_PREVIEW = 50


class _Schedule(NamedTuple):
    """The next iteration, or None for a constant metric that lies above all so far, and each block's bounds so far."""

    iteration: int | None
    seen: tuple[Bounds, ...]


class VariableMetricADMM(BlockADMM):
    """Minimises g(z) + h(x) subject to Ax = z, with h smooth (Boţ and Nguyen, 2020).

    z ← argmin L(x, ·, y) + ½‖· − z‖²_M₂;  x ← argmin L(·, z, y) + ½‖· − x‖²_M₁;  y ← y + ρr(Ax − z).

    It takes any problem of two blocks. Its theorem needs a surjective A.

    Args:
        penalty: r: a number, a tensor with one entry or one per sample, `"certified"` or `"auto"`.
        dual_step: ρ, in (0, 2). By default 1, or 1.6 for a convex problem under `"auto"`.
        proximal: `(M₂, M₁)`, in the order of the blocks, or one for both. Each is a number, a tensor of weights, a
            semidefinite matrix or operator, a `FullSplitting`, or a function that maps the iteration k = 0, 1, … to
            one of these. They are 0 by default, but M₁ is a multiple of L if the algorithm or the theorem needs it.
        linearize: Replace h by its tangent, which is Algorithm 2.
        rates: Hold the run to Assumption 2, which is a little stricter and also gives `Guarantee.rate`.
        **options: The options of every `Solver`.

    Examples:
        >>> import torch, torch_admm as ta
        >>> from torch_admm import functions as fn
        >>> problem = ta.Composite(fn.SquaredL2(center=torch.tensor([[3.0, 0.5]])), fn.MCP(1.0, 2.0))
        >>> solution = ta.VariableMetricADMM(penalty="certified", proximal=lambda k: 1 / (k + 1))(problem)
        >>> solution.x.round(decimals=2), solution.guarantee.holds
        (tensor([[3., 0.]]), True)
    """

    names = ("penalty", "dual_step", "proximal")
    rates = False

    def __init__(
        self,
        *,
        penalty: Tensor | float | str = "auto",
        dual_step: Tensor | float | None = None,
        proximal: Any = None,
        linearize: bool = False,
        rates: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(penalty, dual_step, proximal, **options)
        self.linearize, self.rates = linearize, rates

    def prepare(self, problem: Any) -> Constrained:
        self.require_two_blocks(problem)
        problem = super().prepare(problem)
        if self.linearize and not smooth_last(problem):
            raise ValueError(
                f"linearize=True needs a gradient, but {theory.last_names(problem)[0]} is "
                f"{type(problem.blocks[1].function).__name__}, which is not smooth. Use linearize=False, or ADMM."
            )
        return problem

    def step(self, problem: Constrained, state: SweepState) -> SweepState:
        metrics = [self.current(problem, state, i) for i in (0, 1)]

        def model(i: int, blocks: Blocks) -> Model:
            linearize = self.linearises(problem, i)
            part = section(problem, blocks, i, whole=linearize)
            return proximal_model(problem.blocks[i], part, state.penalty, metrics[i], linearize=linearize)

        state = sweep(problem, state, model)
        if state.extra is None or state.extra.iteration is None:
            return state
        met = zip(state.extra.seen, metrics, state.blocks, strict=True)
        seen = tuple(_hull(bounds, metric.bounds(x)) for bounds, metric, x in met)
        return state._replace(extra=_Schedule(state.extra.iteration + 1, seen))

    def merit(self, problem: Constrained, state: SweepState) -> Tensor:
        """The regularised Lagrangian (47), or with `rates` that of Lemma 16."""
        (blocks, y), A, r, rho = (
            self.read(problem, state),
            theory.last_block(problem)[1],
            state.penalty,
            state.dual_step,
        )
        metric = self._last_metric(problem, state)
        C1 = bot.c1(
            own_lipschitz(problem), metric.norm + r * metric.norm_rate, bot.t0(A.surjective, rho), r, self.linearize
        )
        jump = rho * r * norm(problem.blocks[1].operator.adjoint(problem.violation(blocks)))
        moves = bot.t1(A.surjective, rho, r) * jump.square() + C1 / 2 * norm(blocks[1] - state.previous[1]).square()
        return problem.lagrangian(blocks, y, r) + (2 if self.rates else 1) * moves

    def linearises(self, problem: Constrained, i: int) -> bool:
        return self.linearize and i == 1

    def current(self, problem: Constrained, state: SweepState, i: int) -> Current:
        metric = self.metric(i)
        if metric.schedule is None or state.extra.iteration is not None:
            return current(problem, i, metric, state.proximal[i], 0 if state.extra is None else state.extra.iteration)
        form = current(problem, i, metric, state.proximal[i])
        return Current(state.extra.seen[i].high, None, form.split, form.fixed)

    def _given(self, problem: Constrained) -> SweepState:
        state = super()._given(problem)
        if all(self.metric(i).schedule is None for i in (0, 1)):
            return state
        zero = state.penalty.new_zeros(problem.batch)
        return state._replace(extra=_Schedule(0, (Bounds(zero + float("inf"), zero),) * 2))

    def resumed(self, state: SweepState, warm: SweepState) -> SweepState:
        if state.extra is None or not isinstance(warm.extra, _Schedule):
            return state
        return state._replace(extra=state.extra._replace(iteration=warm.extra.iteration))

    def at_rest(self, state: SweepState) -> SweepState:
        state = super().at_rest(state)
        return state if state.extra is None else state._replace(extra=state.extra._replace(iteration=None))

    def plain(self, problem: Constrained, state: SweepState) -> SweepState:
        if not self.linearize:
            return state
        # The tangent's subproblem has no minimiser along the null space of A.
        exact = (theory.last_block(problem)[1].injective > 0) & (not self.metric(1).split)
        return self.filled(state, (None, torch.where(exact, 0, own_lipschitz(problem))))

    def bold(self, problem: Constrained, state: SweepState) -> SweepState:
        f, A = theory.last_block(problem)
        if self.linearize:
            return self.filled(state, (None, own_lipschitz(problem)))
        if problem.blocks[1].function.convex:
            return self.filled(state, (None, None))
        return self.filled(
            state, (None, torch.where(A.injective > 0, 0, -1.25 * f.lower.nan_to_num(0.0, 0.0, 0.0)).relu())
        )

    def safe(self, problem: Constrained, state: SweepState) -> SweepState:
        """Remark 2(b) for an injective A, and otherwise 2(a)."""
        A, L = theory.last_block(problem)[1], self._lipschitz(problem, state).nan_to_num(0.0, 0.0)
        # A flat h has every constant.
        L = torch.where((L > 0) | (A.injective > 0), L, residuals.sizes(problem).penalty * A.positive / 100)
        state = self.filled(state, (None, torch.where(A.injective > 0, 0, bot.BEST_METRIC * L)))
        if self.linearize and self._is("auto"):
            # A weight can't fall while the penalty rises.
            return self.filled(state, (None, torch.maximum(state.proximal[1], L)))  # type: ignore[arg-type]
        return state

    def _lipschitz(self, problem: Constrained, state: SweepState) -> Tensor:
        """L. If it is an estimate, it is no lower than any curvature that the run has met."""
        L = theory.last_block(problem)[0].lipschitz
        return L if state.control is None or not state.control.watched[1] else L.maximum(state.control.needed[1])

    def _bounds(self, problem: Constrained, state: SweepState, i: int) -> Bounds:
        """Bounds on block `i`'s metric. For a function of the iteration, over its first values and those of the run."""
        like, metric = state.blocks[i], self.metric(i)
        if metric.schedule is None:
            return self.current(problem, state, i).bounds(like)

        def preview() -> Bounds:
            one, bounds = state.penalty.new_ones(1), None
            for k in range(min(_PREVIEW, self.max_iter)):
                found = current(problem, i, metric, one, k).bounds(like)
                bounds = found if bounds is None else _hull(bounds, found)
            assert bounds is not None
            return bounds

        low, high, estimated = problem.constant(f"preview {i}", preview)
        weight: Any = state.proximal[i]
        return _hull(Bounds(weight * low, weight * high, estimated), state.extra.seen[i])

    def _last_metric(self, problem: Constrained, state: SweepState) -> bot.LastMetric:
        bounds, A, form = (
            self._bounds(problem, state, 1),
            theory.last_block(problem)[1],
            self.current(problem, state, 1),
        )
        return bot.LastMetric.split(bounds, A, form.fixed) if form.split else bot.LastMetric.plain(bounds, A)

    def least_penalty(self, problem: Constrained, state: SweepState) -> Tensor:
        A, metric = theory.last_block(problem)[1], self._last_metric(problem, state)
        return bot.least_penalty(
            self._lipschitz(problem, state), A, metric, state.dual_step, self.linearize, self.rates
        )

    def own_ranges(self, problem: Constrained, state: SweepState) -> dict[str, Range]:
        least = torch.where(theory.last_block(problem)[1].injective > 0, 0, self._lipschitz(problem, state) / 2)
        return {"proximal": (least, torch.full_like(least, float("inf")))}

    def metric_conditions(self, problem: Constrained, state: SweepState) -> list[Condition]:
        conditions = []
        for i, (block, x) in enumerate(zip(problem.blocks, state.blocks, strict=True)):
            if self.metric(i).open or (self.metric(i).weight is not None and not self.metric(i).fixed):
                continue
            low, high, estimated = self._bounds(problem, state, i)
            if self.current(problem, state, i).fixed:
                low = low - state.penalty * block.operator.spectrum(x).largest
            mask = (low >= -(torch.finfo(low.dtype).eps ** 0.5) * high) & high.isfinite()
            conditions.append(Condition(f"M{'₂₁'[i]} is semidefinite and bounded", mask, {"λmin": low}, estimated))
        return conditions

    def theorem(self, problem: Constrained, state: SweepState) -> Guarantee:
        assumed, metric = self.assumed(problem, state), self._last_metric(problem, state)
        if state.extra is not None:
            assumed += (f"beyond the run and the first {min(_PREVIEW, self.max_iter)}, the metrics keep these bounds",)
        L = self._lipschitz(problem, state)
        guarantee = bot.certify(problem, L, state.penalty, state.dual_step, metric, self.linearize, self.rates, assumed)
        return guarantee.requiring(*self.metric_conditions(problem, state))


def _hull(first: Bounds, second: Bounds) -> Bounds:
    low, high = torch.minimum(first.low, second.low), torch.maximum(first.high, second.high)
    return Bounds(low, high, first.estimated or second.estimated)
