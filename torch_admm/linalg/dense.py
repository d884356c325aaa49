"""Linear algebra on `(B, n)` vectors and on matrices whose first axis is B, or 1 where all samples share them."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_admm._core.autodiff import differentiated
from torch_admm._core.host import gather, hidden_axes, on_host, queued, transformed, untransformed
from torch_admm._core.tensors import WIDER

# cuSOLVER's batched decompositions fail at some tens of thousands of matrices, and count entries in 32 bits.
_MOST_MATRICES, _MOST_ENTRIES = 2**14, 2**30


def times(matrix: Tensor, x: Tensor) -> Tensor:
    """M·x."""
    return transposed_times(matrix.mT, x)


def transposed_times(matrix: Tensor, x: Tensor) -> Tensor:
    """Mᵀ·x."""
    # A row times a matrix is several times faster than a matrix times a column, when batched on a CPU.
    return x.mm(matrix.squeeze(0)) if matrix.shape[0] == 1 else x.unsqueeze(1).bmm(matrix).squeeze(1)


def forward_solve(factor: Tensor, rhs: Tensor) -> Tensor:
    """L⁻¹·rhs for a lower triangle."""
    if factor.shape[0] == 1:
        return torch.linalg.solve_triangular(factor.squeeze(0), rhs.mT, upper=False).mT
    return torch.linalg.solve_triangular(factor, rhs.unsqueeze(2), upper=False).squeeze(2)


def backward_solve(factor: Tensor, rhs: Tensor) -> Tensor:
    """L⁻ᵀ·rhs for a lower triangle."""
    if factor.shape[0] == 1:
        return torch.linalg.solve_triangular(factor.squeeze(0).mT, rhs.mT, upper=True).mT
    return torch.linalg.solve_triangular(factor.mT, rhs.unsqueeze(2), upper=True).squeeze(2)


def lu_factor(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The LU factors and the pivots of `(B, n, n)` matrices."""
    # After `torch.set_num_threads`, MKL's factors of a batch of over 150 rows are wrong, or never arrive.
    if not matrices.is_cpu or len(matrices) < 2:
        return torch.linalg.lu_factor_ex(matrices)[:2]
    factors, pivots, _ = zip(*map(torch.linalg.lu_factor_ex, matrices), strict=True)
    return torch.stack([factor.mT for factor in factors]).mT, torch.stack(pivots)


def cholesky_solve(factor: Tensor, rhs: Tensor) -> Tensor:
    """(LLᵀ)⁻¹·rhs. Unlike `torch.cholesky_solve`, it copies no factor and never waits for the device."""
    return backward_solve(factor, forward_solve(factor, rhs))


