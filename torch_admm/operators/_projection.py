"""The product with a parallel-beam scan: by a sparse matrix where one can be kept, and otherwise angle by angle."""

import math
import threading
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_admm._core.tensors import Shape

# In pixels times angles, each of which takes 37 bytes in float32: the most for one scan's matrices, and for all.
_LARGEST, _ROOM = 2**25, 2**26
# A scan counts as at least this large, which bounds the number of those that are kept.
_LEAST = 2**20
# Building the matrices takes about as long as this many products without them.
_BUILD_COST = 32


@dataclass(frozen=True)
class Scan:
    shape: Shape
    angles: tuple[float, ...]
    detectors: int

    @property
    def size(self) -> int:
        return math.prod(self.shape) * len(self.angles)

    @property
    def margin(self) -> int:
        """How many more detectors on each side would see every pixel, and its neighbours."""
        return max(math.ceil((math.hypot(*self.shape) - self.detectors) / 2), 0) + 2


def _tail(length: Tensor, narrow: float, wide: float) -> Tensor:
    """The share of a pixel's shadow in its first `length`, up to half. It is two boxes of these widths, convolved."""
    rising = length.relu_().clamp_max(narrow)
    return length.sub_(rising).addcmul_(rising, rising, value=1 / max(2 * narrow, 1e-30)).div_(wide)


def _footprints(scan: Scan, dtype: torch.dtype, device: torch.device) -> Iterator[tuple[Tensor, tuple[Tensor, ...]]]:
    """For each angle: the first of three detectors, the margin's included, and each pixel's area in their strips."""
    turns = torch.tensor(scan.angles, dtype=torch.float64, device="cpu").deg2rad()[:, None]
    down, right = (torch.arange(n, dtype=torch.float64, device="cpu") - (n - 1) / 2 for n in scan.shape)
    # A shadow's centre is a row's part plus a column's. Without their whole numbers, single precision can add them.
    parts = -turns.sin() * down + (scan.detectors / 2 + scan.margin - 1), turns.cos() * right
    wholes = [part.floor().to(device, torch.int64) for part in parts]
    fractions = [(part - part.floor()).to(dtype).to(device) for part in parts]
    for k, turn in enumerate(map(math.radians, scan.angles)):
        narrow, wide = sorted((abs(math.cos(turn)), abs(math.sin(turn))))
        centres = (fractions[0][k, :, None] + fractions[1][k]).flatten()
        carried = centres.floor()
        first = (wholes[0][k, :, None] + wholes[1][k]).flatten().add_(carried.long())
        centres, reach = centres.sub_(carried), (wide + narrow) / 2
        before, after = _tail(reach - centres, narrow, wide), _tail(centres.add_(reach - 1), narrow, wide)
        yield first, (before, (1 - before).sub_(after), after)


class _Matrices:
    """The matrices of the scans in use. One gives way only to a scan that has meanwhile paid for its own."""

    def __init__(self) -> None:
        self.kept: dict[tuple[Scan, torch.dtype, torch.device], tuple[tuple[Tensor, Tensor], int]] = {}
        # The work done so far by scans that found no room.
        self.clock, self.lock = 0, threading.Lock()

    def _has_room(self, size: int) -> bool:
        return size + sum(max(scan.size, _LEAST) for scan, *_ in self.kept) <= _ROOM

    def get(self, scan: Scan, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor] | None:
        key, size = (scan, dtype, device), max(scan.size, _LEAST)
        if scan.size > _LARGEST or device.type in ("meta", "mps"):
            return None
        with self.lock:
            if key in self.kept:
                matrices = self.kept.pop(key)[0]
            else:
                for old, (_, last_use) in tuple(self.kept.items()):
                    if self.clock - last_use >= _BUILD_COST * size and not self._has_room(size):
                        del self.kept[old]
                if not self._has_room(size):
                    self.clock += size
                    return None
                with torch.inference_mode(False):
                    matrices = _built(scan, dtype, device)
            self.kept[key] = matrices, self.clock
        return matrices


_matrices = _Matrices()


