"""The prox of ½‖Ax − b‖²."""

import torch
from torch import Tensor

from torch_admm._core.autodiff import plain
from torch_admm._core.buffers import room
from torch_admm._core.host import eager
from torch_admm._core.tensors import padded, per_sample
from torch_admm._core.term import Term
from torch_admm.linalg.arrays import inexact, multiply
from torch_admm.linalg.eigenbasis import Matvec, rows_of
from torch_admm.linalg.fourier import fourier_prox
from torch_admm.linalg.gram import (
    DenseGram,
    FourierGram,
    Gram,
    ScalarGram,
    Weight,
)
from torch_admm.linalg.root import root_of
from torch_admm.linalg.solve import Store, dense_solver, differentiable, inverse_of, system_of, varies, worth_forming
from torch_admm.operators.base import Operator


def least_squares_prox(owner: Term | None, A: Operator, b: Tensor, v: Tensor, step: Weight) -> Tensor:
    """The minimiser of ½‖Ax − b‖² + ‖x − v‖²/(2·step). `owner` keeps what depends only on A, b and the step."""
    v = inexact(v)
    store = Store(owner, f"prox {v.dtype}")
    return store.cached("map", lambda: _prox_map(store, A, b, v, step), step)(v)


def _prox_map(store: Store, A: Operator, b: Tensor, like: Tensor, step: Weight) -> Matvec:
    gram, t = A.gram(like), per_sample(step, like)
    if isinstance(gram, DenseGram) and gram.factor is not None and A._is_factor():
        if not varies(gram):
            return _dense_prox_map(store, gram, b, like, t)
        prox = _dense_prox_map(Store(store.owner, f"{store.prefix} fixed"), gram, b, like, t, detach=True)
        solve = dense_solver(store, system_of([gram, ScalarGram(1.0)], [t.detach(), 1.0], like), like)
        if torch.compiler.is_compiling():
            return lambda v: differentiable(prox(v.detach()), lambda x: v - x + t * A.adjoint(b - A(x)), solve.__call__)
        terms = system_of([gram, ScalarGram(1.0)], [t, 1.0], like)
        push = t * store.cached("pull", lambda: A.adjoint(_as_output(A, b, like)))
        return lambda v: root_of(prox(v.detach()).detach(), v + push, terms, solve)
    pull = store.cached("pull", lambda: A.adjoint(_as_output(A, b, like)))
    if t.requires_grad and _has_fourier_prox(gram, pull, t, like):
        learned = store.cached("fourier", lambda: fourier_prox(gram.values, pull, gram.shape))  # type: ignore[attr-defined]
        return lambda v: learned(v, t)
    solver = inverse_of(store, system_of([gram, ScalarGram(1.0)], [t, 1.0], like), like)
    return lambda v: solver(torch.addcmul(v, t, pull), v)


def _has_fourier_prox(gram: Gram, pull: Tensor, t: Tensor, like: Tensor) -> bool:
    """Whether the map is a real filter, only the point and the step need a gradient, and nothing widens the point."""
    if not (isinstance(gram, FourierGram) and gram.real and eager() and like.numel() and plain(gram.values, pull)):
        return False
    parts = (padded(gram.values, like.ndim), pull, t)
    fit = all(
        part.dtype == like.dtype and all(a in (1, b) for a, b in zip(part.shape, like.shape, strict=True))
        for part in parts
    )
    return fit and not like.is_complex()


def _as_output(A: Operator, b: Tensor, like: Tensor) -> Tensor:
    """`b`, which broadcasts against A's output, with all of that output's axes."""
    output = A._output_like(like)
    b = padded(b, output.ndim).to(output.device, torch.promote_types(b.dtype, like.dtype) if b.ndim else like.dtype)
    return b.expand(like.shape[0] if not A.can_slice() and b.shape[0] == 1 else b.shape[0], *output.shape[1:])


def _dense_prox_map(store: Store, gram: DenseGram, b: Tensor, like: Tensor, t: Tensor, detach: bool = False) -> Matvec:
    """With A = U·diag(σ)·Vᴴ, the prox is v + V·(tσ/(1 + tσ²))·(Uᴴb − σ·Vᴴv), which cancels at no step."""
    values, V, U = store.eigen(gram)
    assert U is not None
    b, t = (b.detach(), t.detach()) if detach else (b, t)
    transposed = gram.dim == -2

    def project() -> Tensor:
        data = padded(b if b.ndim else b.to(like), like.ndim)
        data = data.mT if transposed else data
        return multiply(U.mH, data.expand(*data.shape[:-1], U.shape[-2]))

    squares = rows_of(values, like.ndim)
    damping = t / (1 + t * squares)
    shrink, offset = -damping * squares, damping * squares.sqrt() * store.cached("target", project)
    if worth_forming(store, V, shrink, like):
        matrix = torch.eye(V.shape[-2], dtype=V.dtype, device=V.device) + (V * shrink.reshape(1, 1, -1)) @ V.mH
        start = multiply(V, offset)

        def along_last(v: Tensor) -> Tensor:
            return _multiply_add(start, matrix, v)
    else:

        def along_last(v: Tensor) -> Tensor:
            return _multiply_add(v, V, torch.addcmul(offset, shrink, multiply(V.mH, v)))

    return (lambda v: along_last(v.mT).mT) if transposed else along_last


def _multiply_add(start: Tensor, matrix: Tensor, x: Tensor) -> Tensor:
    """start + matrix·x along the last axis, as one product where the matrix is shared."""
    # `len` would fix the batch size of an exported network.
    fits = x.ndim == 2 and (start.shape[0] == 1 or start.shape[0] == x.shape[0])
    if fits and matrix.shape[0] == 1 and start.dtype == matrix.dtype == x.dtype:
        return torch.addmm(start, x, matrix[0].mT, out=room(x, start, matrix, shape=(x.shape[0], matrix.shape[1])))
    return start + multiply(matrix, x)
