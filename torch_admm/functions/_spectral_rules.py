"""A matrix with new singular values or eigenvalues, and its derivative.

Each rule takes the matrix, the new values `p`, the slope of the map from old to new, and the decomposition. The
derivative in the matrix comes from divided differences, which stay finite at ties, where that of `svd` does not.
They are worked out with the value, since an implicit backward pass applies one derivative many times.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_admm._core.autodiff import differentiated
from torch_admm._core.host import gather, transformed
from torch_admm._core.rules import Gradients, rule, spare
from torch_admm.functions._decompositions import hermitian
from torch_admm.functions._tall import cross, large, times


def _noise(s: Tensor) -> Tensor:
    """The size below which a value, or a gap between two, is the decomposition's rounding."""
    return 8 * torch.finfo(s.dtype).eps * s.abs().amax(-1, keepdim=True)


def _divided_differences(s: Tensor, p: Tensor, slope: Tensor) -> Tensor:
    """(pᵢ − pⱼ)/(sᵢ − sⱼ), or the mean slope as far as rounding leaves that in doubt."""
    gap, mean, size = s.mT - s, (slope.mT + slope) / 2, p.abs() + s.abs()
    tied = gap.abs() <= _noise(s)
    gap = torch.where(tied, 1, gap)
    quotient, doubt = (p.mT - p) / gap, torch.finfo(s.dtype).eps * (size.mT + size) / gap.abs()
    return torch.where(tied, mean, mean.clamp(quotient - doubt, quotient + doubt))


def _quotient(p: Tensor, s: Tensor, slope: Tensor, noise: Tensor) -> Tensor:
    """p/s, and its limit where s vanishes."""
    vanishes = s <= noise
    return torch.where(vanishes, slope, p / torch.where(vanishes, 1, s))


def _diagonal(x: Tensor) -> Tensor:
    return x.diagonal(dim1=-2, dim2=-1).real.unsqueeze(-2)


def _compose(x: Tensor, p: Tensor, u: Tensor, v: Tensor, *rates: Tensor) -> Tensor:
    return (u * p) @ v.mH


def _singular_backward(
    needs: Sequence[bool], grad: Tensor, y: None, x: None, p: None, u: Tensor, v: Tensor, *rates: Tensor
) -> Gradients:
    turned = grad @ v
    m = u.mH @ turned
    if not needs[0]:
        return None, _diagonal(m)
    direct, crossed, *gain = rates
    inside = u @ torch.addcmul(direct * m, crossed, m.mH)
    return (torch.addcmul(inside, turned, *gain) if gain else inside) @ v.mH, _diagonal(m)


def with_singular_values(x: Tensor, p: Tensor, slope: Tensor, u: Tensor, s: Tensor, v: Tensor) -> Tensor:
    """U·diag(p)·Vᴴ, for x = U·diag(s)·Vᴴ with no more columns than rows."""
    if not differentiated(x):
        return _singular(x, p, u, v)
    new, noise = p.detach(), _noise(s)
    # The derivative multiplies the Hermitian part of Uᴴ·dx·V by the first, and the rest of it by the second.
    stretch, spin = (
        _divided_differences(s, new, slope),
        _quotient(new.mT + new, s.mT + s, (slope.mT + slope) / 2, noise),
    )
    direct, crossed = (stretch + spin) / 2, (stretch - spin) / 2
    if u.shape[-2] == u.shape[-1]:
        return _singular(x, p, u, v, direct, crossed)
    gain = _quotient(new, s, slope, noise)
    return _singular(x, p, u, v, direct - gain, crossed, gain)


def eigen_jacobian(p: Tensor, slope: Tensor, q: Tensor, s: Tensor) -> Tensor:
    """The matrix of `_eigen_backward` for real matrices, over their flattened entries."""
    n, pairs = q.shape[-1], (q.unsqueeze(-2) * q.unsqueeze(-3)).flatten(-3, -2)
    halves = (pairs @ (_divided_differences(s, p, slope) / 2) @ pairs.mT).unflatten(-1, (n, n)).unflatten(-3, (n, n))
    halves = halves.transpose(-3, -2)
    return (halves + halves.mT).flatten(-2).flatten(-3, -2)


