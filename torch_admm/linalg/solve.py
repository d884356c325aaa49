"""Solves (Σ cᵢ·Gᵢ)·x = rhs by the cheapest method that the structure of the maps Gᵢ allows."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_admm._core.autodiff import differentiated, plain
from torch_admm._core.extras import KernelError, kernel_for
from torch_admm._core.host import anywhere, readable
from torch_admm._core.implicit import attach
from torch_admm._core.internals import compiling_one_graph
from torch_admm._core.tensors import add_all, flat, per_sample, ratio
from torch_admm._core.term import Term
from torch_admm._core.versions import is_exporting
from torch_admm.linalg.arrays import inexact, squared
from torch_admm.linalg.eigenbasis import Eigen, Inverse, Matvec, eigen_of_matrix, joint_basis, rows_of
from torch_admm.linalg.gram import (
    CosineGram,
    DenseGram,
    FourierGram,
    Gram,
    LaplacianGram,
    MatvecGram,
    Multiplier,
    RankOneGram,
    ScalarGram,
    SumGram,
    Terms,
    Weight,
    common_basis,
)
from torch_admm.linalg.krylov import cg
from torch_admm.linalg.preconditioner import preconditioner
from torch_admm.linalg.real_linear import from_parts, gram_on_parts, has_matrix
from torch_admm.linalg.root import root_of

Value = TypeVar("Value")
Solver = Callable[[Tensor, Tensor | None], Tensor]

# A system with no cheaper structure is factorised up to these sizes of a sample, and solved by CG beyond them.
_LARGEST_UNSTRUCTURED = 256
_LARGEST_WITH_DENSE = 1024
_MOST_ENTRIES = 2**24


def solve_normal(
    owner: Term | None,
    grams: Sequence[Gram],
    coefficients: Sequence[Weight],
    rhs: Tensor,
    guess: Tensor | None = None,
    *,
    name: str = "normal",
    gain: float = 0,
) -> Tensor:
    """The solution of (Σ cᵢ·Gᵢ)·x = rhs, of least norm where the system is singular.

    It is differentiable in `rhs`, the coefficients and the maps' tensors.

    Args:
        owner: The term that keeps the factors through a solve, or None to keep nothing. The maps must not change
            while it does. The coefficients may: work is redone when one of them is a new object.
        grams: The maps Gᵢ.
        coefficients: The cᵢ, each a number or a tensor of shape `(1,)` or `(B,)`.
        rhs: The right side, with a leading batch axis.
        guess: A start, which only conjugate gradients use.
        name: Tells apart several systems that one owner keeps.
        gain: Where no derivative is taken, conjugate gradients may stop at this share of the start's residual.
    """
    rhs = inexact(rhs)
    store = Store(owner, f"{name} {len(grams)} {rhs.dtype}", gain)
    keys = (bool(gain), *coefficients, *(gram.source() for gram in grams))
    return store.cached("solver", lambda: inverse_of(store, system_of(grams, coefficients, rhs), rhs), *keys)(
        rhs, guess
    )


def described(grams: Sequence[Gram], like: Tensor) -> str | None:
    """How `solve_normal` solves with a sum of these maps, in words. None if that is a division by a number."""
    terms = system_of(grams, [1.0] * len(grams), like)
    whole = in_one_basis(terms)
    if isinstance(whole, FourierGram) or (len(terms) < 4 and any(isinstance(g, RankOneGram) for _, g in terms)):
        return "exact, by the FFT"
    if whole is None:
        return "a dense factorisation" if is_factorisable(terms, like) else "matrix-free, by conjugate gradients"
    return (
        None if isinstance(whole, ScalarGram) else "exact, by the DCT" if isinstance(whole, CosineGram) else "diagonal"
    )


class Store:
    """An owner's caches, under names of one system's own, and the `gain` that is enough for its solves."""

    def __init__(self, owner: Term | None, prefix: str, gain: float = 0) -> None:
        self.owner, self.prefix, self.gain = owner, prefix, gain
        self.lasts = owner is not None and owner._memo is not None

    def cached(self, name: str, build: Callable[[], Value], *keys: Any) -> Value:
        return build() if self.owner is None else self.owner.cached(f"{self.prefix} {name}", build, *keys)

    def constant(self, name: str, build: Callable[[], Value]) -> Value:
        return build() if self.owner is None else self.owner.constant(f"{self.prefix} {name}", build)

    def eigen(self, gram: DenseGram, name: str = "eigen") -> Eigen:
        return self.constant(name, gram.eigen) if gram.owner is None else gram.eigen()


def system_of(grams: Sequence[Gram], coefficients: Sequence[Weight], like: Tensor) -> Terms:
    """The system's terms, with no sums among them and all multiples of the identity as one, which comes last."""
    terms: Terms = []
    shift = None
    for coefficient, whole in zip(coefficients, grams, strict=True):
        for own, gram in whole.terms():
            weight = per_sample(coefficient, like)
            if isinstance(own, Tensor) or own != 1:
                weight = weight * own
            if isinstance(gram, ScalarGram):
                shift = weight * gram.value if shift is None else shift + weight * gram.value
            else:
                terms.append((weight, gram))
    return terms if shift is None else [*terms, (shift, ScalarGram(1.0))]


