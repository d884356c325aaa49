"""Least squares on whole lines of a spectrum, as in Cartesian MRI, which needs no transform along those lines."""

import torch
from torch import Tensor

from torch_admm._core.autodiff import plain
from torch_admm._core.host import anywhere, on_host, readable, transformed
from torch_admm._core.tensors import Shape
from torch_admm._core.versions import fft
from torch_admm.linalg.gram import Gram
from torch_admm.operators.algebra import Product
from torch_admm.operators.base import Operator
from torch_admm.operators.coils import Coils
from torch_admm.operators.entrywise import Mask
from torch_admm.operators.transforms import FFT

_LARGE = 2**16


class _Lines(Operator):
    """The frequencies `kept` along one axis. It differs from the masked transform `whole` by an isometry."""

    makes_complex = True

    def __init__(self, whole: Operator, shape: Shape, dim: int, kept: Tensor) -> None:
        super().__init__()
        self.whole, self.shape, self.dim = whole, shape, dim
        self.places = kept.expand(shape[0], -1) if dim == -1 else kept[:, None].expand(-1, shape[1])

    def forward(self, x: Tensor) -> Tensor:
        spectrum = fft.fft(x, dim=self.dim, norm="ortho")
        return spectrum.gather(self.dim, self.places.expand(*x.shape[:-2], -1, -1))

    def adjoint(self, y: Tensor) -> Tensor:
        spectrum = y.new_zeros(*y.shape[:-2], *self.shape).scatter_add_(self.dim, self.places.expand_as(y), y)
        return fft.ifft(spectrum, dim=self.dim, norm="ortho")

    def output_shape(self, shape: Shape) -> Shape:
        return (*shape[:-2], *self.places.shape)

    def _gram(self, like: Tensor) -> Gram:
        return self.whole.gram(like)


class _Scan(Product):
    """`_Lines` after `Coils`. A CPU takes large pictures one coil at a time, which keeps them in its cache."""

    inner: Coils

    def _coils(self, like: Tensor) -> list[tuple[Tensor, Tensor]] | None:
        maps = self.inner.maps
        if not (on_host(like) and plain(like, maps) and maps.shape[-2:].numel() >= _LARGE):
            return None
        return self.inner.cached("each", lambda: [(one, one.conj().resolve_conj()) for one in maps.unbind(-3)])

    def forward(self, x: Tensor) -> Tensor:
        coils = self._coils(x)
        return super().forward(x) if coils is None else torch.stack([self.outer(one * x) for one, _ in coils], -3)

    def adjoint(self, y: Tensor) -> Tensor:
        if (coils := self._coils(y)) is None:
            return super().adjoint(y)
        x = coils[0][1] * self.outer.adjoint(y.select(-3, 0))
        for (_, conjugate), lines in zip(coils[1:], y.unbind(-3)[1:], strict=True):
            x.addcmul_(conjugate, self.outer.adjoint(lines))
        return x


def by_lines(A: Operator, b: Tensor) -> tuple[Operator, Tensor]:
    """An operator and data with the same ‖Ax − b‖², up to a constant. They are cheaper if A ends in such a mask."""
    if type(A) is not Product or type(scan := A.outer) is not Product:
        return A, b
    mask, transform = scan.outer, scan.inner
    if type(mask) is not Mask or type(transform) is not FFT or len(shape := transform.shape) != 2:
        return A, b
    # Decided once for a solve: masks that differ by sample look shared when only one sample is left.
    several = mask.constant("several masks", lambda: mask.mask.shape[:-2].numel() > 1)
    if several or b.shape[-2:] != shape or transformed() or not readable(mask.mask):
        return A, b
    grid = mask.mask.bool().reshape(mask.mask.shape[-2:]).expand(shape)
    for dim, along in ((-1, -2), (-2, -1)):
        if anywhere(grid) and not anywhere(grid != grid.narrow(along, 0, 1)):
            kept = grid.select(along, 0).nonzero()[:, 0]
            lines = fft.ifft(b.index_select(dim, kept), dim=along, norm="ortho").contiguous()
            return (_Scan if type(A.inner) is Coils else Product)(_Lines(scan, shape, dim, kept), A.inner), lines
    return A, b
