"""Solves (shift + weight·DᵀD)·x = r for the periodic differences D of images. Importing this needs Numba.

After an FFT of the rows, each column's system is cyclic and tridiagonal. Its inverse is exponential smoothing down the
column and up again, which takes a fraction of the time of the columns' strided FFTs.
"""

import math
from functools import partial

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torch_admm.kernels.jit import entry, operator
from torch_admm.kernels.threads import in_shares

# Smoothing magnifies rounding by up to the inverse of its rate, so below this it runs in double precision.
_LEAST_SINGLE_RATE = 0.03


@entry
def _smooth(
    source: ndarray,
    target: ndarray,
    system: tuple[ndarray, ...],
    memory: float,
    up: bool,
    level: ndarray,
    start: int,
    stop: int,
) -> None:
    """Smooth the rows `start` to `stop`, counted through all images. A weight below exp(−memory) is rounding."""
    (_, rows, columns), (rates, gains) = source.shape, system
    for image in range(start // rows, -(-stop // rows)):
        first, last = max(start - image * rows, 0), min(stop - image * rows, rows)
        first, last, direction = (last - 1, first - 1, -1) if up else (first, last, 1)
        rate, gain = rates[image % len(rates)], gains[image % len(gains)]
        for j in range(columns):
            level[j] = 0.0
        # The rate grows with the frequency, so rows that are further back reach fewer columns.
        count = 0
        for back in range(rows, 0, -1):
            while count < columns and rate[count] * (back - 1) < memory:
                count += 1
            row = source[image, (first - direction * back) % rows]
            for j in range(count):
                level[j] += rate[j] * (row[j] - level[j])
        for j in range(columns):
            if rate[j] * rows >= memory:
                break
            level[j] /= -math.expm1(rows * math.log1p(-rate[j]))
        for i in range(first, last, direction):
            row, result = source[image, i], target[image, i]
            for j in range(columns):
                level[j] += rate[j] * (row[j] - level[j])
                result[j] = level[j] * gain[j] if up else level[j]


def factors(values: Tensor, weight: Tensor, shift: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """The smoothing's rate and gain for each part of a row's Fourier coefficients, where DᵀD has these `values`."""
    weight = weight.double().reshape(-1, 1)
    diagonal = shift.double().reshape(-1, 1) + weight * values[: width // 2 + 1].repeat_interleave(2)
    rates = 2 / (1 + (1 + 4 * weight / diagonal).sqrt())
    dtype = values.dtype if rates.min() > _LEAST_SINGLE_RATE else torch.float64
    # The gain carries the inverse transform's 1/n, which saves a pass.
    return rates.to(dtype), (1 / (width * diagonal)).to(dtype)


@operator("laplacian_solve(Tensor r, Tensor rates, Tensor gains) -> Tensor")
def solve(r: Tensor, rates: Tensor, gains: Tensor) -> Tensor:
    """The solution for `(B, H, W)` right sides, from the system's `factors`."""
    spectrum = torch.fft.rfft(r).contiguous()
    z = spectrum.numpy().view(r.numpy().dtype)
    halfway, system, memory = np.empty_like(z), (rates.numpy(), gains.numpy()), 2 - math.log(torch.finfo(r.dtype).eps)

    def work(source: ndarray, target: ndarray, start: int, stop: int) -> None:
        _smooth(source, target, system, memory, target is z, np.empty_like(system[0][0]), start, stop)

    for source, target in ((z, halfway), (halfway, z)):
        in_shares(partial(work, source, target), len(z) * z.shape[1])
    # The inverse transform can then have this memory, which is still in the cache.
    del halfway, source, target
    return torch.fft.irfft(spectrum, r.shape[-1], norm="forward")