def in_one_basis(terms: Terms) -> Multiplier | None:
    """The sum of the terms, if they are all diagonal in one basis."""
    total: Gram | None = None
    for weight, gram in terms:
        if not isinstance(gram, Multiplier):
            return None
        total = gram.scaled(weight) if total is None else total + gram.scaled(weight)
    return total if isinstance(total, Multiplier) else None


def _inverse(values: Tensor) -> Tensor:
    return ratio(torch.ones_like(values), values)


def inverse_of(store: Store, terms: Terms, like: Tensor) -> Solver:
    return _laplacian_solver(store, terms, like) or _torch_solver(store, terms, like)


def _laplacian_solver(store: Store, terms: Terms, like: Tensor) -> Solver | None:
    """The CPU kernel, for a definite shift + weight·DᵀD on images."""
    if [type(gram) for _, gram in terms] != [LaplacianGram, ScalarGram]:
        return None
    (weight, gram), (shift, _) = terms
    if not (len(gram.shape) == 2 and like.shape[1:-2].numel() == 1 and plain(like, weight, shift)):  # type: ignore[attr-defined]
        return None
    kernel = kernel_for(like, "torch_admm.kernels.laplacian")
    if kernel is None or anywhere(~((shift > 0) & (weight >= 0))):
        return None
    rates, gains = kernel.factors(gram.source()[0], weight.detach(), shift.detach(), like.shape[-1])
    in_torch = functools.cache(lambda: _torch_solver(store, terms, like))

    def solve(rhs: Tensor, guess: Tensor | None) -> Tensor:
        if plain(rhs) and len(rhs) >= len(rates):
            with contextlib.suppress(KernelError):
                return kernel.solve(rhs.detach().flatten(0, -3), rates, gains).reshape(rhs.shape)
        return (_torch_solver(store, terms, like) if torch.compiler.is_compiling() else in_torch())(rhs, guess)

    return solve


def _torch_solver(store: Store, terms: Terms, like: Tensor) -> Solver:
    total = in_one_basis(terms)
    if total is not None:
        divide = total.with_values(_inverse(total.values)).prepared(like)
        return lambda rhs, guess: divide(rhs)
    for i, (weight, gram) in enumerate(terms):
        if isinstance(gram, RankOneGram):
            rest = in_one_basis([*terms[:i], *terms[i + 1 :], (torch.zeros_like(weight), ScalarGram(1.0))])
            if rest is not None and common_basis(FourierGram(gram.response, gram.shape), rest) is not None:
                return _rank_one_solver(weight, gram, rest)
    if like.numel() == 0:
        return lambda rhs, guess: rhs
    system = SumGram(terms)
    fixed = [(weight.detach(), gram) for weight, gram in terms]
    if not is_factorisable(terms, like):
        return _iterative_solver(system, fixed, like, store.gain)
    if like.is_complex() and not store.constant("has matrix", lambda: all(has_matrix(gram, like) for _, gram in terms)):
        return _solver_on_parts(store, terms, like)
    # The basis is detached, so its own derivative is implicit. So is that of a basis made for these very weights.
    if len(terms) > 2 or any(varies(gram) for _, gram in terms):
        solve = dense_solver(store, fixed, like)
        return lambda rhs, guess: _dense_root(solve(rhs.detach()), rhs, terms, solve)
    solve = dense_solver(store, terms, like)
    return lambda rhs, guess: solve(rhs)


