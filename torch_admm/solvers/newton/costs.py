"""What Newton's method and the iteration cost on a problem, and whether the iteration alone can be trusted.

A cost is the number of multiplications of a dense product that would take as long.
"""

import math

import torch

from torch_admm._core.host import anywhere
from torch_admm._core.structure import structural
from torch_admm.operators.gram import Multiplier, ScalarGram
from torch_admm.problem import Composite, Constrained
from torch_admm.solvers.common.subproblem import form as quadratic_form
from torch_admm.solvers.newton.algebra import Matrices, MatrixFree, probing_cost
from torch_admm.solvers.newton.form import StandardForm
from torch_admm.solvers.newton.widening import promoting, widened

# The fixed costs of an iteration and of a Newton step.
_ITERATION, _STEP = 10**6, 10**7
# The most numbers that the batch's matrices may hold, and that finding their entries may take at first and ever.
_MOST_HELD, _QUICK_PROBE, _LONGEST_PROBE = 2**26, 2**22, 2**28


@structural
def entries(problem: Constrained) -> int:
    """How many the blocks and the multiplier of one sample have, or 0 if one of them is empty."""
    sizes = [torch.Size(shape).numel() for shape in problem.structure.shapes]
    return sum(sizes) * all(sizes)


def iteration_cost(problem: Constrained, structured: bool = False) -> int:
    """`structured` says that the solver takes only proxes and transforms, whatever the problem."""
    dense = 0 if structured or _steps_are_cheap(problem) else entries(problem) ** 2 // 2
    return _ITERATION + problem.batch * (200 * entries(problem) + dense)


def step_cost(algebra: Matrices) -> int:
    form = algebra.form
    return _STEP + form.problem.batch * (algebra.work + 1000 * (form.height + form.size))


def matrices(problem: Constrained, budget: int = 0) -> Matrices | None:
    """The problem's matrices, unless finding them would cost more than `budget`, or their factors too much room."""
    most = min(max(_QUICK_PROBE, budget // 200), _LONGEST_PROBE)
    if entries(problem) > most // 64:
        return None
    with promoting(problem):
        form = StandardForm(widened(problem))
        blocks = problem.batch * sum((piece.stop - piece.start) * piece.block for piece in form.pieces)
        # The blocks of W are dense, whatever A is.
        least = problem.batch * sum((piece.stop - piece.start) * piece.block**2 for piece in form.pieces) // 3
        if least > max(budget // 4, 40 * iteration_cost(problem)):
            return None
        if blocks > _MOST_HELD or probing_cost(form) > most or not _evaluates(form):
            return None
        room = _MOST_HELD // problem.batch
        # With e entries in n rows, a factor takes at least e²/4n multiplications.
        affordable = 2 * math.isqrt(max(form.height, form.size) * budget // problem.batch)
        return Matrices.of(form, room, min(room, max(affordable, _QUICK_PROBE)))


def matrix_free(problem: Constrained) -> MatrixFree | None:
    with promoting(problem):
        form = StandardForm(widened(problem))
        return MatrixFree(form) if _evaluates(form) else None


def _evaluates(form: StandardForm) -> bool:
    """Whether a user's own code takes the form's precision."""
    if form.problem.can_slice():
        return True
    x = torch.zeros(form.problem.batch, form.size, dtype=form.dtype, device=form.problem.device)
    try:
        rows, step = form.times(x), x.new_ones(1)
        found = [p.grad(p.own(rows)) if p.smooth else p.prox(p.own(rows), step) for p in form.pieces]
        return all(t.dtype == x.dtype for t in (rows, form.transposed_times(rows), form.gradient(x), *found))
    except (RuntimeError, TypeError):
        return False


@structural
def is_structured(problem: Constrained) -> bool:
    """Whether the iteration's steps are cheap, and no block has several terms that its one penalty must suit."""
    pairs = zip(problem.blocks, problem.start()[0], strict=True)
    return _steps_are_cheap(problem) and all(len(block.function._parts(x)) == 1 for block, x in pairs)


@structural
def _steps_are_cheap(problem: Constrained) -> bool:
    """Whether the iteration's subproblems need only proxes and transforms."""
    for block, x in zip(problem.blocks, problem.start()[0], strict=True):
        f, gram = block.function, block.operator.gram(x)
        if f.iterative or not isinstance(gram, Multiplier):
            return False
        scalar = gram.eigenvalues(x).shape[1] == 1
        if not scalar and ((own := quadratic_form(f, x)) is None or not isinstance(own[0] + gram, Multiplier)):
            return False
    return True


@structural
def _is_round(problem: Composite) -> bool:
    """Whether f is a quadratic with one curvature in all directions."""
    own = quadratic_form(problem.f, problem.start()[0][1])
    return own is not None and isinstance(own[0], ScalarGram)


def is_benign(problem: Constrained) -> bool:
    """Whether a well-conditioned f ties the error to the residual."""
    if not (isinstance(problem, Composite) and problem.f.smooth and is_structured(problem)):
        return False
    if _is_round(problem):
        return problem.f.coercive
    curvature = problem.f.curvature(problem.start()[0][1])
    return not anywhere(~(10 * curvature.lower >= curvature.lipschitz) | (curvature.lower <= 0))
