"""The one block update: minimise a function plus a quadratic, exactly where the structure allows."""

import enum
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_admm._core.autodiff import differentiated
from torch_admm._core.structure import structural
from torch_admm._core.tensors import add_all, inner, per_sample
from torch_admm._core.term import Term
from torch_admm.form.standard import quadratic_form
from torch_admm.functions import Function, LeastSquares, Smooth
from torch_admm.linalg import dense as linalg
from torch_admm.linalg.eigenbasis import estimate_eigenvalues
from torch_admm.linalg.gram import DiagonalGram, Gram, Multiplier, ScalarGram
from torch_admm.linalg.real_linear import with_matrix
from torch_admm.linalg.solve import solve_normal
from torch_admm.operators import Operator
from torch_admm.problem import Block, Constrained
from torch_admm.theory.blocks import Bounds
from torch_admm.theory.couplings import uncached


class Method(enum.Enum):
    """How a subproblem is solved."""

    PROX = "by a prox"
    LINEAR = "by a linear solve"
    INNER = "by an inner iteration"
    LINEARISED = "after linearising its quadratic"


def require_two_blocks(solver: object, problem: Constrained) -> None:
    """Raise unless the problem is of the kind that the two-block papers treat."""
    if not problem.two_blocks:
        raise ValueError(
            f"{type(solver).__name__} takes two blocks that are both in the constraint, and no coupling. "
            "Use SequentialADMM or InertialADMM."
        )


class Curve(NamedTuple):
    """The quadratic coefficient/2 · ⟨x, gram x⟩. `largest` gives the gram's largest eigenvalue, for linearising it."""

    gram: Gram
    coefficient: Tensor | float
    largest: Callable[[], Tensor | float]


UNIT = ScalarGram(1.0)
_LARGEST_DENSE = 1024


def _one() -> float:
    return 1.0


def isotropic(weight: Tensor) -> Curve:
    """The curve weight/2 · ‖x‖²."""
    return Curve(UNIT, weight, _one)


def squared_norm(A: Operator, like: Tensor) -> Tensor:
    """‖A‖², `(1,)` or `(B,)`. It has a derivative in A, which a fixed number of linearised steps depends on."""

    def build() -> Tensor:
        largest = A.spectrum(like).largest
        if not differentiated(*(datum.tensor for datum in A.data(like.ndim))):
            return largest
        square = A.norm(like).square().reshape(-1)
        return largest + (square - square.detach())

    return A.cached("squared norm", build)


def lipschitz(f: Function, like: Tensor) -> Tensor:
    """A smooth function's Lipschitz constant, or else its typical curvature. A quadratic's has a derivative."""
    if isinstance(f, LeastSquares):
        return squared_norm(f.A, like)
    quadratic, curvature = quadratic_form(f, like), f.curvature(like)
    if quadratic is not None and isinstance(quadratic[0], Multiplier):
        return quadratic[0].eigenvalues(like).amax(1)
    return torch.where(curvature.lipschitz.isfinite(), curvature.lipschitz, curvature.mean)


def augmented(block: Block, penalty: Tensor, like: Tensor) -> Curve:
    """The curve penalty/2 · ‖Aᵢx‖² of the augmented Lagrangian."""
    return Curve(block.operator.gram(like), penalty, lambda: squared_norm(block.operator, like))


def method(f: Function | None, grams: Sequence[Gram], like: Tensor) -> Method:
    """The best way that the structure allows. None is the zero function."""
    if all(isinstance(gram, ScalarGram) for gram in grams):
        return Method.PROX
    if f is None or quadratic_form(f, like) is not None:
        return Method.LINEAR
    if f.separable and all(isinstance(gram, ScalarGram | DiagonalGram) for gram in grams):
        return Method.PROX
    return Method.INNER if f.smooth else Method.LINEARISED


@structural
def updates(problem: Constrained) -> tuple[Method, ...]:
    """How each block's subproblem is solved, with no metric."""
    pairs = zip(problem.blocks, problem.start()[0], strict=True)
    return tuple([method(block.function, [block.operator.gram(x)], x) for block, x in pairs])


def minimise(
    owner: Term | None, f: Function | None, curves: Sequence[Curve], linear: Tensor, around: Tensor, gain: float = 0
) -> Tensor:
    """A minimiser of f(x) + Σ curves(x) − ⟨linear, x⟩. `around` is where to start, or to linearise.

    What depends only on the curves is kept on `owner`, for as long as their coefficients are the same objects. It is
    None if the function or the grams change between calls. An iterative linear solve may stop at the share `gain` of
    the residual at `around`.
    """
    how = method(f, [curve.gram for curve in curves], around)
    if how is Method.LINEAR:
        grams, coefficients = [c.gram for c in curves], [c.coefficient for c in curves]
        if f is None:
            return solve_normal(owner, grams, coefficients, linear, around, gain=gain)
        hessian, pull = quadratic_form(f, around)  # type: ignore[misc]
        return solve_normal(owner, (hessian, *grams), (1.0, *coefficients), linear + pull, around, gain=gain)
    if f is not None and how is Method.INNER:
        return _newton(f, curves, linear, around)
    steps = prox_steps(owner, how, curves, around)
    if how is Method.LINEARISED:
        v = torch.addcmul(around, steps.wide, linear - curved(curves, around))
    else:
        v = linear * steps.wide
    return v if f is None else f.prox(v, steps.step)


