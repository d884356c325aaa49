"""What Newton's method and the iteration cost on a problem, and whether the iteration alone can be trusted.

A cost is the number of multiplications of a dense product that would take as long.
"""

from collections.abc import Sequence

import torch

from torch_admm._core.host import anywhere
from torch_admm._core.structure import structural
from torch_admm._core.term import all_tensors
from torch_admm.form.pieces import Piece
from torch_admm.form.standard import StandardForm, quadratic_form
from torch_admm.linalg.gram import MatvecGram, Multiplier, ScalarGram
from torch_admm.linalg.solve import in_one_basis, is_factorisable, system_of
from torch_admm.operators import Operator, SparseMatrix
from torch_admm.operators._entries import needs_probing
from torch_admm.problem import Composite, Constrained

# The fixed costs of an iteration and of a Newton step.
_ITERATION, _STEP = 10**6, 10**7
# That of a joint basis, over the cube of its size.
_JOINT = 40
# How many factorisations the interior-point method takes, and how many samples share each.
INTERIOR_STEPS, _LANES = 20, 4
# How many Newton's method takes from a cold start.
NEWTON_STEPS = 25
# In iterations' costs: up to what the interior-point method's kernel and the methods in torch are chosen, and what any
# of them may then spend.
KERNEL_BUDGET, NEWTON_BUDGET, DIRECT_BUDGET = 300, 1000, 8000


@structural
def entries(problem: Constrained) -> int:
    """How many the blocks and the multiplier of one sample have, or 0 if one of them is empty."""
    sizes = [torch.Size(shape).numel() for shape in problem.structure.shapes]
    return sum(sizes) * all(sizes)


def iteration_cost(problem: Constrained, structured: bool = False) -> int:
    """`structured` says that the solver takes only proxes and transforms, whatever the problem."""
    size, solve = entries(problem), 0
    if not (structured or (steps_are_cheap(problem) and not has_inner_iteration(problem))):
        # The step in x takes a dense factor, or some tens of products with the data.
        data = sum(tensor.numel() for tensor in all_tensors(problem))
        solve = min(problem.batch * size**2 // 2, 3000 * problem.batch * size + 40 * data)
        solve += _joint_bases(problem) // NEWTON_BUDGET
    return _ITERATION + 200 * problem.batch * size + solve


@structural
def _joint_bases(problem: Constrained) -> int:
    """The cost of diagonalising two dense matrices at once, for each block whose update does."""
    cost = 0
    for block, x in zip(problem.blocks, problem.start()[0], strict=True):
        if x.ndim == 2 and (own := quadratic_form(block.function, x)) is not None:
            terms = system_of([own[0], block.operator.gram(x)], [1.0, 1.0], x)
            dense = [gram for _, gram in terms if not isinstance(gram, ScalarGram)]
            if len(dense) > 1 and in_one_basis(terms) is None and is_factorisable(terms, x):
                cost += _JOINT * x.shape[1] ** 3 * (1 if all(gram.shared(x) for gram in dense) else len(x))
    return cost


def step_cost(form: StandardForm, work: int) -> int:
    """That of a Newton step or an interior-point step in torch. `work` is the cost of one sample's factors."""
    return _STEP + form.problem.batch * (work + 1000 * (form.height + form.size))


def jacobian_cost(pieces: Sequence[Piece]) -> int:
    """That of one sample's prox Jacobians. Each row of a block takes a pass, which for a large one leaves the cache."""
    return sum((p.stop - p.start) * p.block * (100 if p.block <= 256 else 2000) for p in pieces)


def kernel_cost(batch: int, work: float, nonzeros: int, size: int) -> float:
    """That of a run of the compiled interior-point method, from the multiplications and the entries of one factor."""
    return _STEP + INTERIOR_STEPS * -(-batch // _LANES) * (7 * work + 200 * nonzeros + 2000 * size)


def is_quick(problem: Constrained) -> bool:
    """Whether the iteration needs no factors and no inner iteration, and its one penalty has only one term to suit."""
    return is_structured(problem) and not has_inner_iteration(problem)


@structural
def is_structured(problem: Constrained) -> bool:
    """Whether the iteration's steps are cheap, and no block has several terms that its one penalty must suit."""
    pairs = zip(problem.blocks, problem.start()[0], strict=True)
    return steps_are_cheap(problem) and all(len(block.function._parts(x)) == 1 for block, x in pairs)


@structural
def steps_are_cheap(problem: Constrained) -> bool:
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
def has_inner_iteration(problem: Constrained) -> bool:
    """Whether the prox of a quadratic takes conjugate gradients."""
    forms = map(quadratic_form, (block.function for block in problem.blocks), problem.start()[0])
    return any(isinstance(part, MatvecGram) for own in forms if own is not None for _, part in own[0].terms())


@structural
def iterates_on_sparse_matrices(problem: Constrained) -> bool:
    """Whether a step may take conjugate gradients with a sparse matrix, and no operator hides its entries."""
    operators = [module for module in problem.modules() if isinstance(module, Operator)]
    sparse = any(isinstance(operator, SparseMatrix) for operator in operators) and not any(
        map(needs_probing, operators)
    )
    return sparse and (has_inner_iteration(problem) or not steps_are_cheap(problem))


@structural
def _is_isotropic(problem: Composite) -> bool:
    """Whether f is a quadratic with one curvature in all directions."""
    own = quadratic_form(problem.f, problem.start()[0][1])
    return own is not None and isinstance(own[0], ScalarGram)


def is_well_conditioned(problem: Constrained) -> bool:
    """Whether a well-conditioned f ties the error to the residual."""
    if not (isinstance(problem, Composite) and problem.f.smooth and is_structured(problem)):
        return False
    if _is_isotropic(problem):
        return problem.f.coercive
    curvature = problem.f.curvature(problem.start()[0][1])
    return not anywhere(~(10 * curvature.lower >= curvature.lipschitz) | (curvature.lower <= 0))
