"""The fit of a product of nonnegative factors. Both are kept with the rank first: Wᵀ is `(B, r, m)`, H `(B, r, n)`."""

from typing import Any

import torch
from torch import Tensor

from torch_admm._core.tensors import Shape, inner, norm, per_sample, probe, ratio
from torch_admm.engine.algorithm import Assessment
from torch_admm.functions import Function
from torch_admm.functions._arguments import Data, check_weight
from torch_admm.functions._decompositions import eigh, guarded, svd
from torch_admm.linalg import dense as linalg
from torch_admm.solvers import InertialADMM
from torch_admm.surrogates import Majorant, Section, Surrogate

# A pass costs about a tenth of a product with X. Beyond ten, the other factor holds progress back.
PASSES = 10
_POWER_STEPS = 2
_ROTATIONS = 30


class Fit(Function):
    """The coupling ½‖X − WH‖² + c₁‖W‖² + c₂‖H‖², of the blocks Wᵀ and H. It ignores a third."""

    smooth = multiconvex = bounded_below = semialgebraic = True
    ignores = (2,)
    X: Tensor

    def __init__(self, X: Tensor, c1: Data, c2: Data) -> None:
        super().__init__()
        self.register_data("X", X)
        self.register_data("c1", check_weight("c1", c1))
        self.register_data("c2", check_weight("c2", c2))

    def check_shape(self, shape: Shape) -> None:
        pass

    def forward(self, Wt: Tensor, H: Tensor, *_: Tensor) -> Tensor:  # type: ignore[override]
        error = torch.baddbmm(self.X, Wt.mT, H, beta=-1)
        return norm(error).square() / 2 + inner(self._weight(Wt, "c1") * Wt, Wt) + inner(self._weight(H, "c2") * H, H)

    def factorised(self) -> tuple[Tensor, Tensor, Tensor]:
        """X, c₁ and c₂, by which `InertialADMM` knows that its kernel can take the steps."""
        return self.X, self.c1, self.c2  # type: ignore[return-value]

    def normal(self, i: int, *blocks: Tensor) -> tuple[Tensor, Tensor]:
        """G and B, for which block `i` minimises ½⟨x, Gx⟩ − ⟨B, x⟩. A step and a convergence test share them."""
        other = blocks[1 - i]

        def build() -> tuple[Tensor, Tensor]:
            gram, ridge = other @ other.mT, self._weight(other, f"c{i + 1}")
            return torch.addcmul(gram, ridge, _eye(gram), value=2), other @ (self.X if i else self.X.mT)

        return self.cached(f"normal {i}", build, other)

    def partial_grad(self, i: int, *blocks: Tensor) -> Tensor:
        if i > 1:
            return torch.zeros_like(blocks[i])
        gram, pull = self.normal(i, *blocks)
        return gram @ blocks[i] - pull

    def partial_lipschitz(self, i: int, *blocks: Tensor) -> Tensor:
        if i > 1:
            return self.X.new_zeros(1)
        gram, poison = guarded(self.normal(i, *blocks)[0])
        return linalg.eigvalsh(gram)[:, -1] + poison.flatten()


