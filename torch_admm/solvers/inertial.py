"""Inertial ADMM with a surrogate for each block."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_admm._core.checks import keep_setting
from torch_admm._core.host import anywhere
from torch_admm._core.tensors import norm, per_sample, ratio
from torch_admm.engine.algorithm import Assessment
from torch_admm.functions import Function
from torch_admm.operators.gram import Multiplier, ScalarGram
from torch_admm.problem import Blocks, Constrained
from torch_admm.solvers.block_admm import auto, residuals
from torch_admm.solvers.block_admm import inertial_theorem as proof
from torch_admm.solvers.block_admm.base import BlockADMM, Range, own_lipschitz, smooth_last
from torch_admm.solvers.block_admm.inertial_model import (
    Extra,
    Role,
    height_of,
    is_ours,
    is_smooth_block,
    model_of,
    multiconvex,
    roles,
    smooth_inertia,
    squared_norm_of,
)
from torch_admm.solvers.block_admm.metric import attached, check_fits
from torch_admm.solvers.block_admm.sweep import Model, SweepState, Weights, sweep
from torch_admm.solvers.common.scales import setting
from torch_admm.solvers.common.subproblem import form, lipschitz
from torch_admm.surrogates import LipschitzGradient, Quadratic, Reweighted, Surrogate
from torch_admm.theory import blocks as theory
from torch_admm.theory import couplings, curvature, hien
from torch_admm.theory.guarantee import Guarantee


class InertialADMM(BlockADMM):
    """iADMM, for any number of blocks and a coupling (Hien, Phan and Gillis, 2022).

    Each block but the last minimises a surrogate of the objective, plus the constraint's terms linearised at
    x̄ᵢ = xᵢ + ζ(xᵢ − xᵢ's previous value), plus κᵢβ/2·‖x − x̄ᵢ‖². The last block is the smooth one. Its function is
    linearised with its Lipschitz constant, and the constraint's terms are kept. Then y ← y + αβ(Σ Aᵢxᵢ − b).

    Args:
        penalty: β: a number, a tensor with one entry or one per sample, `"certified"` or `"auto"`.
        dual_step: α, in (0, 2). By default 1, or 1.6 for a convex problem of two blocks under `"auto"`.
        inertia: ζ: a number in [0, 1), or `"nesterov"`. By default 0, or `"nesterov"` with restarts for a nonconvex or
            coupled problem under `"auto"`. That and `"certified"` cap Nesterov's sequence where the theorem needs it.
        surrogates: For each block a `surrogates.Surrogate` or None, or one for all but the last. The last block's may
            be left out. By default a block keeps its own function and linearises the coupling.
        kappa: κᵢ ≥ ‖Aᵢ‖²: one for all but the last block, or a list with a number, a tensor or None for each. By
            default ‖Aᵢ‖², which `"certified"` and `"auto"` raise for a block that is not convex.
        smooth_inertia: δ, in [0, 1): the inertia of the last block.
        linearize: False keeps the constraint's quadratic in every block whose structure allows it. The theorem does
            not cover that.
        **options: The options of every `Solver`.

    Examples:
        >>> import torch, torch_admm as ta
        >>> from torch_admm import functions as fn
        >>> A = torch.tensor([[2.0, 0.0], [0.0, 1.0]])
        >>> blocks = [ta.Block(fn.MCP(1.0, 2.0), A), ta.Block(fn.SquaredL2())]
        >>> solver = ta.InertialADMM(penalty="certified", inertia="nesterov", surrogates=ta.surrogates.Reweighted())
        >>> solution = solver(ta.Constrained(blocks, b=torch.tensor([[6.0, 0.5]])))
        >>> solution.x[0].round(decimals=2), solution.guarantee.holds
        (tensor([[3., 0.]]), True)
    """

    names = ("penalty", "dual_step", "inertia")
    smooth_inertia: Tensor | float

    def __init__(
        self,
        *,
        penalty: Tensor | float | str = "auto",
        dual_step: Tensor | float | None = None,
        inertia: Tensor | float | str | None = None,
        surrogates: Surrogate | Sequence[Surrogate | None] | None = None,
        kappa: Any = None,
        smooth_inertia: Tensor | float = 0.0,
        linearize: bool = True,
        **options: Any,
    ) -> None:
        super().__init__(penalty, dual_step, None, **options)
        keep_setting(self, "inertia", inertia, words=(None, "nesterov"), upper=1, zero=True)
        keep_setting(self, "smooth_inertia", smooth_inertia, upper=1, zero=True)
        self.shared_surrogate = not isinstance(surrogates, list | tuple | nn.ModuleList)
        listed: Any = [surrogates] if self.shared_surrogate else surrogates
        for surrogate in listed:
            if surrogate is not None and not isinstance(surrogate, Surrogate):
                raise TypeError(f"surrogates must hold torch_admm.surrogates.Surrogate or None, but got {surrogate!r}.")
        self.surrogates = nn.ModuleList(listed)
        self.kappas = len(kappa) if isinstance(kappa, list | tuple) else None
        for i, value in enumerate([kappa] if self.kappas is None else kappa):
            keep_setting(self, f"kappa{i}", value, name="kappa", words=(None,), zero=True)
        self.linearize = linearize

    def step(self, problem: Constrained, state: SweepState) -> SweepState:
        extra, zeta, parts = state.extra, state.inertia, roles(problem)
        heights, momentum, cap = list(extra.heights), extra.momentum, state.inertia
        if momentum is not None and zeta is not None:
            zero, half, one = problem.cached(
                "numbers", lambda: tuple(extra.momentum.new_full((), n) for n in (0, 0.5, 1))
            )
            momentum = torch.hypot(momentum, half) + half
            zeta = ((extra.momentum - one) / momentum).clamp(zero, zeta)

        def model(i: int, blocks: Blocks) -> Model:
            role, x = parts[i], blocks[i]
            part = role.section(state, blocks, i)
            factor = extra.delta if role.smooth_block else zeta
            if factor is not None and extra.ceilings[i] is not None:
                factor = factor.minimum(extra.ceilings[i])
            if factor is not None and cap is not None and momentum is not None and heights[i] is not None:
                height = height_of(state, part)
                factor, heights[i] = factor.minimum(cap * ratio(heights[i], height).sqrt()), height
            bar = x if factor is None else torch.addcmul(x, per_sample(factor, x), x - state.previous[i])
            return model_of(role, state, part, bar)

        older = None if extra.older is None else state.previous[-1]
        state = sweep(problem, state, model)
        if momentum is None and older is None:
            return state
        return state._replace(extra=extra._replace(momentum=momentum, heights=tuple(heights), older=older))

    def model(self, problem: Constrained, state: SweepState, i: int) -> Model:
        return model_of(roles(problem)[i], state, roles(problem)[i].section(state, state.blocks, i), state.blocks[i])

    def merit(self, problem: Constrained, state: SweepState) -> Tensor:
        """The right side of (43), with C_x = 1 and the least C₁ and C₂."""
        blocks, y = self.read(problem, state)
        value, moves = problem.lagrangian(blocks, y, state.penalty), []
        for i, (x, old) in enumerate(zip(blocks, state.previous, strict=True)):
            moves.append(norm(x - old).square())
            if not roles(problem)[i].smooth_block:
                height = state.extra.heights[i]
                eta = (
                    proof.descent(problem, state, i, isinstance(self.penalty, str)).eta
                    if height is None
                    else height / 2
                )
                value = value + eta * moves[i]
        if not smooth_last(problem):
            return value
        found = hien.constants(
            problem, proof.smooth_constant(problem, state), state.penalty, state.dual_step, smooth_inertia(state)
        )
        jump = state.dual_step * state.penalty * norm(problem.blocks[-1].operator.adjoint(problem.violation(blocks)))
        value = value + found.alpha1 * jump.square() + (found.recent + found.older) * moves[-1]
        older = state.extra.older
        return value if older is None else value + found.older * norm(state.previous[-1] - older).square()

    # The problem.

    def prepare(self, problem: Any) -> Constrained:
        problem = super().prepare(problem)
        count, starts = len(problem.blocks), problem.start()[0]
        for name, size in (
            ("surrogates", None if self.shared_surrogate else len(self.surrogates)),
            ("kappa", self.kappas),
        ):
            if size is not None and size not in (count - 1, count):
                raise ValueError(f"{name} has {size} entries, but the problem has {count} blocks.")
        for i, (block, like) in enumerate(zip(problem.blocks, starts, strict=True)):
            surrogate = self._given_surrogate(problem, i) or self._default_surrogate(problem, i)
            block.surrogate = None if surrogate is None else attached(problem, surrogate, like, "a surrogate")
            if isinstance(block.surrogate, Quadratic) and block.surrogate.hessian is not None:
                check_fits(block.surrogate.hessian, like, f"hessian for block {i}")
            if isinstance(surrogate, Reweighted):
                try:
                    block.function.reweighted(like)
                except NotImplementedError as error:
                    raise ValueError(f"Reweighted does not suit block {i}: {error} Give it no surrogate.") from None
        return problem

    def _given_surrogate(self, problem: Constrained, i: int) -> Surrogate | None:
        if self.shared_surrogate:
            return None if is_smooth_block(problem, i) else self.surrogates[0]  # type: ignore[return-value]
        return self.surrogates[i] if i < len(self.surrogates) else None  # type: ignore[return-value]

    def _default_surrogate(self, problem: Constrained, i: int) -> Surrogate | None:
        f, coupled = problem.blocks[i].function, couplings.coupled(problem)[i]
        if is_smooth_block(problem, i):
            # Remark 1: the smooth block may be solved exactly, which a convex run gains from.
            return None if self.balances(problem) and not coupled and not f.iterative else LipschitzGradient()
        if not coupled:
            return None
        return LipschitzGradient(extrapolate=self._is("auto") and f.convex and multiconvex(problem))

    def linearises(self, problem: Constrained, i: int) -> bool:
        return roles(problem)[i].linearises

    def _watched(self, problem: Constrained) -> tuple[bool, ...]:
        def watched(i: int, role: Role) -> bool:
            if not (roles(problem)[i].needs_constant and is_ours(role.surrogate)):
                return False
            if couplings.coupled(problem)[i]:
                return not hasattr(problem.coupling, "partial_lipschitz")
            return problem.blocks[i].function.curvature(problem.start()[0][i]).estimated

        return tuple(watched(i, role) for i, role in enumerate(roles(problem)))

    def _approximates(self, problem: Constrained, state: SweepState) -> bool:
        return any(role.surrogate is not None for role in roles(problem))

    @property
    def extrapolates(self) -> bool:
        return super().extrapolates or isinstance(self.smooth_inertia, Tensor) or self.smooth_inertia > 0

    def _nesterov(self, problem: Constrained) -> bool:
        if self.inertia is None:
            gains = problem.coupling is not None or not self.balances(problem)
            return self._is("auto") and gains and self.acceleration is None
        return isinstance(self.inertia, str)

    def inertial(self, problem: Constrained) -> bool:
        return self.extrapolates or self._nesterov(problem)

    def tangents(self, problem: Constrained, state: SweepState) -> Sequence[Function]:
        triples = zip(problem.blocks, roles(problem), state.blocks, strict=True)
        return [b.function if r.surrogate is None else r.surrogate.tangent(b.function, x) for b, r, x in triples]

    # Parameters.

    def _given_kappa(self, problem: Constrained, i: int) -> Tensor | float | None:
        if is_smooth_block(problem, i) or (self.kappas is None and not problem.blocks[i].constrained):
            return None
        return getattr(self, f"kappa{0 if self.kappas is None else i}", None)

    def _given(self, problem: Constrained) -> SweepState:
        state, parts = super()._given(problem), roles(problem)
        zero = state.penalty.new_zeros(problem.batch)

        def kappa(i: int) -> Tensor | None:
            if (given := self._given_kappa(problem, i)) is not None:
                return setting(problem, "kappa", given)
            linearised = self.linearize and problem.blocks[i].constrained and not parts[i].smooth_block
            return squared_norm_of(problem, i) if linearised else None

        nesterov, moving = self._nesterov(problem), isinstance(self.smooth_inertia, Tensor) or self.smooth_inertia > 0
        if nesterov:
            # The paper's √C_x, as near 1 as the dtype tells apart.
            state = state._replace(inertia=setting(problem, "inertia", 1 - 2 * torch.finfo(zero.dtype).eps))
        extrapolated = (r.surrogate is not None and r.surrogate.extrapolate and not r.smooth_block for r in parts)
        extra = Extra(
            tuple(map(kappa, range(len(parts)))),
            zero if nesterov else None,
            (None,) * len(parts),
            tuple(zero if nesterov and own else None for own in extrapolated),
            setting(problem, "smooth_inertia", self.smooth_inertia) if moving else None,
            state.blocks[-1] if moving else None,
        )
        return state._replace(extra=extra)

    def _constants(self, problem: Constrained, bold: bool) -> Weights:
        """The default Lipschitz constant of each block's smooth term."""

        def constant(i: int, whole: bool) -> Tensor:
            like = problem.start()[0][i]
            own = own_lipschitz(problem) if whole and is_smooth_block(problem, i) else None
            value = (
                own
                if own is not None
                else lipschitz(problem.blocks[i].function, like)
                if whole
                else like.real.new_zeros(1)
            )
            if not couplings.coupled(problem)[i] or hasattr(problem.coupling, "partial_lipschitz"):
                return value
            joint = curvature.coupling_curvature(problem)
            local = bold or (self._is("auto") and joint.estimated)
            shared = auto.bound_of_smooth(problem, i, False) if local else joint.lipschitz
            return value + (shared * curvature.reads_last(problem) if is_smooth_block(problem, i) else shared)

        pairs = enumerate(roles(problem))
        return tuple(constant(i, role.whole) if roles(problem)[i].needs_constant else None for i, role in pairs)

    def plain(self, problem: Constrained, state: SweepState) -> SweepState:
        return state._replace(proximal=self._constants(problem, bold=False))

    def bold(self, problem: Constrained, state: SweepState) -> SweepState:
        extra = state.extra
        if extra.momentum is not None:
            extra = extra._replace(merit=extra.momentum + float("inf"))
        if self._starts_exact(problem):
            extra = extra._replace(exact=state.penalty.new_ones(problem.batch))
        return state._replace(proximal=self._constants(problem, bold=True), extra=extra)

    def _starts_exact(self, problem: Constrained) -> bool:
        """Whether the smooth block is a quadratic that (9) treats by slow gradient steps, and one factor solves."""
        last, like = len(problem.blocks) - 1, problem.start()[0][-1]
        block, role = problem.blocks[last], roles(problem)[last]
        if not role.smooth_block or role.surrogate is None or self._given_surrogate(problem, last) is not None:
            return False
        quadratic = None if couplings.coupled(problem)[last] else form(block.function, like)
        if quadratic is None or isinstance(quadratic[0], ScalarGram):
            return False
        return any(isinstance(gram, Multiplier) for gram in (quadratic[0], block.operator.gram(like)))

    def safe(self, problem: Constrained, state: SweepState) -> SweepState:
        weights, kappas, ceilings = list(self._constants(problem, bold=False)), list(state.extra.kappa), []
        if state.control is not None:
            pairs = zip(weights, state.control.needed, strict=True)
            weights = [None if w is None else w.maximum(seen) for w, seen in pairs]
        steady = (
            state.inertia if state.inertia is not None and state.extra.momentum is None else smooth_inertia(state) * 0
        )
        for i, role in enumerate(roles(problem)):
            weight = weights[i]
            if role.smooth_block and weight is not None:
                # A flat h has every constant.
                flat = residuals.sizes(problem).penalty * theory.last_block(problem)[1].positive / 100
                weights[i] = torch.where(weight > 0, weight, flat)
            elif not role.smooth_block and not proof.is_convex_model(problem, i):
                if kappas[i] is not None and self._given_kappa(problem, i) is None:
                    least = hien.least_kappa(squared_norm_of(problem, i), steady)
                    kappas[i] = theory.MARGIN * torch.where(least.isfinite(), least, squared_norm_of(problem, i))
                elif weight is not None and not problem.blocks[i].constrained:
                    weights[i] = theory.MARGIN * weight
        state = state._replace(proximal=tuple(weights), extra=state.extra._replace(kappa=tuple(kappas)))
        for i, role in enumerate(roles(problem)):
            capped = (
                state.extra.momentum is not None and not role.smooth_block and not proof.is_convex_model(problem, i)
            )
            # With no excess from the surrogate, the cap does not depend on the penalty.
            kappa, largest = proof.kappa_of(problem, state, i), squared_norm_of(problem, i)
            ceilings.append(ratio((kappa - largest).relu(), 2 * theory.MARGIN * (kappa + largest)) if capped else None)
        return state._replace(extra=state.extra._replace(ceilings=tuple(ceilings)))

    def resumed(self, state: SweepState, warm: SweepState) -> SweepState:
        if not isinstance(warm.extra, Extra):
            return state

        def kept(new: Tensor | None, old: Tensor | None) -> Tensor | None:
            return new if new is None or old is None else old.to(new).expand_as(new)

        extra, old = state.extra, warm.extra
        heights = tuple(map(kept, extra.heights, old.heights))
        changes = {"momentum": kept(extra.momentum, old.momentum), "older": kept(extra.older, old.older)}
        return state._replace(extra=extra._replace(heights=heights, **changes))

    def at_rest(self, state: SweepState) -> SweepState:
        return super().at_rest(state)._replace(extra=state.extra._replace(momentum=None, delta=None, older=None))

    def adapt(
        self, problem: Constrained, state: SweepState, assessment: Assessment, iteration: int
    ) -> tuple[SweepState, Tensor]:
        extra = state.extra
        if extra.merit is not None:
            with torch.no_grad():
                merit = problem.lagrangian(*self.read(problem, state), state.penalty)
            momentum = torch.where(merit > extra.merit, 1, extra.momentum)
            state = state._replace(extra=extra._replace(momentum=momentum, merit=merit))
        state, changed = super().adapt(problem, state, assessment, iteration)
        if state.control is None or state.extra.exact is None:
            return state, changed
        exact = (~auto.certified(state)).to(state.penalty.dtype)
        return state._replace(extra=state.extra._replace(exact=exact)), changed

    # The theorem.

    def least_penalty(self, problem: Constrained, state: SweepState) -> Tensor:
        return hien.least_penalty(
            problem, proof.smooth_constant(problem, state), state.dual_step, smooth_inertia(state)
        )

    def own_ranges(self, problem: Constrained, state: SweepState) -> dict[str, Range]:
        most = state.penalty.new_ones(1)
        for i, role in enumerate(roles(problem)):
            if not role.smooth_block and not proof.is_convex_model(problem, i):
                kappa, largest = proof.kappa_of(problem, state, i), squared_norm_of(problem, i)
                most = most.minimum(
                    hien.nonconvex_descent(most * 0 + 1, kappa, largest, most * 0, most > 0).most_inertia
                )
        return {"inertia": (torch.zeros_like(most), most)}

    def is_classical(self, problem: Constrained, state: SweepState) -> bool:
        low = any(
            anywhere(proof.kappa_of(problem, state, i) < 0.999999 * squared_norm_of(problem, i))
            for i in range(len(state.blocks))
        )
        return super().is_classical(problem, state) and state.extra.delta is None and not low

    def theorem(self, problem: Constrained, state: SweepState) -> Guarantee:
        return proof.certify(problem, state, self.assumed(problem, state), isinstance(self.penalty, str))
