"""A matrix with new singular values or eigenvalues, and its derivative.

Each rule takes the matrix, the new values `p`, the slope of the map from old to new, and the decomposition. The
derivative in the matrix comes from divided differences, which stay finite at ties, where that of `svd` does not.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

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


def _compose(x: Tensor, p: Tensor, slope: Tensor, u: Tensor, s: Tensor, v: Tensor) -> Tensor:
    return (u * p) @ v.mH


def _singular_backward(
    needs: Sequence[bool], grad: Tensor, y: None, x: None, p: Tensor, slope: Tensor, u: Tensor, s: Tensor, v: Tensor
) -> Gradients:
    turned = grad @ v
    m = u.mH @ turned
    if not needs[0]:
        return None, _diagonal(m)
    even, noise = hermitian(m), _noise(s)
    spin = _quotient(p.mT + p, s.mT + s, (slope.mT + slope) / 2, noise)
    core = _divided_differences(s, p, slope) * even + spin * (m - even)
    if u.shape[-2] == u.shape[-1]:
        return u @ core @ v.mH, _diagonal(m)
    gain = _quotient(p, s, slope, noise)
    return (u @ (core - m * gain) + turned * gain) @ v.mH, _diagonal(m)


def eigen_jacobian(p: Tensor, slope: Tensor, q: Tensor, s: Tensor) -> Tensor:
    """The matrix of `_eigen_backward` for real matrices, over their flattened entries."""
    n, pairs = q.shape[-1], (q.unsqueeze(-2) * q.unsqueeze(-3)).flatten(-3, -2)
    halves = (pairs @ (_divided_differences(s, p, slope) / 2) @ pairs.mT).unflatten(-1, (n, n)).unflatten(-3, (n, n))
    halves = halves.transpose(-3, -2)
    return (halves + halves.mT).flatten(-2).flatten(-3, -2)


def _eigen_backward(
    needs: Sequence[bool], grad: Tensor, y: None, x: None, p: Tensor, slope: Tensor, q: Tensor, s: Tensor, _: Tensor
) -> Gradients:
    m = hermitian(q.mH @ grad @ q)
    return q @ (_divided_differences(s, p, slope) * m) @ q.mH if needs[0] else None, _diagonal(m)


def _leading(x: Tensor, active: Tensor) -> int | None:
    """How many leading values hold all the active ones, if so few that thin products are cheaper."""
    if not large(x) or transformed():
        return None
    ranks = torch.arange(1, active.shape[-1] + 1, device=active.device)
    # One is kept in any case, so that a NaN reaches the result.
    count = max(int(gather((active * ranks).amax())), 1)
    return count if 2 * count < active.shape[-1] else None


def _shrink(x: Tensor, p: Tensor, slope: Tensor, s: Tensor, v: Tensor) -> Tensor:
    scaled, rank = v * (p / torch.where(s == 0, 1, s)), _leading(x, p != 0)
    return times(x, scaled @ v.mH) if rank is None else times(times(x, v[..., :rank]), scaled[..., :rank].mH)


def _shrink_backward(
    needs: Sequence[bool], grad: Tensor, y: None, x: Tensor, p: Tensor, slope: Tensor, s: Tensor, v: Tensor
) -> Gradients:
    # The result is X·W, where W = V·diag(p/s)·Vᴴ is a function of XᴴX.
    noise = _noise(s).clamp(min=torch.finfo(s.dtype).tiny)
    gain, size = _quotient(p, s, slope, noise), torch.maximum(s, noise)
    n = v.mH @ cross(x, grad) @ v
    if not needs[0]:
        return None, _diagonal(n) / size
    # The divided differences of p/s in s², in a form that divides only by the larger value of each pair.
    excess = _divided_differences(s, p, slope) - torch.where(size.mT < size, gain.mT, gain)
    k = excess / torch.maximum(size.mT, size) * ((n + n.mH) / (size.mT + size))
    rank = _leading(x, (p != 0) | (slope != 0))
    if rank is None or 3 * rank > s.shape[-1]:
        return _add(times(grad, (v * gain) @ v.mH), times(x, v @ k @ v.mH)), _diagonal(n) / size
    # K is zero outside its leading rows and columns.
    head, tail = v[..., :rank], v[..., rank:]
    both = times(x, torch.cat(torch.broadcast_tensors(v @ k[..., :rank], head), -1))
    left = both + pad(times(grad, head * gain[..., :rank]), (0, rank))
    right = torch.cat(torch.broadcast_tensors(head.mH, k[..., :rank, rank:] @ tail.mH), -2)
    return times(left, right), _diagonal(n) / size


def _add(temporary: Tensor, other: Tensor) -> Tensor:
    return torch.add(temporary, other, out=spare(temporary, other))


with_singular_values = rule("SpectralProx", _compose, _singular_backward, twice=False, unsaved=(0, 1))
with_eigenvalues = rule("EigenProx", _compose, _eigen_backward, twice=False, unsaved=(0, 1))
with_smaller_singular_values = rule("SpectralProx", _shrink, _shrink_backward, twice=False, unsaved=(0,))
