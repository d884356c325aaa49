"""A block ADMM's guarantee: its paper's theorem or the classical convex one, with what its subproblems add."""

import torch
from torch import Tensor

from torch_admm._core.tensors import tree_map
from torch_admm.problem import Constrained
from torch_admm.solvers.block_admm import metric
from torch_admm.solvers.block_admm.scheme import Scheme
from torch_admm.solvers.block_admm.sweep import SweepState
from torch_admm.solvers.common.subproblem import Method
from torch_admm.theory import blocks as theory
from torch_admm.theory.curvature import revised
from torch_admm.theory.facts import inner_iterations, is_convex
from torch_admm.theory.guarantee import Condition, Guarantee


def certify(solver: Scheme, problem: Constrained, state: SweepState) -> Guarantee:
    """The guarantee of a run with the state's parameters."""
    state = tree_map(Tensor.detach, state)
    problem = problem if state.control is None else revised(problem, state.control.met)
    models = [solver.subproblem(problem, state, i, state.blocks) for i in range(len(state.blocks))]
    linearised = [i for i, model in enumerate(models) if model.method is Method.LINEARISED or not model.exact]
    shared = [*_semidefinite(solver, problem, state), *theory.estimated_norms(problem, linearised)]
    inner = any(model.method is Method.INNER or getattr(model.function, "iterative", False) for model in models)

    def complete(guarantee: Guarantee) -> Guarantee:
        return guarantee.requiring(*shared).assuming(*inner_iterations(problem, inner))

    own = complete(solver.theorem(problem, state))
    # "auto" takes any penalty for a convex problem on the strength of the classical theorem.
    if (own.holds and not solver.auto) or not (is_convex(problem) and solver.is_classical(problem, state)):
        return own
    classical = complete(theory.convex_guarantee(problem, state.dual_step))
    return classical if classical.holds else own


def _semidefinite(solver: Scheme, problem: Constrained, state: SweepState) -> list[Condition]:
    """That each metric is semidefinite and bounded, where that is not plain to see."""
    conditions = []
    for i, (block, x) in enumerate(zip(problem.blocks, state.blocks, strict=True)):
        given = solver.metric(i)
        if given.operator is not None or given.schedule is not None or given.fixed:
            low, high, estimated = metric.bounds(problem, state, i, given, solver.max_iter)
            if metric.current(problem, state, i, given).fixed:
                low = low - state.penalty * block.operator.spectrum(x).largest
            mask = (low >= -(torch.finfo(low.dtype).eps ** 0.5) * high) & high.isfinite()
            statement = f"block {i}'s metric is semidefinite and bounded"
            conditions.append(Condition(statement, mask, {"λmin": low}, estimated, (statement,) * estimated))
    return conditions