def _solver_on_parts(store: Store, terms: Terms, like: Tensor) -> Solver:
    """Solves for the real and imaginary parts, where a term is linear only in those."""
    real: Terms = [
        (weight.reshape(-1, 1), gram if isinstance(gram, ScalarGram) else gram_on_parts(gram, like))
        for weight, gram in terms
    ]
    solve, shape = _torch_solver(store, real, flat(like)), tuple(like.shape[1:])
    return lambda rhs, guess: from_parts(solve(flat(rhs), None if guess is None else flat(guess.to(rhs.dtype))), shape)


def varies(gram: Gram) -> bool:
    """Whether a derivative in the map's own tensors may be asked for."""
    if isinstance(gram, MatvecGram):
        return torch.is_grad_enabled() or differentiated()
    return isinstance(gram.source(), Tensor) and differentiated(gram.source())


def differentiable(x: Tensor, residual: Callable[[Tensor], Tensor], solve: Matvec) -> Tensor:
    """The root x of an affine `residual`, with its derivative. `solve` inverts the system, which is self-adjoint."""
    x = x.detach()
    if not (torch.is_grad_enabled() or differentiated()):
        return x
    error = residual(x)
    if torch.compiler.is_compiling():
        # A trace takes no custom forward-mode rule, and needs only first derivatives.
        return x + solve(error - error.detach())
    return attach(x, error, solve, solve) if differentiated(error) else x


def _dense_root(x: Tensor, rhs: Tensor, terms: Terms, inverse: Inverse) -> Tensor:
    """`differentiable`, to any order if the maps are given by tensors and not by code that may close over some."""
    if torch.compiler.is_compiling() or any(isinstance(gram, MatvecGram) for _, gram in terms):
        return differentiable(x, lambda x: rhs - SumGram(terms).apply(x), inverse.__call__)
    return root_of(x.detach(), rhs, terms, inverse)


def _rank_one_solver(weight: Tensor, gram: RankOneGram, rest: Multiplier) -> Solver:
    """Sherman and Morrison's formula for (D + c·h̄hᵀ)·z = r on each group of frequencies, where D may have zeros."""
    h, d, total = gram.response, rest.values, gram.group_sum
    h, d = torch.broadcast_tensors(h, d)
    inverse, free = _inverse(d), (d == 0) & (weight != 0)
    # Where D vanishes on part of a group, those rows alone give t = c·hᵀz. Otherwise the usual formula does.
    reach = _inverse(total(squared(h) * free))
    gather = h * torch.where(reach > 0, free * reach, inverse * weight / (1 + weight * total(squared(h) * inverse)))
    spread, per_weight = h.conj() * free * reach, _inverse(weight)

    def once(r: Tensor) -> Tensor:
        t = total(gather * r)
        z = (r - h.conj() * t) * inverse
        return z + spread * (t * per_weight - total(h * z))

    def refined(r: Tensor) -> Tensor:
        # The formula cancels where D is small, as a gradient's is at low frequencies.
        z = once(r)
        return z + once(r - d * z - weight * h.conj() * total(h * z))

    real = gram.real and (not isinstance(rest, FourierGram) or rest.real)
    carrier = RankOneGram(h, gram.shape, gram.factors, real)
    return lambda rhs, guess: carrier.through_spectrum(refined, rhs)


def _common_axis(terms: Terms) -> int | None:
    """The one axis along which all the terms are matrices, if there is one."""
    dims = [gram.dim if isinstance(gram, DenseGram) else None for _, gram in terms if not isinstance(gram, ScalarGram)]
    return dims[0] if all(dim == dims[0] for dim in dims) else None


def is_factorisable(terms: Terms, like: Tensor) -> bool:
    dim = _common_axis(terms)
    dense = [gram for _, gram in terms if isinstance(gram, DenseGram)]
    if dim is not None and len(dense) == 1:
        return True
    size = math.prod(like.shape[1:]) if dim is None else like.shape[dim]
    # A matrix that is about as large as the system has already cost the memory.
    paid = any(2 * gram.source().shape[-2] * gram.source().shape[-1] >= size**2 for gram in dense)
    if not paid and size > (_LARGEST_WITH_DENSE if dense else _LARGEST_UNSTRUCTURED):
        return False
    if not readable(like) and any(isinstance(g, MatvecGram) and g.known_shared is None for _, g in terms):
        return False
    if like.shape[0] * size**2 <= _MOST_ENTRIES or (paid and len(terms) <= 2):
        return True
    return all(gram.shared(like) and (len(terms) <= 2 or weight.shape[0] == 1) for weight, gram in terms)


