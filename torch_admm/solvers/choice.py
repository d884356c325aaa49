"""Picks a solver from a problem's structure."""

from typing import Any

import torch

from torch_admm._core.host import anywhere
from torch_admm._core.symbolic import Statement
from torch_admm.engine.solution import Solution
from torch_admm.engine.solver import Solver
from torch_admm.operators.gram import ScalarGram
from torch_admm.problem import Composite, Constrained
from torch_admm.solvers.admm import ADMM
from torch_admm.solvers.common.subproblem import Method, method
from torch_admm.solvers.douglas_rachford import DouglasRachford
from torch_admm.solvers.inertial import InertialADMM
from torch_admm.solvers.proximal import ProximalADMM
from torch_admm.solvers.sequential import SequentialADMM
from torch_admm.theory import blocks as theory
from torch_admm.theory import couplings, themelis
from torch_admm.theory.facts import is_convex


def solve(problem: Constrained | Statement, init: Any = None, **options: Any) -> Solution:
    """Solve a problem under `"auto"` parameters, with the solver that suits its structure.

    That is the one that solves the most subproblems exactly, among those whose theorem can cover the problem.

    Args:
        problem: A `Problem`, a `Composite` or a `Constrained`.
        init: The `Solution` or state of an earlier call on a problem of the same structure.
        **options: The options of every `Solver`, such as `tol` and `max_iter`.

    Examples:
        >>> import torch, torch_admm as ta
        >>> from torch_admm import functions as fn
        >>> ta.solve(ta.Composite(fn.SquaredL2(center=torch.tensor([[3.0, 0.5]])), fn.L1(1.0))).x.round(decimals=2)
        tensor([[2., 0.]])
    """
    if isinstance(problem, Statement):
        return problem._solved(init, options)
    return choose_solver(problem, **options)(problem, init)


@torch.no_grad()
def choose_solver(problem: Constrained | Statement, **options: Any) -> Solver:
    """The solver that `solve` would run on this problem, with these options.

    Examples:
        >>> import torch, torch_admm as ta
        >>> from torch_admm import functions as fn, operators as op
        >>> type(choose_solver(ta.Composite(fn.SquaredL2(), fn.L1(1.0), op.Gradient((4,))))).__name__
        'ADMM'
    """
    if isinstance(problem, Statement):
        return problem._solver(options)
    if not isinstance(problem, Constrained):
        raise TypeError(f"problem must be a Problem, a Composite or a Constrained, but got {type(problem).__name__}.")
    if isinstance(problem, Composite) and problem.A is None:
        return DouglasRachford(**options)
    bound = problem.bound().detached()
    members = list(zip(bound.blocks, bound.start()[0], strict=True))
    grams = [block.operator.gram(x) for block, x in members]
    methods = [method(block.function, [gram], x) for (block, x), gram in zip(members, grams, strict=True)]
    if bound.coupling is None and len(members) == 2 and all(block.constrained for block in bound.blocks):
        return ProximalADMM(**options) if Method.LINEARISED in methods or _beyond_admm(bound) else ADMM(**options)
    if couplings.coupled(bound)[-1] and not is_convex(bound):
        return SequentialADMM(linearize=True, **options)
    # InertialADMM would linearise these.
    pairs = zip(methods[:-1], grams, strict=False)
    exact = any(how in (Method.LINEAR, Method.PROX) and not isinstance(gram, ScalarGram) for how, gram in pairs)
    if exact or (not is_convex(bound) and anywhere(theory.last_block(bound)[1].surjective == 0)):
        return SequentialADMM(linearize=bound.coupling is not None, **options)
    return InertialADMM(**options)


def _beyond_admm(problem: Constrained) -> bool:
    """Whether some sample is covered by ProximalADMM's theorem, and not by ADMM's."""
    if is_convex(problem) or not problem.blocks[-1].function.smooth:
        return False
    uncovered = themelis.image_curvature(problem).lipschitz.isinf() & theory.last_block(problem)[0].lipschitz.isfinite()
    return anywhere(uncovered) and anywhere(uncovered & theory.covers(problem))