def _eigen_backward(
    needs: Sequence[bool], grad: Tensor, y: None, x: None, p: None, q: Tensor, _: None, *rates: Tensor
) -> Gradients:
    m = hermitian(q.mH @ grad @ q)
    return q @ (rates[0] * m) @ q.mH if needs[0] else None, _diagonal(m)


def with_eigenvalues(x: Tensor, p: Tensor, slope: Tensor, q: Tensor, s: Tensor) -> Tensor:
    """Q·diag(p)·Qᴴ, for x = Q·diag(s)·Qᴴ."""
    return _eigen(x, p, q, q, *([_divided_differences(s, p.detach(), slope)] if differentiated(x) else []))


def _leading(x: Tensor, *rows: Tensor) -> int | None:
    """How many leading places hold all that is not zero in the rows, if so few that thin products are cheaper."""
    if not large(x) or transformed():
        return None
    active = torch.stack(torch.broadcast_tensors(*rows)) != 0
    ranks = torch.arange(1, active.shape[-1] + 1, device=active.device)
    # One is kept in any case, so that a NaN reaches the result.
    count = max(int(gather((active * ranks).amax())), 1)
    return count if 2 * count < active.shape[-1] else None


def _shrink(x: Tensor, p: Tensor, s: Tensor, v: Tensor, *rates: Tensor) -> Tensor:
    scaled, rank = v * (p / s.clamp(min=torch.finfo(s.dtype).tiny)), _leading(x, p)
    return times(x, scaled @ v.mH) if rank is None else times(times(x, v[..., :rank]), scaled[..., :rank].mH)


def _shrink_backward(
    needs: Sequence[bool], grad: Tensor, y: None, x: Tensor, p: Tensor, s: Tensor, v: Tensor, *rates: Tensor
) -> Gradients:
    n = v.mH @ cross(x, grad) @ v
    in_values = _diagonal(n) / _sizes(s)[0] if needs[1] else None
    if not needs[0]:
        return None, in_values
    slope, gain, bend, sums = rates
    k, rank = bend * ((n + n.mH) / sums), _leading(x, p, slope)
    if rank is None or 3 * rank > s.shape[-1]:
        return _add(times(grad, (v * gain) @ v.mH), times(x, v @ k @ v.mH)), in_values
    # K is zero outside its leading rows and columns.
    head, tail = v[..., :rank], v[..., rank:]
    both = times(x, torch.cat(torch.broadcast_tensors(v @ k[..., :rank], head), -1))
    left = both + pad(times(grad, head * gain[..., :rank]), (0, rank))
    right = torch.cat(torch.broadcast_tensors(head.mH, k[..., :rank, rank:] @ tail.mH), -2)
    return times(left, right), in_values


def _sizes(s: Tensor) -> tuple[Tensor, Tensor]:
    """The values as divisors, and the least of those."""
    noise = _noise(s).clamp(min=torch.finfo(s.dtype).tiny)
    return torch.maximum(s, noise), noise


def with_smaller_singular_values(x: Tensor, p: Tensor, slope: Tensor, s: Tensor, v: Tensor) -> Tensor:
    """`with_singular_values` without U, as X·V·diag(p/s)·Vᴴ, where p is zero if s is."""
    if not differentiated(x):
        return _smaller(x, p, s, v)
    new, (size, noise) = p.detach(), _sizes(s)
    gain = _quotient(new, s, slope, noise)
    # The divided differences of p/s in s², in a form that divides only by the larger value of each pair.
    excess = _divided_differences(s, new, slope) - torch.where(size.mT < size, gain.mT, gain)
    return _smaller(x, p, s, v, slope, gain, excess / torch.maximum(size.mT, size), size.mT + size)


def _add(temporary: Tensor, other: Tensor) -> Tensor:
    return torch.add(temporary, other, out=spare(temporary, other))


_singular = rule("SpectralProx", _compose, _singular_backward, twice=False, unsaved=(1, 2))
_eigen = rule("EigenProx", _compose, _eigen_backward, twice=False, unsaved=(1, 2, 4))
_smaller = rule("SpectralProx", _shrink, _shrink_backward, twice=False)
