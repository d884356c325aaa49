"""Least squares on whole lines of a spectrum, as in Cartesian MRI, which needs no transform along those lines."""

from torch import Tensor

from torch_admm._core.host import anywhere, readable, transformed
from torch_admm._core.tensors import Shape
from torch_admm._core.versions import fft
from torch_admm.operators.algebra import Product
from torch_admm.operators.base import Operator
from torch_admm.operators.entrywise import Mask
from torch_admm.operators.gram import Gram
from torch_admm.operators.transforms import FFT


class _Lines(Operator):
    """The frequencies `kept` along one axis. It differs from the masked transform `whole` by an isometry."""

    makes_complex = True

    def __init__(self, whole: Operator, shape: Shape, dim: int, kept: Tensor) -> None:
        super().__init__()
        self.whole, self.shape, self.dim, self.kept = whole, shape, dim, kept

    def forward(self, x: Tensor) -> Tensor:
        return fft.fft(x, dim=self.dim, norm="ortho").index_select(self.dim, self.kept)

    def adjoint(self, y: Tensor) -> Tensor:
        spectrum = y.new_zeros(*y.shape[:-2], *self.shape).index_copy_(self.dim, self.kept, y)
        return fft.ifft(spectrum, dim=self.dim, norm="ortho")

    def output_shape(self, shape: Shape) -> Shape:
        return tuple(len(self.kept) if dim == self.dim else n for dim, n in enumerate(shape, -len(shape)))

    def _gram(self, like: Tensor) -> Gram:
        return self.whole.gram(like)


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
            return Product(_Lines(scan, shape, dim, kept), A.inner), lines
    return A, b
