"""What `solve` will do with a problem, in words."""

from typing import Any

import torch
from torch import Tensor

from torch_admm._core.symbolic import Statement
from torch_admm.modelling.statement import takes_by_choice
from torch_admm.operators.gram import CosineGram, FourierGram, Gram, RankOneGram, ScalarGram
from torch_admm.operators.solve import _factorisable, _merged, _weighted
from torch_admm.problem import Block, Composite, Constrained
from torch_admm.solvers.choice import choose_solver
from torch_admm.solvers.common.subproblem import Method, form, method
from torch_admm.solvers.forward_backward import ForwardBackward
from torch_admm.solvers.polish.select import describe
from torch_admm.solvers.quadratic.dispatch import QuadraticSolver
from torch_admm.solvers.splitting.base import Splitting
from torch_admm.solvers.termwise.terms import described


@torch.no_grad()
def explain(problem: Any, **options: Any) -> str:
    r"""The splitting, the solver, the linear solve and the polish that `solve(problem, **options)` will use, as text.

    Args:
        problem: A `Problem`, a `Composite` or a `Constrained`.
        **options: The options of every `Solver`.

    Examples:
        >>> import torch, torch_admm as ta
        >>> from torch_admm import functions as fn
        >>> x = ta.Variable(8, name="x")
        >>> print(*ta.explain(ta.Problem(fn.SquaredL2()(x - 1) + fn.MCP()(x), [x >= 0])).splitlines()[:4], sep="\n")
        Splitting: f(x) + g(x)
          f: SquaredL2(x - 1)
          g: MCP(x) with x >= 0 (one exact prox)
        Solver: DouglasRachford
    """
    solver = choose_solver(problem, **options)
    if isinstance(problem, Statement):
        chosen = problem._form(takes_by_choice(options))  # type: ignore[operator]
        lowered, outline = chosen.problem, chosen.outline()
    else:
        lowered, outline = problem, _outline(problem)
    if isinstance(solver, QuadraticSolver):
        name = "that of layers.QP, which is an active-set kernel or ADMM"
        linear, polish = "a dense factorisation", "an exact solve on the active set, which also gives the gradient"
    else:
        bound = solver.bind(lowered).detached()
        name, termwise = type(solver).__name__, solver._termwise(bound) if isinstance(solver, Splitting) else None
        if isinstance(solver, ForwardBackward):
            linear = "none, since each step takes the gradient of the smooth terms"
        elif termwise is None:
            updates = [_update(block, x) for block, x in zip(bound.blocks, bound.start()[0], strict=True)]
            linear = "; ".join(dict.fromkeys(filter(None, updates))) or "none"
        else:
            name, linear = f"{name}, with a penalty for each term", described(bound)
        polish = describe(termwise or solver, bound)
    lines = ["Splitting: " + "\n  ".join(outline), f"Solver: {name}", f"Linear solve: {linear}", f"Polish: {polish}"]
    return "\n".join(lines)


def _outline(problem: Constrained) -> list[str]:
    def named(module: Any) -> str:
        return type(module).__name__

    if isinstance(problem, Composite):
        lines = [f"f(x) + g({'x' if problem.A is None else 'Ax'}), as given", f"f: {named(problem.f)}"]
        return [*lines, f"g: {named(problem.g)}", *([] if problem.A is None else [f"A: {named(problem.A)}"])]
    blocks = [f"block {i}: {named(one.function)}, with {named(one.operator)}" for i, one in enumerate(problem.blocks)]
    return [f"{len(blocks)} blocks{' and a coupling' * (problem.coupling is not None)}, as given", *blocks]


def _update(block: Block, like: Tensor) -> str | None:
    """The linear solve in a block's update, if there is one."""
    f, gram = block.function, block.operator.gram(like)
    how, quadratic = method(f, [gram], like), form(f, like)
    if quadratic is not None:
        return _system([quadratic[0], gram], like)
    if how is Method.INNER or f.iterative:
        return "conjugate gradients, inside Newton's method"
    return "none, since the step is linearised" if how is Method.LINEARISED else None


def _system(grams: list[Gram], like: Tensor) -> str | None:
    terms = _weighted(grams, [1.0] * len(grams), like)
    whole = _merged(terms)
    if isinstance(whole, FourierGram) or (len(terms) < 4 and any(isinstance(g, RankOneGram) for _, g in terms)):
        return "exact, by the FFT"
    if whole is not None:
        return (
            None
            if isinstance(whole, ScalarGram)
            else "exact, by the DCT"
            if isinstance(whole, CosineGram)
            else "diagonal"
        )
    return "a dense factorisation" if _factorisable(terms, like) else "matrix-free, by conjugate gradients"
