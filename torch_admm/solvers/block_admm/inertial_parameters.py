"""What `InertialADMM` chooses where the user has not: surrogates, their constants, κ and the caps on the inertia."""

import torch
from torch import Tensor, nn

from torch_admm._core.tensors import ratio
from torch_admm.form.scales import setting
from torch_admm.form.standard import quadratic_form
from torch_admm.linalg.gram import Multiplier, ScalarGram
from torch_admm.problem import Constrained
from torch_admm.solvers.block_admm import auto, parameters
from torch_admm.solvers.block_admm import inertial_theorem as proof
from torch_admm.solvers.block_admm.base import BlockADMM
from torch_admm.solvers.block_admm.inertial_model import Extra, is_smooth_block, multiconvex, roles, squared_norm_of
from torch_admm.solvers.block_admm.metric import attached, check_fits
from torch_admm.solvers.block_admm.scheme import is_on
from torch_admm.solvers.block_admm.sweep import SweepState, Weights
from torch_admm.surrogates import LipschitzGradient, Proximal, Quadratic, Reweighted, Surrogate
from torch_admm.theory import curvature, hien
from torch_admm.theory.blocks import MARGIN
from torch_admm.theory.couplings import coupled, has_prox


class InertialSettings(BlockADMM):
    """What the user has told `InertialADMM`.

    Attributes:
        shared_surrogate: Whether the one entry of `surrogates` is for every block.
        kappas: How many values of κ were listed, or None if one is for every block.
    """

    smooth_inertia: Tensor | float
    surrogates: nn.ModuleList
    shared_surrogate: bool
    kappas: int | None
    linearize: bool
    exact: bool


def attach_surrogates(solver: InertialSettings, problem: Constrained) -> None:
    """Give each block of a bound problem its surrogate."""
    count, listed = len(problem.blocks), None if solver.shared_surrogate else len(solver.surrogates)
    for name, size in (("surrogates", listed), ("kappa", solver.kappas)):
        if size is not None and size not in (count - 1, count):
            raise ValueError(f"{name} has {size} entries, but the problem has {count} blocks.")
    for i, (block, like) in enumerate(zip(problem.blocks, problem.start()[0], strict=True)):
        surrogate = _given_surrogate(solver, problem, i) or _default_surrogate(solver, problem, i)
        block.surrogate = None if surrogate is None else attached(problem, surrogate, like, "a surrogate")
        if isinstance(block.surrogate, Quadratic) and block.surrogate.hessian is not None:
            check_fits(block.surrogate.hessian, like, f"hessian for block {i}")
        if isinstance(surrogate, Reweighted):
            try:
                block.function.reweighted(like)
            except NotImplementedError as error:
                raise ValueError(f"Reweighted does not suit block {i}: {error} Give it no surrogate.") from None
        if coupled(problem)[i] and has_prox(problem.coupling):
            _check_prox_of_coupling(i, surrogate, block.function.smooth)


def _check_prox_of_coupling(i: int, surrogate: Surrogate | None, smooth: bool) -> None:
    if isinstance(surrogate, LipschitzGradient | Quadratic | Reweighted):
        raise ValueError(
            f"{type(surrogate).__name__} needs the coupling's gradient in block {i}, but a coupling with partial_prox "
            "is not smooth. Use Proximal, or a Surrogate of your own."
        )
    if isinstance(surrogate, Proximal) and not smooth:
        raise ValueError(
            f"Neither the coupling nor block {i}'s own function is smooth, and their sum has no prox. "
            "Make that function part of the coupling and its partial_prox, or give the block a Surrogate of your own."
        )


def _given_surrogate(solver: InertialSettings, problem: Constrained, i: int) -> Surrogate | None:
    if solver.shared_surrogate:
        return None if is_smooth_block(problem, i) else solver.surrogates[0]  # type: ignore[return-value]
    return solver.surrogates[i] if i < len(solver.surrogates) else None  # type: ignore[return-value]


def _default_surrogate(solver: InertialSettings, problem: Constrained, i: int) -> Surrogate | None:
    f, reads, last = problem.blocks[i].function, coupled(problem)[i], is_smooth_block(problem, i)
    if reads and (has_prox(problem.coupling) or (last and solver.exact)):
        return Proximal()
    if last:
        # A convex run gains from the exact step.
        exact = solver.exact or (parameters.balances(solver, problem) and not reads and not f.iterative)
        return None if exact else LipschitzGradient()
    return LipschitzGradient(extrapolate=solver.auto and f.convex and multiconvex(problem)) if reads else None


def given_kappa(solver: InertialSettings, problem: Constrained, i: int) -> Tensor | float | None:
    """The user's κᵢ."""
    if is_smooth_block(problem, i) or (solver.kappas is None and not problem.blocks[i].constrained):
        return None
    return getattr(solver, f"kappa{0 if solver.kappas is None else i}", None)


def is_nesterov(solver: InertialSettings, problem: Constrained) -> bool:
    """Whether the inertia follows Nesterov's sequence."""
    if solver.inertia is None:
        gains = problem.coupling is not None or not parameters.balances(solver, problem)
        return solver.auto and gains and solver.acceleration is None
    return isinstance(solver.inertia, str)


