"""A `Composite` as q(x) + Σ gᵢ(Aᵢx), with a quadratic q, and which problems are best solved in that form."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_admm._core.structure import structural
from torch_admm._core.tensors import Shape, detached
from torch_admm.form.standard import quadratic_form
from torch_admm.functions import Function, LeastSquares, SeparableSum, Tilted, Zero
from torch_admm.functions._reshaped import Reshaped
from torch_admm.functions.quadratic import squared_residual
from torch_admm.linalg.gram import DiagonalGram, FourierGram, Gram, RankOneGram, ScalarGram
from torch_admm.linalg.solve import in_one_basis, system_of
from torch_admm.operators import Concatenate, Identity, LeftProduct, Matrix, Operator, RightProduct, SparseMatrix, Stack
from torch_admm.operators._lines import by_lines
from torch_admm.operators._majorant import Fields, Majorant, majorant, of_gram
from torch_admm.problem import Composite, Constrained

# Up to this many unknowns, factors are cheap.
_SMALL = 1024
_MATRICES = Matrix | SparseMatrix | LeftProduct | RightProduct


def shaped(x: Tensor, shape: Shape) -> Tensor:
    return x if x.shape[1:] == shape else x.reshape(x.shape[0], *shape)


class Term(NamedTuple):
    """function(operator(x)), where the function sees a sample of the image in the shape `shape`."""

    function: Function
    operator: Operator
    shape: Shape

    def image(self, x: Tensor) -> Tensor:
        return shaped(self.operator(x), self.shape)

    def pulled(self, y: Tensor, like: Tensor) -> Tensor:
        A = self.operator
        return A.adjoint(shaped(y, A.cached("image", lambda: A.output_shape(tuple(like.shape[1:])))))


class Terms(NamedTuple):
    """The problem's parts.

    Attributes:
        all: The terms of g, and then those that were split off from f.
        of_g: How many are g's.
        quadratic: What is left of f, or None.
        tilt: The slope of a linear term beside it, or None.
        fields: The arrays that make up x.
    """

    all: list[Term]
    of_g: int
    quadratic: Function | None
    tilt: Tensor | None
    fields: Fields

    def forces(self, x: Tensor) -> list[Tensor]:
        """The gradients of `quadratic` and of the linear term."""
        forces = [] if self.quadratic is None else [self.quadratic.grad(x)]
        return forces if self.tilt is None else [*forces, self.tilt.expand_as(x)]

    def split(self, z: Tensor) -> list[Tensor]:
        """A tensor like Ax, as one for each term of g."""
        shapes = [term.shape for term in self.all[: self.of_g]]
        parts = z.flatten(1).split([math.prod(shape) for shape in shapes], 1)
        return [shaped(part, shape) for part, shape in zip(parts, shapes, strict=True)]

    def joined(self, parts: Sequence[Tensor], shape: Shape) -> Tensor:
        """The inverse of `split`. It leaves out the terms of f."""
        return shaped(torch.cat([part[..., None].flatten(1) for part in parts[: self.of_g]], 1), shape)


def terms(problem: Composite) -> Terms:
    """The terms of a bound problem that `suits`."""

    def build() -> Terms:
        like, f = problem.start()[0][1], problem.f
        own, fields = _terms_of_g(problem) or [], Fields.of(list(problem.modules()), like)
        f, tilt = (f.f, f.linear) if type(f) is Tilted and not f._ridged else (f, None)
        split = [] if type(f) is Zero or _stays(f, fields, like) else _terms_of_f(f, like)
        return Terms([*own, *split], len(own), None if split or type(f) is Zero else f, tilt, fields)

    return problem.cached("terms", build)


def hessian_of(f: Function, like: Tensor) -> Gram | None:
    """That of a quadratic. For least squares it takes no product with the operator."""
    if type(f) is LeastSquares:
        return f.A.gram(like)
    return None if (found := quadratic_form(f, like)) is None else found[0]


def _stays(f: Function, fields: Fields, like: Tensor) -> bool:
    """Whether f is a quadratic whose Hessian is a filter, or weighs each of several fields."""
    hessian = hessian_of(f, like)
    exact = isinstance(hessian, ScalarGram | FourierGram) or (isinstance(hessian, DiagonalGram) and like.ndim == 2)
    return exact and hessian is not None and of_gram(hessian, fields, like) is not None


def _terms_of_f(f: Function, like: Tensor) -> list[Term]:
    if type(f) is LeastSquares:
        return [Term(*squared_residual(*by_lines(f.A, f.b), like))]
    return [Term(*part) for part in f._summands(like)] or [Term(f, Identity(), tuple(like.shape[1:]))]


def _terms_of_g(problem: Composite) -> list[Term] | None:
    """None if g is a sum whose parts don't each have operators of their own."""
    (z, x), g, A = problem.start()[0], problem.g, problem.blocks[1].operator
    if not isinstance(g, SeparableSum) or problem.A is None:
        return [Term(g, A, tuple(z.shape[1:]))]
    if not isinstance(A, Concatenate | Stack) or g.dim != 1 - z.ndim:
        return None
    lengths = [math.prod(part) for part in A.parts] if isinstance(A, Concatenate) else [1] * len(A.operators)
    ends, found = [0, *itertools.accumulate(lengths)], []
    cuts = [0, *itertools.accumulate(g.sizes)]
    if not set(cuts) <= set(ends):
        return None
    for f, (start, stop) in zip(g.functions, itertools.pairwise(cuts), strict=True):
        own = list(A.operators)[ends.index(start) : ends.index(stop)]
        operator = own[0] if len(own) == 1 else Concatenate(own, x.shape[1:])
        own_shape = (f.f, f.shape) if type(f) is Reshaped else (f, (stop - start, *z.shape[2:]))
        found.append(Term(own_shape[0], operator, own_shape[1]))  # type: ignore[arg-type]
    return found


