"""The epigraphs of the 1-, 2- and ∞-norms."""

import math

import torch
from torch import Tensor

from torch_admm._core.tensors import ratio
from torch_admm.functions._primitives import Kind, Primitive
from torch_admm.functions.sets import Indicator, relu


def _onto_l1_cone(height: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
    """Magnitudes fall by one threshold and the height rises by it, until they add up to the height."""
    counts = torch.arange(2, size.shape[-1] + 2, dtype=size.dtype, device=size.device)
    thresholds = (size.sort(descending=True).values.cumsum(-1) - height) / counts
    threshold = relu(torch.cat([-height, thresholds], -1).max(-1, keepdim=True).values)
    return height + threshold, threshold


class NormCone(Indicator):
    """The set ‖x[1:]‖ₚ ≤ x[0] along the last axis, for p of 1, 2 or ∞. x[0] is real, and the rest may be complex."""

    convex = True

    def __init__(self, p: float) -> None:
        super().__init__()
        self.p = p

    def _coupled_axes(self) -> tuple[int, ...]:
        return (-1,)

    def project(self, v: Tensor) -> Tensor:
        height, rest = v[..., :1].real, v[..., 1:]
        size = torch.linalg.vector_norm(rest, dim=-1, keepdim=True) if self.p == 2 else rest.abs()
        if self.p == math.inf:
            # By Moreau's decomposition, since its polar is the ℓ1 cone turned over.
            top = _onto_l1_cone(-height, size)[1]
            moved = torch.where(size < top, rest, rest * ratio(top, size))
        else:
            top, threshold = _onto_l1_cone(height, size)
            moved = torch.where(threshold > 0, rest * ratio(relu(size - threshold), size), rest)
        return torch.cat([top.to(v.dtype), moved], -1)

    def _primitives(self, like: Tensor) -> list[Primitive] | None:
        return [Primitive(Kind.CONE, p=self.p)]
