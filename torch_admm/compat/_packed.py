"""The semidefinite cone in the packed form that CVXPY hands over."""

import torch
from torch import Tensor

from torch_admm.functions import PSD
from torch_admm.functions._arguments import Data
from torch_admm.functions._decompositions import eigh
from torch_admm.functions._primitives import Kind, Primitive
from torch_admm.functions.sets import Indicator
from torch_admm.solvers.direct.barriers import packing


class PackedPSD(Indicator):
    """Semidefinite matrices as `(B, count, size)`: each lower triangle by columns, times √2 off the diagonal."""

    convex = True

    def __init__(self) -> None:
        super().__init__()
        self.whole = PSD()

    def _coupled_axes(self) -> tuple[int, ...]:
        return (-1,)

    def project(self, v: Tensor) -> Tensor:
        layout = packing(v.shape[-1], v.dtype, v.device)
        return layout.packed(self.whole.prox(layout.unpacked(v.flatten(1)), 1.0)).view(v.shape)

    def _jacobian(self, v: Tensor, step: Data) -> Tensor:
        """Its eigenvectors are the symmetric products of two of the matrix's own."""
        i, j, factors, _ = layout = packing(v.shape[-1], v.dtype, v.device)
        values, vectors = eigh(layout.unpacked(v.flatten(1)))
        left, right = (vectors.index_select(-1, index) for index in (i, j))
        products = (left.index_select(-2, i) * right.index_select(-2, j)).addcmul_(
            left.index_select(-2, j), right.index_select(-2, i)
        )
        products, pairs = products.mul_(factors.outer(factors) / 2), torch.stack([values[..., i], values[..., j]])
        shares = pairs.relu().sum(0) / pairs.abs().sum(0).clamp(min=torch.finfo(v.dtype).tiny)
        return (products * shares) @ products.mT

    def _primitives(self, like: Tensor) -> list[Primitive] | None:
        return [Primitive(Kind.PACKED)]
