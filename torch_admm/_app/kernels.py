"""Reads a blur kernel from a picture, a NumPy file or a text table."""

import io
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torch_admm._app import InputError
from torch_admm._app.files import read_bytes
from torch_admm._app.formats import SIGNATURE, decode_pages
from torch_admm._app.tables import parse_table

LONGEST_SIDE = 256


def read_kernel(path: Path) -> Tensor:
    """The kernel, `(h, w)` and scaled to sum to 1. Its content tells its format, whatever its name."""
    data = read_bytes(path)
    if data.startswith(b"\x93NUMPY"):
        values = _from_numpy(data, path)
    elif data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"MATLAB", b"\x1f\x8b")):
        raise InputError(f"{path} is an archive or a workbook. Save the kernel alone, as .npy, CSV or PNG.")
    else:
        values = _from_picture(data, path) if SIGNATURE.match(data) else np.array(parse_table(data, path))
    if max(values.shape) > LONGEST_SIDE:
        size = " x ".join(map(str, values.shape))
        raise InputError(f"the kernel {path} is too large: it is {size}, and the limit is {LONGEST_SIDE} a side.")
    if not np.isfinite(values).all():
        raise InputError(f"the kernel {path} holds NaN or infinity.")
    if not values.sum() > 1e-3 * np.abs(values).sum():
        raise InputError(f"the kernel {path} sums to {values.sum():.3g}, but a blur's sum is clearly positive.")
    return torch.tensor(values / values.sum(), dtype=torch.float32)


def _from_numpy(data: bytes, path: Path) -> np.ndarray:
    try:
        values = np.load(io.BytesIO(data), allow_pickle=False)
    except (ValueError, EOFError, OSError, MemoryError, SyntaxError) as error:
        raise InputError(f"{path} is truncated, or is not an array of numbers ({error}).") from None
    if values.dtype.kind not in "biuf":
        raise InputError(f"the kernel {path} must hold real numbers, but holds {values.dtype}.")
    if values.squeeze().ndim > 2 or values.size == 0:
        raise InputError(f"the kernel {path} must have one or two axes and some entries, but has shape {values.shape}.")
    while values.ndim > 2:
        values = values.squeeze(values.shape.index(1))
    return np.atleast_2d(values).astype(np.float64)


def _from_picture(data: bytes, path: Path) -> np.ndarray:
    picture, *others = decode_pages(data, path)
    if others:
        raise InputError(f"{path} has {len(others) + 1} pages, but a kernel is one picture.")
    values = (picture.stored.mean(0) * (1 if picture.alpha is None else picture.alpha)).double().numpy()
    border = np.concatenate((values[0], values[-1], values[:, 0], values[:, -1]))
    if min(values.shape) > 2 and np.median(border) > 0.95 * values.max() > 2 * values.min():
        raise InputError(f"the kernel {path} is dark on a light ground. Invert it, so that black is zero.")
    return values