def given(solver: InertialSettings, problem: Constrained) -> SweepState:
    """The start, with the user's parameters."""
    state, parts = parameters.given(solver, problem), roles(problem)
    zero = state.penalty.new_zeros(problem.batch)

    def kappa(i: int) -> Tensor | None:
        if (value := given_kappa(solver, problem, i)) is not None:
            return setting(problem, "kappa", value)
        linearised = solver.linearize and problem.blocks[i].constrained and not parts[i].smooth_block
        return squared_norm_of(problem, i) if linearised else None

    nesterov, moving = is_nesterov(solver, problem), is_on(solver.smooth_inertia)
    if nesterov:
        # The paper's √C_x, as near 1 as the dtype tells apart.
        state = state._replace(inertia=setting(problem, "inertia", 1 - 2 * torch.finfo(zero.dtype).eps))
    extrapolated = (r.surrogate is not None and r.surrogate.extrapolate and not r.smooth_block for r in parts)
    extra = Extra(
        tuple(map(kappa, range(len(parts)))),
        zero if nesterov else None,
        (None,) * len(parts),
        tuple(zero if nesterov and own else None for own in extrapolated),
        setting(problem, "smooth_inertia", solver.smooth_inertia) if moving else None,
        state.blocks[-1] if moving else None,
    )
    return state._replace(extra=extra)


def constants(solver: InertialSettings, problem: Constrained, local: bool = False) -> Weights:
    """The default Lipschitz constant of each block's smooth term. If `local`, the coupling's is that at the start."""

    def constant(i: int, whole: bool) -> Tensor:
        value = parameters.own_lipschitz(problem, i) if whole else problem.start()[1].real.new_zeros(1)
        if not coupled(problem)[i] or hasattr(problem.coupling, "partial_lipschitz"):
            return value
        joint = curvature.coupling_curvature(problem)
        near = local or (solver.auto and joint.estimated)
        shared = auto.bound_of_smooth(problem, i, False) if near else joint.lipschitz
        return value + (shared * curvature.reads_last(problem) if is_smooth_block(problem, i) else shared)

    return tuple(constant(i, role.whole) if role.needs_constant else None for i, role in enumerate(roles(problem)))


def initial(solver: InertialSettings, problem: Constrained, state: SweepState) -> SweepState:
    """The state from which `"auto"` starts."""
    extra = state.extra
    if extra.momentum is not None:
        extra = extra._replace(merit=extra.momentum + float("inf"))
    if _starts_exact(solver, problem):
        extra = extra._replace(exact=state.penalty.new_ones(problem.batch))
    return state._replace(proximal=constants(solver, problem, local=True), extra=extra)


def _starts_exact(solver: InertialSettings, problem: Constrained) -> bool:
    """Whether the smooth block is a quadratic that (9) treats by slow gradient steps, and one factor solves."""
    last, like = len(problem.blocks) - 1, problem.start()[0][-1]
    block, role = problem.blocks[last], roles(problem)[last]
    if not role.smooth_block or role.surrogate is None or _given_surrogate(solver, problem, last) is not None:
        return False
    quadratic = None if coupled(problem)[last] else quadratic_form(block.function, like)
    if quadratic is None or isinstance(quadratic[0], ScalarGram):
        return False
    return any(isinstance(gram, Multiplier) for gram in (quadratic[0], block.operator.gram(like)))


def certified(solver: InertialSettings, problem: Constrained, state: SweepState) -> SweepState:
    """The state with certified values for what the user left open, other than the penalty."""
    weights, kappas, nesterov = list(constants(solver, problem)), list(state.extra.kappa), state.extra.momentum
    if state.control is not None:
        pairs = zip(weights, state.control.needed, strict=True)
        weights = [None if w is None else w.maximum(seen) for w, seen in pairs]
    steady, ceilings = state.or_zero(state.inertia if nesterov is None else None), list(state.extra.ceilings)
    for i, (role, weight) in enumerate(zip(roles(problem), weights, strict=True)):
        if role.smooth_block:
            weights[i] = None if weight is None else parameters.or_flat(problem, weight)
        elif not proof.is_convex_model(problem, i):
            largest = squared_norm_of(problem, i)
            if kappas[i] is not None and given_kappa(solver, problem, i) is None:
                least = hien.least_kappa(largest, steady)
                kappas[i] = MARGIN * torch.where(least.isfinite(), least, largest)
            elif weight is not None and not role.block.constrained:
                weights[i] = MARGIN * weight
            if nesterov is not None:
                # With no excess from the surrogate, the cap does not depend on the penalty.
                kappa = largest if kappas[i] is None else kappas[i]
                ceilings[i] = ratio((kappa - largest).relu(), 2 * MARGIN * (kappa + largest))
    extra = state.extra._replace(kappa=tuple(kappas), ceilings=tuple(ceilings))
    return state._replace(proximal=tuple(weights), extra=extra)
