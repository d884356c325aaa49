"""The linear maps of `LearnedPrior`: filters, and the pooling of their squares.

Each filter is even or odd, and comes with its mirror images and its transpose, which share their weights. The energy is
so unchanged by a flip or a quarter turn, and on a mirrored picture the DCT diagonalises its Hessian's upper bound.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import conv2d, conv_transpose2d, pad

from torch_admm._core.precision import exact_convolutions
from torch_admm.operators.convolution import copied_places

ORBIT = 4


def _orbit(kernels: Tensor) -> Tensor:
    return torch.cat([kernels, kernels.flip(-1), kernels.mT, kernels.mT.flip(-1)])


def _cosines(size: int, like: Tensor) -> Tensor:
    index = torch.arange(size, dtype=like.dtype, device=like.device)
    basis = torch.cos(math.pi / size * index[:, None] * (index + 0.5))
    return basis / basis.norm(dim=1, keepdim=True)


def _allowed(coefficients: Tensor) -> Tensor:
    """The cosine coefficients of filters with no mean that are even and odd in turn, at unit norm."""
    count, index = (torch.arange(n, device=coefficients.device) for n in coefficients.shape[:2])
    order = index[:, None] + index
    kept = coefficients * ((order % 2 == count[:, None, None] % 2) & (order > 0))
    return kept / kept.square().sum((1, 2), keepdim=True).sqrt()


def waves(pairs: int, size: int) -> Tensor:
    """The cosine coefficients of pairs of Gabor filters, whose orbits spread over all frequencies."""
    index, offsets = torch.arange(pairs)[:, None, None], torch.arange(size) - size // 2
    slope = torch.tan(math.pi / 4 * (0.15 + 0.7 * ((0.618 * index + 0.5) % 1)))
    phase = math.pi * (0.1 + 0.8 * (index + 0.5) / pairs) * (offsets + slope * offsets[:, None])
    window = torch.exp(-6 * (offsets**2 + offsets[:, None] ** 2) / size**2)
    basis = _cosines(size, window)
    return _allowed(basis @ (window * torch.stack([phase.cos(), phase.sin()], 1).flatten(0, 1)) @ basis.T)


class Bank(NamedTuple):
    """The kernels of the two convolutions.

    Attributes:
        filters: `(filters, size, size, 1)`. Each column of a filter is an input channel: a CPU is several times slower
            on a convolution from or to one channel.
        mixing: `(pools, filters, 1, 1)`, positive.
    """

    filters: Tensor
    mixing: Tensor

    @staticmethod
    def of(coefficients: Tensor, log_mixing: Tensor) -> "Bank":
        """From one member of each orbit. `log_mixing` is `(4, pools, filters)`, by how a filter is turned to a pool."""
        basis, turns = _cosines(coefficients.shape[-1], coefficients), torch.arange(ORBIT, device=coefficients.device)
        filters = _orbit(basis.T @ _allowed(coefficients) @ basis).mT.contiguous()[..., None]
        mixing = log_mixing.exp()[turns[:, None] ^ turns].transpose(1, 2).flatten(2).flatten(0, 1)
        return Bank(filters, mixing[..., None, None])

    def _places(self, length: int) -> Tensor:
        return copied_places(length, self.filters.shape[1], "symmetric", self.filters.device)

    def strips(self, height: int, step: int) -> list[Tensor]:
        """The rows of a mirrored picture that the filters read, for each `step` rows of their responses."""
        places = self._places(height)
        return [places[top : top + step + self.filters.shape[1] - 1] for top in range(0, height, step)]

    @exact_convolutions
    def responses(self, x: Tensor, strip: Tensor) -> Tensor:
        """`(N, H, W)` pictures, mirrored at their edges, to the `(N, filters, rows, W)` responses of a strip."""
        wide = x.index_select(1, strip).index_select(2, self._places(x.shape[2]))
        return conv2d(wide.unfold(2, self.filters.shape[1], 1).contiguous().permute(0, 3, 1, 2), self.filters)

    @exact_convolutions
    def adjoint(self, z: Tensor) -> Tensor:
        """The adjoint of `responses`, with a row for each one of the strip."""
        width, size = z.shape[3], self.filters.shape[1]
        columns = pad(conv_transpose2d(z, self.filters).transpose(1, 2), (0, size)).flatten(2)
        # Rows read one entry short are each shifted by one more.
        wide = columns[..., :-size].unflatten(2, (size, width + size - 1)).sum(2)
        return wide.new_zeros(*wide.shape[:2], width).index_add(2, self._places(width), wide)

    @exact_convolutions
    def pooled(self, squares: Tensor) -> Tensor:
        """`(N, filters, H, W)` to `(N, pools, H, W)`."""
        # A dilation does nothing to a 1 × 1 kernel, but on one thread it selects oneDNN, which is faster.
        return conv2d(squares, self.mixing, dilation=2)

    @exact_convolutions
    def spread(self, maps: Tensor) -> Tensor:
        """The adjoint of `pooled`."""
        return conv2d(maps, self.mixing.flatten(1).T.contiguous()[..., None, None], dilation=2)

    def spectrum(self, weights: Tensor, height: int, width: int) -> Tensor:
        """The `(N, H, W)` eigenvalues of Σₖ cₖWₖᵀWₖ, for the mixing c of `(N, pools)` weights, equal in an orbit."""
        size = self.filters.shape[1]
        power = torch.fft.fft2(self.filters[..., 0].mT.contiguous(), s=(2 * size - 1,) * 2).abs().square()
        correlation = torch.fft.ifft2(torch.tensordot(weights @ self.mixing.flatten(1), power, 1)).real
        lags = torch.arange(1 - size, size).to(power).roll(size)
        rows, columns = (torch.cos(math.pi / n * torch.arange(n).to(power)[:, None] * lags) for n in (height, width))
        return rows @ correlation @ columns.T
