"""Reads an `InertialADMM` run's surrogates and parameters as the conditions of its theorem."""

import torch
from torch import Tensor

from torch_admm._core.host import anywhere
from torch_admm.linalg.gram import ScalarGram
from torch_admm.operators import Operator
from torch_admm.problem import Constrained
from torch_admm.solvers.block_admm.inertial_model import is_ours, multiconvex, roles, squared_norm_of
from torch_admm.solvers.block_admm.sweep import SweepState
from torch_admm.solvers.common.subproblem import extremes
from torch_admm.surrogates import LipschitzGradient, Majorant, Proximal, Quadratic, Reweighted, Section
from torch_admm.theory import blocks as theory
from torch_admm.theory import curvature, hien
from torch_admm.theory.facts import is_declared
from torch_admm.theory.guarantee import Condition, Guarantee


def kappa_of(problem: Constrained, state: SweepState, i: int) -> Tensor:
    """κᵢ, which is ‖Aᵢ‖² where the state has none."""
    return squared_norm_of(problem, i) if state.extra.kappa[i] is None else state.extra.kappa[i]


def _majorant(problem: Constrained, state: SweepState, i: int) -> Majorant:
    role = roles(problem)[i]
    part = role.section(state, state.blocks, i)
    return Majorant(part.function) if role.surrogate is None else role.surrogate.forward(part)


def is_convex_model(problem: Constrained, i: int) -> bool:
    """Whether block `i`'s surrogate plus its own function is convex."""
    role = roles(problem)[i]

    @torch.no_grad()
    def find() -> bool:
        starts = problem.start()[0]
        part = Section(role.function, role.coupling, starts, i, role.whole, starts[i].real.new_ones(1))
        function = role.function if role.surrogate is None else role.surrogate.forward(part).function
        return function is None or function.convex

    return problem.constant(f"convex {i}", find)


def last_step(problem: Constrained, state: SweepState) -> hien.LastStep:
    """How the smooth block is updated. The constant with which it is linearised is the paper's L_h."""
    role, used = roles(problem)[-1], None
    if role.smooth_block and type(role.surrogate) is LipschitzGradient:
        used = role.section(state, state.blocks, len(state.blocks) - 1).lipschitz
    L = theory.last_block(problem)[0].lipschitz if used is None else used
    exact = role.smooth_block and role.surrogate is None
    return hien.LastStep(L, state.dual_step, state.or_zero(state.extra.delta), exact)


def most_inertia(problem: Constrained, state: SweepState) -> Tensor:
    """The bound of (18) on one inertia for all blocks, at any penalty."""
    most = one = state.penalty.new_ones(1)
    for i, role in enumerate(roles(problem)):
        if not role.smooth_block and not is_convex_model(problem, i):
            kappa, largest = kappa_of(problem, state, i), squared_norm_of(problem, i)
            most = most.minimum(hien.nonconvex_descent(one, kappa, largest, 0 * one, one > 0).most_inertia)
    return most


def _inertia(state: SweepState, i: int) -> Tensor:
    """The most inertia that block `i` gets."""
    zeta, ceiling = state.or_zero(state.inertia), state.extra.ceilings[i]
    return zeta if ceiling is None else zeta.minimum(ceiling)


def descent(problem: Constrained, state: SweepState, i: int, chosen: bool) -> hien.Descent:
    """Proposition 1 for block `i`. `chosen` says that the parameters are the solver's, with their margins."""
    role, like, beta = roles(problem)[i], state.blocks[i], state.penalty
    surrogate, kappa, metric = role.surrogate, kappa_of(problem, state, i), _majorant(problem, state, i).metric
    if isinstance(metric, Operator):
        metric = extremes(metric.as_gram(like), like).low
    weight, excess = beta.new_zeros(1) if metric is None else metric, beta.new_zeros(1)
    if is_convex_model(problem, i):
        together = (surrogate is not None and surrogate.extrapolate) or not role.block.constrained
        return hien.convex_descent(kappa * beta + weight * together)
    if isinstance(surrogate, Proximal):
        excess = surrogate.weight.reshape(-1)
    elif type(surrogate) is LipschitzGradient:
        raised = chosen and not role.block.constrained and role.needs_constant
        excess = weight * (1 - 1 / (surrogate.factor * (theory.MARGIN if raised else 1)))
    return hien.nonconvex_descent(beta, kappa, squared_norm_of(problem, i), excess, _inertia(state, i) > 0)