def _eye(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def descend(gram: Tensor, pull: Tensor, x: Tensor, passes: int) -> Tensor:
    """Accelerated projected gradient steps on ½⟨x, gram·x⟩ − ⟨pull, x⟩ over x ≥ 0, with a step for each row."""
    diagonal = gram.diagonal(dim1=1, dim2=2)[..., None]
    limits = torch.finfo(gram.dtype)
    root = (diagonal + limits.eps * diagonal.amax(1, keepdim=True) + limits.tiny**0.5).sqrt()
    # This diagonal lies above the Gram matrix by Gershgorin's theorem, however the components are scaled.
    step = 1 / (root * torch.maximum(gram.abs() @ (1 / root), root))
    keep, push, ahead = torch.addcmul(_eye(gram), step, gram, value=-1), step * pull, x
    for k in range(passes):
        x, before = torch.baddbmm(push, keep, ahead).relu_(), x
        if k < passes - 1:
            ahead = torch.lerp(before, x, 1 + (k + 1) / (k + 4))
    return x


class _Subproblem:
    """A factor's least squares over x ≥ 0. Its prox is a few passes from `start`, so it is exact only at a solution."""

    convex = True
    true_prox = iterative = smooth = separable = False

    def __init__(self, gram: Tensor, pull: Tensor, start: Tensor) -> None:
        self.gram, self.pull, self.start = gram, pull, start

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        stiffness = 1 / per_sample(step, v)
        gram, pull = torch.addcmul(self.gram, stiffness, _eye(self.gram)), torch.addcmul(self.pull, stiffness, v)
        return descend(gram, pull, self.start, PASSES)


class Passes(Surrogate):
    """Keeps a factor's whole subproblem, and spends several cheap passes on each product with X."""

    extrapolate, _needs_constant = True, False

    def bound(self, section: Section) -> Tensor:
        # No quadratic stands in for the fit, so none limits the inertia.
        return self.cached("bound", lambda: section.point.new_ones(1))

    def forward(self, section: Section) -> Majorant:
        gram, pull = section.coupling.normal(section.position, *section.blocks)
        return Majorant(_Subproblem(gram, pull, section.point))  # type: ignore[arg-type]


def _lengths(factor: Tensor) -> Tensor:
    return torch.linalg.vector_norm(factor, dim=2, keepdim=True)


def balance(Wt: Tensor, H: Tensor, c1: Tensor, c2: Tensor) -> Tensor:
    """The factor on each column of W, and its inverse on that row of H, that gives c₁‖Wⱼ‖² = c₂‖Hⱼ‖².

    That lowers the ridges most, and keeps the product. Unless both ridges are positive, it makes the lengths equal.
    """
    ridged = (c1 > 0) & (c2 > 0)
    quotient = (torch.where(ridged, c2, 1) / torch.where(ridged, c1, 1)).sqrt().to(H.dtype)
    w, h = _lengths(Wt), quotient * _lengths(H)
    alive = (w > 0) & (h > 0)
    return (torch.where(alive, h, 1) / torch.where(alive, w, 1)).sqrt()


class Rebalancing(InertialADMM):
    """Balances the factors after each convergence test. Gradient steps do so only at the pace of the ridges."""

    def adapt(self, problem: Any, state: Any, assessment: Assessment, iteration: int) -> tuple[Any, Tensor]:
        state, changed = super().adapt(problem, state, assessment, iteration)
        scale = balance(state.blocks[0], state.blocks[1], problem.coupling.c1, problem.coupling.c2)
        blocks, previous = ((Wt * scale, H / scale, idle) for Wt, H, idle in (state.blocks, state.previous))
        return state._replace(blocks=blocks, previous=previous), torch.ones_like(changed)


def _rotated(basis: Tensor) -> Tensor:
    """The nonnegative part of a rotation of orthonormal rows that has little else, by alternating projections."""
    turned = basis * torch.where(basis.pow(3).sum(2, keepdim=True) < 0, -1, 1)
    for _ in range(_ROTATIONS):
        # Reflecting in the orthant halves the steps that projecting on it takes.
        u, _, v = svd(turned.abs() @ basis.mT)
        turned = u @ v.mT @ basis
    return turned.relu()


def first_factors(X: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """A start that depends on X alone. It has no graph.

    The best product is near the truncated SVD, and most iterations from a plain start go to turning that basis towards
    the nonnegative orthant. Doing so here takes no product with X.
    """
    if X.shape[1] > X.shape[2]:
        return first_factors(X.mT, rank)[::-1]
    X = X.detach()
    basis = probe(X.new_empty(1, min(2 * rank, X.shape[1]), X.shape[1]))
    for _ in range(_POWER_STEPS):
        image = basis @ X
        basis = torch.linalg.qr((ratio(image, _lengths(image)) @ X.mT).mT).Q.mT
    image = basis @ X
    leading = eigh(image @ image.mT)[1].flip(2)[..., :rank]
    Wt = _rotated(leading.mT @ basis)
    pull = Wt @ X
    return Wt, descend(Wt @ Wt.mT, pull, torch.zeros_like(pull), 2 * PASSES)