def curved(curves: Sequence[Curve], x: Tensor) -> Tensor:
    """The gradient of Σ curves at `x`."""
    return add_all(per_sample(c.coefficient, x) * (x if c.gram is UNIT else c.gram.apply(x)) for c in curves)


class Steps(NamedTuple):
    """The step of the prox that stands for some curves: to broadcast, as `prox` takes it, and its largest inverse."""

    wide: Tensor
    step: Tensor
    stiffness: Tensor


def prox_steps(owner: Term | None, how: Method, curves: Sequence[Curve], like: Tensor) -> Steps:
    """The steps of a subproblem that is solved by a prox, exactly or after linearising."""

    def build() -> Steps:
        if how is Method.LINEARISED:
            curvature = per_sample(_height(curves, like), like)
        else:
            terms = [per_sample(c.coefficient, like) for c in curves]
            curvature = add_all(
                t if c.gram is UNIT else t * c.gram.source() for t, c in zip(terms, curves, strict=True)
            )
        # An entry that no quadratic holds goes to a minimiser of f alone.
        curvature = curvature.clamp(min=torch.finfo(curvature.dtype).tiny ** 0.5)
        wide = curvature.reciprocal()
        if wide.shape[1:].numel() == 1:
            return Steps(wide, wide.reshape(-1), curvature.reshape(-1).expand(like.shape[0]))
        return Steps(wide, wide, curvature.flatten(1).amax(1).expand(like.shape[0]))

    if owner is None:
        return build()
    return owner.cached("steps", build, *[key for c in curves for key in (c.coefficient, c.gram.source())])


def _height(curves: Sequence[Curve], like: Tensor) -> Tensor:
    """The largest eigenvalue of the sum of the curves."""
    if all(isinstance(curve.gram, ScalarGram) for curve in curves[1:]):
        return add_all(per_sample(c.coefficient, like).reshape(-1) * c.largest() for c in curves)
    # A metric tI − βAᴴA cancels the constraint's curve, and then this is t.
    own, *others = (c.gram.scaled(per_sample(c.coefficient, like)) for c in curves)
    gram, like = sum(others, own), like.detach()
    if isinstance(gram, Multiplier):
        return gram.eigenvalues(like).amax(1)
    if like.shape[1:].numel() > _LARGEST_DENSE:
        return estimate_eigenvalues(gram.apply, like)[0]
    gram, like = with_matrix(gram, like)
    with torch.no_grad():
        top = linalg.eigh(gram.to_matrix(like).nan_to_num(0.0, 0.0, 0.0))[1][..., -1]
    # As a Rayleigh quotient it has its derivative.
    top = top.to(like.dtype).reshape(-1, *like.shape[1:]).expand_as(like)
    return inner(top, gram.apply(top))


@torch.no_grad()
def extremes(gram: Gram, like: Tensor) -> Bounds:
    """The least and the largest eigenvalue of a self-adjoint map. For a large one with no structure, estimates."""
    like = like.detach()
    if isinstance(gram, Multiplier):
        values = gram.eigenvalues(like).detach()
    elif like.shape[1:].numel() <= _LARGEST_DENSE:
        gram, like = with_matrix(gram, like)
        values = linalg.eigvalsh(gram.to_matrix(like).nan_to_num(0.0, 0.0, 0.0))
    else:
        high = estimate_eigenvalues(gram.apply, like)[0]
        low = high - estimate_eigenvalues(lambda x: per_sample(high, x) * x - gram.apply(x), like)[0]
        return Bounds(low, high, estimated=True)
    return Bounds(values.amin(1), values.amax(1))


def _newton(f: Function, curves: Sequence[Curve], linear: Tensor, around: Tensor) -> Tensor:
    """The subproblem as a prox at `around` with a unit step, whose own quadratic is taken out again."""
    height = sum(per_sample(c.coefficient, around) * per_sample(c.largest(), around) for c in curves)
    assert isinstance(height, Tensor)
    start, height = around.detach(), height.detach().reshape(-1)

    f = uncached(f)

    def rest(x: Tensor) -> Tensor:
        return f(x) + inner(x, curved(curves, x) / 2 - linear) - height / 2 * inner(x - start, x - start)

    return Smooth(rest).prox(start, 1 / height)
