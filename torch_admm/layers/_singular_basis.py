"""Singular values and right singular vectors whose derivatives stay finite at repeated and zero values."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_admm._core.rules import Gradients, rule
from torch_admm._core.tensors import ratio
from torch_admm.functions._decompositions import svd
from torch_admm.linalg.dense import qr_triangle


def _noise(s: Tensor) -> Tensor:
    return 32 * torch.finfo(s.dtype).eps * s[..., :1]


def decompose(D: Tensor) -> tuple[Tensor, Tensor]:
    """The singular values as a row, with rounding set to zero, and V. Neither has a graph."""
    # R has the same V, and spares forming a tall U.
    _, s, v = svd(qr_triangle(D.detach()) if D.shape[-2] > D.shape[-1] else D.detach())
    # An infinite value makes all others look like rounding, so its sample must fail.
    return s * (s > _noise(s)), v


def _values_backward(needs: Sequence[bool], grad: Tensor, _: Tensor, D: Tensor, s: Tensor, v: Tensor) -> Gradients:
    return ((D @ v * ratio(grad, s)) @ v.mH,)


def _vectors_backward(
    needs: Sequence[bool], grad: Tensor, _: Tensor, D: Tensor, s: Tensor, v: Tensor, turn: Tensor
) -> Gradients:
    # First-order perturbation of the eigenvectors of DᴴD.
    along, gap = v.mH @ grad, s - s.mT
    tied, other = gap.abs() <= _noise(s), 1 - torch.eye(s.shape[-1], dtype=s.dtype, device=s.device)
    rate = torch.where(tied, turn * other, ratio(torch.ones_like(gap), gap * (s + s.mT)))
    pull = v @ (rate * along) + ratio(grad - v @ along, s * s)
    return ((D @ pull) @ v.mH + (D @ v) @ pull.mH,)


_values = rule("SingularValues", lambda D, s, v: s.clone(), _values_backward, twice=False)
_vectors = rule("SingularVectors", lambda D, s, v, turn: v.clone(), _vectors_backward, twice=False)


def values(D: Tensor, s: Tensor, v: Tensor) -> Tensor:
    """`s`, with its derivative in `D`."""
    return _values(D, s, v)


def vectors(D: Tensor, s: Tensor, v: Tensor, turn: Tensor) -> Tensor:
    """`v` with its derivative in `D`, and with the largest entry of each column made positive.

    Vectors of equal values have no derivative. There vⱼ moves towards vᵢ by `turn` times the change of vᵢᴴDᴴDvⱼ, and
    turn = g′/g gives V·diag(g²)·Vᴴ its true derivative, for a function g of s².
    """
    v = _vectors(D, s, v, turn)
    return v * v.gather(-2, v.detach().abs().argmax(-2, keepdim=True)).sgn().conj()