def _built(scan: Scan, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """The projection and its transpose."""
    count, steps, columns, values = scan.detectors, torch.arange(3, device="cpu") - scan.margin, [], []
    for k, (first, shares) in enumerate(_footprints(scan, torch.float64, torch.device("cpu"))):
        hit, areas = first[:, None] + steps, torch.stack(shares, 1)
        values.append((areas * ((areas > 1e-12) & (hit >= 0) & (hit < count))).to(dtype))
        columns.append((hit + k * count).int())
    entries, places = torch.cat(values, 1), torch.cat(columns, 1)
    del values, columns
    kept = entries != 0
    starts = pad(kept.sum(1).cumsum(0), (1, 0)).int()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CS. tensor support is in beta")
        size = (math.prod(scan.shape), len(scan.angles) * count)
        back = torch.sparse_csr_tensor(starts, places[kept], entries[kept], size, check_invariants=False)
        return back.t().to_sparse_csr().to(device), back.to(device)


def _projected(pictures: Tensor, scan: Scan) -> Tensor:
    margin = scan.margin
    rows = pictures.new_zeros(len(scan.angles), len(pictures), scan.detectors + 2 * margin)
    for row, (first, shares) in zip(rows, _footprints(scan, pictures.dtype, pictures.device), strict=True):
        for step, share in enumerate(shares):
            row[:, step:].scatter_add_(1, first.expand_as(pictures), pictures * share)
    return rows[..., margin:-margin].transpose(0, 1)


def _spread(sinograms: Tensor, scan: Scan) -> Tensor:
    rows = pad(sinograms.unflatten(1, (len(scan.angles), -1)), (scan.margin, scan.margin)).unbind(1)
    pictures = sinograms.new_zeros(len(sinograms), math.prod(scan.shape))
    for row, (first, shares) in zip(rows, _footprints(scan, pictures.dtype, pictures.device), strict=True):
        for step, share in enumerate(shares):
            pictures.addcmul_(row[:, step:].gather(1, first.expand_as(pictures)), share)
    return pictures


def _product(x: Tensor, scan: Scan, adjoint: bool) -> Tensor:
    """Of real arrays on the last two axes."""
    vectors, matrices = x.flatten(-2).flatten(0, -2), _matrices.get(scan, x.dtype, x.device)
    if matrices is None:
        result = (_spread if adjoint else _projected)(vectors, scan)
    elif len(vectors) == 1:
        result = matrices[adjoint] @ vectors[0].contiguous()
    else:
        result = (matrices[adjoint] @ vectors.mT.contiguous()).mT
    shape = scan.shape if adjoint else (len(scan.angles), scan.detectors)
    return result.reshape(*x.shape[:-2], *shape)


class _Projection(torch.autograd.Function):
    """A sparse product has no rule for `torch.func`, and would keep its input for the backward pass."""

    @staticmethod
    def forward(x: Tensor, scan: Scan, adjoint: bool) -> Tensor:
        return _product(x, scan, adjoint)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        _, ctx.scan, ctx.adjoint = inputs

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return _Projection.apply(grad, ctx.scan, not ctx.adjoint), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return _Projection.apply(tangent, ctx.scan, ctx.adjoint)

    @staticmethod
    def vmap(info: Any, in_dims: Any, x: Tensor, scan: Scan, adjoint: bool) -> tuple[Tensor, int]:
        return _Projection.apply(x.movedim(in_dims[0], 0), scan, adjoint), 0


def _opaque_product(x: Tensor, shape: Sequence[int], angles: Sequence[float], detectors: int, adjoint: bool) -> Tensor:
    return _product(x, Scan(tuple(shape), tuple(angles), detectors), adjoint).contiguous()


def _empty_product(x: Tensor, shape: Sequence[int], angles: Sequence[float], detectors: int, adjoint: bool) -> Tensor:
    return x.new_empty(*x.shape[:-2], *(shape if adjoint else (len(angles), detectors)))


def _keep_scan(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    *ctx.scan, ctx.adjoint = inputs[1:]


def _transposed_product(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    return _opaque(grad, *ctx.scan, not ctx.adjoint), None, None, None, None


_SCHEMA = "(Tensor x, SymInt[] shape, float[] angles, SymInt detectors, bool adjoint) -> Tensor"
_opaque = torch.library.custom_op("torch_admm::radon", _opaque_product, mutates_args=(), schema=_SCHEMA)
_opaque.register_fake(_empty_product)
_opaque.register_autograd(_transposed_product, setup_context=_keep_scan)


def project(x: Tensor, scan: Scan, adjoint: bool) -> Tensor:
    """The product, or that with the transpose. A compiler sees it as one operator."""
    if torch.compiler.is_compiling():
        return _opaque(x, list(scan.shape), list(scan.angles), scan.detectors, adjoint)
    return _Projection.apply(x, scan, adjoint)
