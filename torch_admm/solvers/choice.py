"""Picks a solver from a problem's structure."""

from typing import Any

import torch

from torch_admm._core.host import anywhere, eager
from torch_admm._core.precision import exact_products, without_autocast
from torch_admm._core.symbolic import Statement
from torch_admm._core.versions import hidden_from_old_compilers
from torch_admm.engine.solution import Solution
from torch_admm.engine.solver import Solver, just_bound
from torch_admm.operators.gram import ScalarGram
from torch_admm.problem import Composite, Constrained
from torch_admm.solvers.admm import ADMM, methods
from torch_admm.solvers.common.subproblem import Method
from torch_admm.solvers.douglas_rachford import DouglasRachford
from torch_admm.solvers.forward_backward import ForwardBackward, may_suit, suits
from torch_admm.solvers.inertial import InertialADMM
from torch_admm.solvers.proximal import ProximalADMM
from torch_admm.solvers.sequential import SequentialADMM
from torch_admm.theory import blocks as theory
from torch_admm.theory import couplings, themelis
from torch_admm.theory.facts import is_convex

_COMMON_OPTIONS = set(Solver.__init__.__kwdefaults__ or ())


@hidden_from_old_compilers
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
    if isinstance(problem, Constrained) and not _is_plain(problem) and eager():
        # The choice and the solve share one bound copy, and what the choice has factorised.
        bound = just_bound(problem if options.get("tol") == 0 else problem._as_written())
        return _for_blocks(bound, options)(bound, init)
    return choose_solver(problem, **options)(problem, init)


@hidden_from_old_compilers
def choose_solver(problem: Constrained | Statement, **options: Any) -> Solver:
    """The solver that `solve` would run on this problem, with these options.

    Args:
        problem: A `Problem`, a `Composite` or a `Constrained`.
        **options: The options of every `Solver`.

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
    with torch.no_grad():
        return DouglasRachford(**options) if _is_plain(problem) else _for_blocks(problem.bound(), options)


def _is_plain(problem: Constrained) -> bool:
    """Whether `DouglasRachford` is the choice, whatever the values."""
    return isinstance(problem, Composite) and problem.A is None and not may_suit(problem)


def _for_blocks(problem: Constrained, options: dict[str, Any]) -> Solver:
    with torch.no_grad(), exact_products(), without_autocast(problem.device):
        return _chosen(problem.detached(), options)


def _chosen(bound: Constrained, options: dict[str, Any]) -> Solver:
    if isinstance(bound, Composite) and may_suit(bound):
        if options.get("acceleration") is None and options.keys() <= _COMMON_OPTIONS and suits(bound):
            return ForwardBackward(**options)
        if bound.A is None:
            return DouglasRachford(**options)
    hows = methods(bound)
    if bound.two_blocks:
        return ProximalADMM(**options) if Method.LINEARISED in hows or _beyond_admm(bound) else ADMM(**options)
    if couplings.has_prox(bound.coupling):
        return InertialADMM(**options)
    if couplings.coupled(bound)[-1] and not is_convex(bound):
        return SequentialADMM(linearize=True, **options)
    # InertialADMM would linearise these.
    grams = [block.operator.gram(x) for block, x in zip(bound.blocks, bound.start()[0], strict=True)]
    pairs = zip(hows[:-1], grams, strict=False)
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
