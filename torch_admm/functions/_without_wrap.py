"""A penalty on periodic differences that leaves the wrapped ones alone."""

import torch
from torch import Tensor

from torch_admm._core.autodiff import differentiated
from torch_admm._core.host import launch_bound
from torch_admm.functions.base import Curvature, Function, Shrinkage
from torch_admm.functions.scaled import Wrapper


class WithoutWrap(Wrapper):
    """`f` of periodic differences, with those that wrap around read as zero and left free."""

    coercive = False

    def __init__(self, f: Function, ndim: int) -> None:
        super().__init__(f)
        self.ndim = ndim

    def _edges(self, x: Tensor) -> list[Tensor]:
        return [x.select(-self.ndim - 1, axis).select(axis - self.ndim, -1) for axis in range(self.ndim)]

    def _mask(self, like: Tensor) -> Tensor:
        """0 at the wrapped differences and 1 elsewhere. A product with it is much faster than `where`."""

        def build() -> Tensor:
            mask = torch.ones(like.shape[-self.ndim - 1 :], dtype=like.real.dtype, device=like.device)
            for edge in self._edges(mask):
                edge.zero_()
            return mask

        return self.cached("mask", build)

    def _inside(self, x: Tensor) -> Tensor:
        if differentiated(x) or torch.compiler.is_compiling():
            return x * self._mask(x)
        x = x.clone()
        for edge in self._edges(x):
            edge.zero_()
        return x

    def forward(self, x: Tensor) -> Tensor:
        return self.f(self._inside(x))

    def prox(self, v: Tensor, step: Tensor | float) -> Tensor:
        # An eager step makes the mask too, so that a compiled one finds it in the cache.
        mask = self._mask(v)
        if launch_bound(v):
            return torch.where(self.cached("inside", mask.bool), self.f.prox(v * mask, step), v)
        inside = self._inside(v)
        z = self.f.prox(inside, step)
        if differentiated(z) or torch.compiler.is_compiling():
            return (z if self.f.keeps_zeros else z * mask) + (v - inside)
        for edge, free in zip(self._edges(z), self._edges(v), strict=True):
            edge.copy_(free)
        return z

    def _coupled_axes(self) -> tuple[int, ...] | None:
        return self.f._coupled_axes()

    def _shrinkage(self) -> Shrinkage | None:
        norms = self.f._shrinkage()
        return None if norms is None or norms.free else norms._replace(free=self.ndim)

    def grad(self, x: Tensor) -> Tensor:
        return self._inside(self.f.grad(self._inside(x)))

    def curvature(self, like: Tensor) -> Curvature:
        inner = self.f.curvature(like)
        return inner._replace(lower=inner.lower.clamp(max=0))