def dense_solver(store: Store, terms: Terms, like: Tensor) -> Inverse:
    """Solves in a basis that makes every term diagonal. With up to two terms it does not depend on the weights."""
    dim = _common_axis(terms)
    ndim = 2 if dim is None else like.ndim
    weights = [weight.reshape(-1, 1) for weight, _ in terms]

    def eigen(i: int) -> Eigen:
        gram = terms[i][1]
        if isinstance(gram, DenseGram) and (dim is not None or like.ndim == 2):
            return store.eigen(gram, f"eigen {i}")
        return store.constant(f"eigen {i}", lambda: eigen_of_matrix(gram.to_matrix(like.detach())))

    shifted = isinstance(terms[-1][1], ScalarGram)
    shift = weights[-1] if shifted else torch.zeros_like(weights[0])
    outside = None
    if len(terms) - shifted == 1:
        values, V, _ = eigen(0)
        gains = _inverse(weights[0] * values + shift)
        if shifted and V.shape[-1] < V.shape[-2]:
            outside = rows_of(_inverse(shift), ndim)
    elif len(terms) == 2:
        V, first, second = store.constant("joint", lambda: joint_basis(eigen(0), eigen(1)))
        gains = _inverse(weights[0] * first + weights[1] * second)
    else:
        parts = [eigen(i) for i in range(len(terms) - shifted)]
        matrices = [(e.V * (w * e.values)[:, None]) @ e.V.mH for w, e in zip(weights, parts, strict=False)]
        values, V, _ = eigen_of_matrix(add_all(matrices))
        gains = _inverse(values + shift)

    # In single precision the formed inverse would lose the accuracy of the stiff directions.
    formed = worth_forming(store, V, gains, like) and gains.dtype == torch.float64 and outside is None
    return Inverse(dim, (V * gains[:, None]) @ V.mH) if formed else Inverse(dim, V, rows_of(gains, ndim), outside)


def worth_forming(store: Store, V: Tensor, gains: Tensor, like: Tensor) -> bool:
    """Whether one product with V·diag(gains)·Vᴴ beats two with V, over the iterations that it will be kept for."""
    size, rank = V.shape[-2:]
    kept = store.lasts and plain(gains)
    return kept and V.shape[0] == gains.shape[0] == 1 and 2 * rank > size and 16 * like.numel() >= size**2


class _TracedRoot(torch.autograd.Function):
    """`attach` for the compiler, which takes no rule for forward mode. `solve` is self-adjoint."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, residual: Tensor, solve: Matvec) -> Tensor:
        ctx.solve = solve
        return x.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor, None]:
        return None, ctx.solve(grad), None


def _iterative_solver(system: SumGram, fixed: Terms, like: Tensor, gain: float) -> Solver:
    with torch.no_grad():
        precondition = preconditioner(fixed, like.detach())
        apply = SumGram(fixed).prepared(like)

    def solve(rhs: Tensor, guess: Tensor | None = None) -> Tensor:
        enough = 0 if guess is None or torch.is_grad_enabled() or differentiated() else gain
        with torch.no_grad():
            return cg(apply, rhs.detach(), None if guess is None else guess.detach(), precondition, gain=enough)

    def solver(rhs: Tensor, guess: Tensor | None) -> Tensor:
        if not torch.compiler.is_compiling():
            return differentiable(solve(rhs, guess), lambda x: rhs - system.apply(x), solve)
        if is_exporting():
            # An exported program keeps no backward rule, so its derivative is that of the iterations.
            return cg(system.apply, rhs, guess, precondition)
        if not compiling_one_graph():
            # A compiled loop can't hold a break in the graph, which an operator's code may make.
            return torch.compiler.disable(solver)(rhs, guess)
        x = solve(rhs, guess)
        return _TracedRoot.apply(x, rhs - system.apply(x), solve) if torch.is_grad_enabled() else x

    return solver