def cholesky(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The lower factor of each symmetric matrix, and whether it has one."""
    # LAPACK wants columns, so the transpose is copied as it lies.
    factor, info = torch.linalg.cholesky_ex(matrix.mT if matrix.is_contiguous() else matrix)
    return factor, info == 0


def cholesky_of_upper(matrix: Tensor) -> Tensor:
    """The lower factor, from the upper triangle alone. It has NaN for pivots if the matrix is not definite."""
    factor, info = torch.linalg.cholesky_ex(matrix.mT)
    factor.diagonal(0, -2, -1).masked_fill_(info.bool()[..., None], math.nan)
    return factor


def has_faint_pivot(matrix: Tensor, share: float) -> tuple[Tensor, Tensor]:
    """Which symmetric matrices are definite with a pivot below this share of its diagonal, and which are definite.

    Rows of zeros don't count.
    """
    root = diagonal(matrix).sqrt()
    scaled = finite_part(matrix / (root[:, None] * root[..., None]))
    diagonal(scaled).fill_(1)
    factor, definite = cholesky(scaled)
    return definite & (diagonal(factor).amin(1).square() < share), definite


def qr_triangle(matrix: Tensor) -> Tensor:
    """The R of a QR decomposition. Up to PyTorch 2.13 at least, `vmap` fails unless Q is formed too."""
    return torch.linalg.qr(matrix, mode="reduced" if transformed() else "r").R


def _in_chunks(decompose: Callable[[Tensor], Any], matrix: Tensor) -> tuple[Tensor, ...]:
    """The parts of each matrix's decomposition, from calls on as many matrices as a GPU takes."""
    batch, on_device = matrix.shape[:-2], queued(matrix) and matrix.numel() > 0
    if on_device and transformed() and hidden_axes(matrix) and not differentiated(matrix):
        found = untransformed(partial(_in_chunks, decompose), matrix.reshape(-1, *matrix.shape[-2:]))
    elif on_device and batch.numel() > (most := min(_MOST_MATRICES, _MOST_ENTRIES // matrix.shape[-2:].numel()) or 1):
        chunks = [_in_chunks(decompose, chunk) for chunk in matrix.flatten(0, -3).split(most)]
        found = tuple(map(torch.cat, zip(*chunks, strict=True)))
    else:
        return (whole,) if isinstance(whole := decompose(matrix), Tensor) else tuple(whole)
    return tuple(part.reshape((*batch, *part.shape[1:])) for part in found)


def _decomposed(decompose: Callable[[Tensor], Any], matrix: Tensor) -> tuple[Tensor, ...]:
    """The parts of a finite matrix's decomposition, in double precision where single fails.

    On an exactly singular matrix, such as a trace's, LAPACK's reduction can underflow, and then raises or gives NaN.
    """
    parts = partial(_in_chunks, decompose)
    if matrix.dtype not in WIDER or torch.compiler.is_compiling() or not matrix.is_cpu:
        return parts(matrix)
    if not transformed():
        try:
            found = parts(matrix)
            if not on_host(matrix) or all(part.sum().isfinite() for part in found):
                return found
        except torch.linalg.LinAlgError:
            pass
    found = parts(matrix.to(WIDER[matrix.dtype]))
    return tuple(part.to(matrix.dtype if part.is_complex() else torch.float32) for part in found)


def eigh(matrix: Tensor) -> tuple[Tensor, ...]:
    return _decomposed(torch.linalg.eigh, matrix)


def eigvalsh(matrix: Tensor) -> Tensor:
    return _decomposed(torch.linalg.eigvalsh, matrix)[0]


def thin_svd(matrix: Tensor) -> tuple[Tensor, ...]:
    """U, the singular values, and Vᴴ."""
    return _decomposed(partial(torch.linalg.svd, full_matrices=False), matrix)


def svdvals(matrix: Tensor) -> Tensor:
    return _decomposed(torch.linalg.svdvals, matrix)[0]


def hermitian_pinv(matrix: Tensor, rtol: float) -> Tensor:
    return _decomposed(partial(torch.linalg.pinv, rtol=rtol, hermitian=True), matrix)[0]


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(0, 1, 2)


def largest(x: Tensor) -> Tensor:
    """The largest magnitude in each sample, `(B, 1)`."""
    # The norm is one launch, and on a CPU up to ten times as slow.
    return torch.linalg.vector_norm(x, math.inf, 1, True) if queued(x) else x.abs().amax(1, keepdim=True)


def dot(x: Tensor, y: Tensor) -> Tensor:
    """The inner product of each pair of samples, `(B, 1)`."""
    return (x * y).sum(1, keepdim=True)


def finite_part(x: Tensor) -> Tensor:
    """`x` with zeros for NaN and ±∞."""
    return x.nan_to_num(0.0, 0.0, 0.0)


def least_positive(x: Tensor) -> Tensor:
    """The least positive entry of each sample, `(B, 1)`, or ∞."""
    return x.where(x > 0, math.inf).amin(1, keepdim=True)


def subset(mask: Tensor, share: float = 0.75) -> Tensor | None:
    """The index of the masked samples, or None where they are too large a share of the batch to be worth slicing."""
    if transformed():
        return None
    index = gather(mask).nonzero().squeeze(1)
    return index.to(mask.device, non_blocking=True) if len(index) <= share * len(mask) else None