def certify(problem: Constrained, state: SweepState, chosen: bool) -> Guarantee:
    """The guarantee of a run that ended in `state`."""
    conditions, last = [], last_step(problem, state)
    assumed: list[str] = []
    for i, role in enumerate(roles(problem)):
        if role.smooth_block:
            if not last.exact:
                fixed = type(role.surrogate) is LipschitzGradient and role.surrogate.rule is None
                mask = (theory.last_block(problem)[0].lipschitz * (1 - 1e-6) <= last.lipschitz) & fixed
                mask = mask if state.extra.exact is None else mask & (state.extra.exact == 0)
                statement = "the last block is linearised as in (9), with a constant of at least L, or exact=True"
                conditions.append(Condition(statement, mask))
            continue
        found, convex = descent(problem, state, i, chosen), is_convex_model(problem, i)
        kappa, largest = kappa_of(problem, state, i), squared_norm_of(problem, i)
        conditions.append(hien.block_condition(i, found, _inertia(state, i), kappa, largest, convex))
        if state.extra.kappa[i] is None and not isinstance(role.block.operator.gram(state.blocks[i]), ScalarGram):
            conditions.append(Condition(f"block {i} linearises the constraint, as in (8)", False))
        if role.surrogate is not None:
            conditions += _surrogate_conditions(problem, state, i, assumed)
    return hien.certify(problem, last, state.penalty, conditions).assuming(*assumed)


def _surrogate_conditions(problem: Constrained, state: SweepState, i: int, assumed: list[str]) -> list[Condition]:
    """What the theorem asks of block `i`'s surrogate. What can't be checked is added to `assumed`."""
    role, conditions = roles(problem)[i], []
    surrogate, function = role.surrogate, _majorant(problem, state, i).function
    assert surrogate is not None
    if function is not None and not function.true_prox:
        conditions.append(Condition(f"block {i}'s surrogate is minimised exactly", False))
    if isinstance(surrogate, Reweighted):
        jumps = any(getattr(part, "slope_jumps", False) for part in role.function.modules())
        statement = f"Assumption 2 and (23): the weights of block {i}'s penalty are Lipschitz in the point"
        conditions.append(
            Condition(statement, not jumps, assumes=(statement,) * (is_declared(role.function) and not jumps))
        )
        surrogate = surrogate.coupling
    varies = getattr(surrogate, "rule", None) is not None or hasattr(role.coupling, "partial_lipschitz")
    if not is_ours(surrogate):
        assumed.append(f"block {i}'s surrogate meets Assumption 2 and (23)")
    elif role.linearises and (varies or isinstance(surrogate, Quadratic)):
        assumed.append(f"block {i}'s quadratic lies above its smooth term, and its weight stays away from 0 and ∞")
    elif role.linearises and (used := role.section(state, state.blocks, i).lipschitz) is not None:
        f = curvature.own_curvature(problem, i) if role.whole else curvature.partial_curvature(problem, i)
        known = not role.whole and surrogate._needs_constant and not curvature.coupling_curvature(problem).estimated
        # An estimate has a margin, which a user's exact constant lacks.
        mask = used >= f.lipschitz * (0.9 if f.estimated else 1 - 1e-6)
        statement = f"block {i}'s constant bounds its curvature"
        source = role.function if role.whole or role.coupling is None else role.coupling
        assumes = (f"{statement} everywhere",) * (is_declared(source) or (f.estimated and not known))
        conditions.append(Condition(statement, mask, {"L": used}, f.estimated and not known, assumes))
    if surrogate.extrapolate and anywhere(_inertia(state, i) > 0):
        convex = is_convex_model(problem, i) and (role.function.convex or not role.whole)
        conditions.append(Condition(f"block {i} is convex, which an extrapolated surrogate needs", convex))
        if varies:
            statement = f'block {i}\'s constant varies, so its inertia follows it, as "nesterov" does'
            conditions.append(Condition(statement, state.extra.momentum is not None))
        if role.coupling is not None and not multiconvex(problem):
            assumed.append(f"the coupling is convex in block {i}")
    return conditions
