"""Approximate inverses for conjugate gradients. None of them moves a solution off the one of least norm."""

from typing import Any

import torch
from torch import Tensor

from torch_admm._core.tensors import inner, padded, per_sample, probe, ratio
from torch_admm.linalg.arrays import squared
from torch_admm.linalg.eigenbasis import Matvec, divide_in_basis, eigen_of_factor
from torch_admm.linalg.fourier import axes
from torch_admm.linalg.gram import (
    CosineGram,
    DenseGram,
    FourierGram,
    Gram,
    MatvecGram,
    Multiplier,
    ScalarGram,
    Terms,
    common_basis,
)

_MOST_ENTRIES = 2**24


def preconditioner(terms: Terms, like: Tensor) -> Matvec | None:
    """The inverse of the system with each term replaced by the nearest one in a common basis."""
    exact: Multiplier | None = None
    others: Terms = []
    for weight, gram in sorted(terms, key=lambda term: not isinstance(term[1], FourierGram | CosineGram)):
        if isinstance(gram, Multiplier) and (exact is None or common_basis(exact, gram) is not None):
            exact = gram.scaled(weight) if exact is None else exact + gram.scaled(weight)  # type: ignore[assignment]
        else:
            others.append((weight, gram))
    if exact is None:
        return None
    if len(others) == 1 and _is_thin(*others[0], exact, like):
        return _with_low_rank(exact, *others[0], like)
    total: Any = exact
    for weight, gram in others:
        total = total + _nearest(gram, total, like).scaled(weight)
    if isinstance(total, ScalarGram):
        return None
    values, null = torch.broadcast_tensors(padded(total.values.detach(), like.ndim), exact.values == 0)
    # The system's null space lies in that of `exact`. One value on all of that keeps the solution of least norm.
    level = ratio((values * null).flatten(1).sum(1), null.flatten(1).sum(1).to(values.dtype))
    values = torch.where(null, per_sample(level, like), values)
    return total.with_values(1 / torch.where(values > 0, values, 1)).prepared(like)


def _nearest(gram: Gram, basis: Multiplier, like: Tensor) -> Multiplier:
    near = gram.nearby if isinstance(gram, MatvecGram) else gram
    if isinstance(near, Multiplier) and common_basis(basis, near) is not None:
        return near
    if isinstance(near, FourierGram) and isinstance(basis, CosineGram) and near.shape == basis.shape:
        # The k-th cosine has the frequency of the (k/2)-th Fourier mode.
        values = near.values
        for dim, n in zip(axes(len(near.shape)), near.shape, strict=True):
            values = values.index_select(dim, torch.arange(n, device=like.device) // 2)
        return basis.with_values(values)
    x = probe(like).expand_as(like).contiguous()
    return ScalarGram(per_sample(inner(x, gram.apply(x)) / inner(x, x), like))


def _is_thin(weight: Tensor, gram: Gram, rest: Multiplier, like: Tensor) -> bool:
    if not isinstance(gram, DenseGram) or gram.factor is None or like.ndim != 2:
        return False
    rows, columns = gram.factor.shape[-2:]
    copies = 1 if gram.shared(like) and rest.shared(like) and weight.shape[0] == 1 else like.shape[0]
    return rows < columns and copies * rows * columns <= _MOST_ENTRIES


def _with_low_rank(rest: Multiplier, weight: Tensor, gram: Gram, like: Tensor) -> Matvec:
    """The inverse of D + c·AᴴA for a wide A, from the thin SVD of A·D^(−½).

    It is exact but for the zeros of D, which are raised to its least positive value and cost an iteration each.
    """
    values = padded(rest.values.detach(), 2)
    least = torch.where(values > 0, values, torch.inf).amin(1, keepdim=True).nan_to_num(posinf=1.0)
    rows = padded(gram.source().detach(), 3).conj()
    # Values below the rounding of c·AᴴA·x would magnify that rounding until the iteration diverged.
    rounding = torch.finfo(values.dtype).eps * weight * squared(rows).sum((1, 2))[:, None]
    root = torch.maximum(values, torch.maximum(least, rounding)).rsqrt()
    squares, V, _ = eigen_of_factor(rest.with_values(root[:, None]).apply(rows).conj())
    gains, one = 1 / (1 + weight * squares), torch.ones_like(weight)
    whiten = rest.with_values(root).prepared(like)
    return lambda r: whiten(divide_in_basis(V, gains, one, whiten(r)))