def majorants(problem: Composite) -> tuple[tuple[Majorant, ...], Majorant | None]:
    """That of each term's AᴴA, and that of the quadratic's Hessian."""

    @torch.no_grad()
    def build() -> Any:
        found, like = terms(problem), problem.start()[0][1].detach()
        f = found.quadratic
        own = None if f is None else of_gram(hessian_of(f, like), found.fields, like)  # type: ignore[arg-type]
        return detached((tuple(majorant(term.operator, found.fields, like) for term in found.all), own))

    return problem.constant("majorants", build)


def described(problem: Any) -> str:
    """The step in x, in words."""
    found, like = terms(problem), problem.start()[0][1]
    inexact = [term for term in found.all if not isinstance(term.operator.gram(like), ScalarGram | FourierGram)]
    kinds = (module for term in inexact for module in term.operator.modules() if isinstance(module, Operator))
    names = dict.fromkeys(type(A).__name__ for A in kinds if not list(A.children()))
    split = ", and the terms of f are split off" * (len(found.all) > found.of_g)
    return (
        f"by the FFT, in a metric that linearises {', '.join(names)}{split}" if names else f"exact, by the FFT{split}"
    )


def is_large(problem: Constrained) -> bool:
    return isinstance(problem, Composite) and math.prod(problem.structure.shapes[1]) > _SMALL


def _on_grid(problem: Composite) -> bool:
    like, modules = problem.start()[0][1], list(problem.modules())
    if problem.g.smooth or not problem.g.true_prox or any(isinstance(module, _MATRICES) for module in modules):
        return False
    return max(map(len, Fields.of(modules, like).shapes)) >= 2 and _terms_of_g(problem) is not None


@structural
def is_filtered(problem: Composite) -> bool:
    """Whether a problem on a grid has a Hessian and an operator that filters stand for with little or no loss."""
    if not _on_grid(problem) or (found := terms(problem)).quadratic is None:
        return False
    like = problem.start()[0][1]
    filters = ScalarGram | FourierGram
    return all(t.operator._differences() or isinstance(t.operator.gram(like), filters) for t in found.all)


@structural
def suits(problem: Composite) -> bool:
    """Whether a large problem is on a grid, and its exact step would be iterative or share one penalty among terms.

    Conjugate gradients stay for matrices and for one dimension, whose conditioning no filter removes, and for a smooth
    problem, which they nearly solve by themselves.
    """
    like = problem.start()[0][1]
    if not _on_grid(problem) or (hessian := hessian_of(problem.f, like)) is None:
        return False
    own = _terms_of_g(problem) or []
    system = system_of([hessian, problem.blocks[1].operator.gram(like)], [1.0, 1.0], like)
    if (whole := in_one_basis(system)) is not None:
        # No filter is as tight as a diagonal or a cosine transform that is exact.
        return isinstance(whole, FourierGram) and len(own) > 1
    rest = [(weight, gram) for weight, gram in system if not isinstance(gram, RankOneGram)]
    exact = len(rest) == len(system) - 1 and (not rest or isinstance(in_one_basis(rest), ScalarGram | FourierGram))
    return len(own) > 1 or not exact
