"""Restores a user's picture: one plane of luminance or chrominance at a time, in tiles that bound the memory."""

import itertools
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from torch_admm._app import InputError
from torch_admm._app.deconvolution import deconvolve
from torch_admm._app.estimate import contrast, noise_level, tv_weight
from torch_admm._app.files import check_replaceable, prepare_folder, read_bytes, write_bytes
from torch_admm._app.formats import check_format, decode_pages, encode_pages, needs_tiff
from torch_admm._app.kernels import read_kernel
from torch_admm._app.picture import Picture
from torch_admm._core.extras import declined
from torch_admm.layers import LearnedDenoise, TVDenoise

_TILE = 768
# Deblurring takes so few steps that Numba repays its loading only from this many pixels on.
_WORTH_LOADING = 2**22
_TOLERANCE = 1e-3
_MAX_ITER = 500
# More steps change the PSNR little, and a test of convergence would cost as much as all of them.
_DEBLURRING_STEPS = 40
# Orthogonal rows of one length, so white noise stays white, and the first is the mean, so grey stays as it is.
_OPPONENT = torch.tensor([[1.0, 1.0, 1.0], [1.0, 0.0, -1.0], [1.0, -2.0, 1.0]])
_OPPONENT = _OPPONENT / (math.sqrt(3) * _OPPONENT.norm(dim=1, keepdim=True))
_PLANE_NAMES = ("luminance", "red-blue", "green-magenta")


class Plane(NamedTuple):
    """One `(H, W)` channel, the pixels of it that are not transparent, and the standard deviation of its noise."""

    values: Tensor
    seen: Tensor
    noise: float


class Method(NamedTuple):
    """A way to restore one plane.

    Attributes:
        restore: From a tile and its `seen` pixels, on the device, to the restored tile and whether its solve converged.
        reach: How many pixels of context a tile needs on each side.
        summary: Its settings, for the user.
    """

    restore: Callable[[Tensor, Tensor], tuple[Tensor, bool]]
    reach: int
    summary: str


def total_variation(plane: Plane, kernel: Tensor | None, weight: float | None) -> Method:
    """Denoising, or deblurring if there is a kernel, with a weight that is given or chosen for the plane."""
    blur = torch.ones(1, 1) if kernel is None else kernel
    chosen = tv_weight(plane.noise, contrast(plane.values, blur, plane.noise), blur) if weight is None else weight

    def restore(tile: Tensor, seen: Tensor) -> tuple[Tensor, bool]:
        if kernel is not None:
            with declined(plane.values.numel() < _WORTH_LOADING):
                return deconvolve(tile, seen, kernel.to(tile.device), chosen, _DEBLURRING_STEPS), True
        if not chosen:
            return tile, True
        solution = TVDenoise(chosen, tol=4 * _TOLERANCE, max_iter=_MAX_ITER, on_failure="ignore").solve(tile)
        return solution.x, bool(solution.converged)

    return Method(restore, 24 + 2 * max(blur.shape), f"weight {chosen:.3g}")


def learned_denoiser(plane: Plane, device: torch.device) -> Method:
    """Denoising by the trained network, at the plane's noise level."""
    if not plane.noise:
        return Method(lambda tile, seen: (tile, True), 0, "left as it is")
    layer = LearnedDenoise.pretrained(plane.noise).to(device)
    return Method(lambda tile, seen: (layer(tile), True), 32, "learned denoiser")


def restore_file(
    image: Path,
    out: Path | None,
    kernel_file: Path | None,
    weight: float | None,
    noise: float | None,
    device: torch.device,
    learned: bool = False,
) -> None:
    """The `restore` command."""
    if learned and (kernel_file is not None or weight is not None):
        raise InputError("--learned only denoises, so it takes neither --kernel nor --weight. Its strength is --noise.")
    pages = decode_pages(read_bytes(image), image)
    kernel = None if kernel_file is None else read_kernel(kernel_file)
    target = out or image.with_name(f"{image.stem}_restored.{'tif' if needs_tiff(pages) else 'png'}")
    check_format(target, pages)
    if out is not None:
        check_replaceable(out, image, kernel_file)
    prepare_folder(target)
    if pages[0].frames > 1:
        print(f"restoring only the first of {pages[0].frames} frames: save them as a TIFF stack to restore them all")
    # Once it has freed a block this large, glibc keeps freed memory. Otherwise each step faults its pages in again.
    torch.empty(31 * 2**20, dtype=torch.uint8)
    for i, page in enumerate(pages):
        if len(pages) > 1:
            print(f"page {i + 1} of {len(pages)}")
        if page.window != (0, 1):
            print(f"taking {page.window[0]:.6g} as black and {page.window[1]:.6g} as white")
        pages[i] = _restored(page, kernel, weight, noise, device, learned)
    print(f"wrote {write_bytes(target, encode_pages(target, pages), replace=out is not None)}")


def _restored(
    picture: Picture,
    kernel: Tensor | None,
    weight: float | None,
    noise: float | None,
    device: torch.device,
    learned: bool,
) -> Picture:
    planes = split_planes(picture, noise, deblurring=kernel is not None)
    for name, plane in zip(_PLANE_NAMES, planes, strict=False):
        method = learned_denoiser(plane, device) if learned else total_variation(plane, kernel, weight)
        restored, converged = _in_tiles(method, plane, device, name)
        plane.values.copy_(restored)
        ending = "" if converged else f" (stopped at {_MAX_ITER} iterations, short of the tolerance)"
        print(f"{name}: noise {plane.noise:.3g}, {method.summary}{ending}")
    colour = torch.stack([plane.values for plane in planes])
    colour = torch.tensordot(3 * _OPPONENT.T, colour, 1) if len(planes) == 3 else colour
    if not colour.sum().isfinite():
        raise InputError("the solve gave no finite picture. Try another --weight.")
    return picture._replace(colour=torch.where(planes[0].seen, colour, picture.colour))


def split_planes(picture: Picture, noise: float | None, deblurring: bool) -> list[Plane]:
    """The picture's luminance and, unless it is grey, its two chrominances. `noise` is that of its own channels."""
    colour = picture.colour
    grey = bool((colour == colour[0]).all())
    values, share = (colour[:1].clone(), 1.0) if grey else (torch.tensordot(_OPPONENT, colour, 1), 1 / math.sqrt(3))
    seen = torch.ones_like(colour[0], dtype=torch.bool) if picture.alpha is None else picture.alpha > 0
    if noise is not None:
        return [Plane(plane, seen, share * noise) for plane in values]
    # Clipping hides noise.
    usable = seen & ((colour != 0) & (colour != 1)).all(0)
    # Deblurring magnifies what the estimate misses: rounding, and a JPEG's errors, which are all at low frequencies.
    floor = share * (1.5 / 255 if picture.lossy else 0.4 / 255 if picture.bits == 8 else 0.1 / 255) * deblurring
    return [Plane(plane, seen, max(noise_level(plane, usable), floor)) for plane in values]


def _in_tiles(method: Method, plane: Plane, device: torch.device, name: str) -> tuple[Tensor, bool]:
    restored, converged = torch.empty_like(plane.values), True
    tiles = list(itertools.product(*(_spans(n, method.reach) for n in plane.values.shape)))
    for rows, columns in tqdm(tiles, desc=name, unit="tile", leave=False, disable=None):
        outer, inner, target = zip(rows, columns, strict=True)
        with torch.no_grad():
            tile, good = method.restore(plane.values[outer].to(device), plane.seen[outer].to(device))
        restored[target], converged = tile[inner].cpu(), converged and good
    return restored, converged


def _spans(length: int, reach: int) -> list[tuple[slice, slice, slice]]:
    """For each tile along an axis: what it reads, the part of that which it keeps, and where that goes."""
    count = math.ceil(length / max(_TILE, 4 * reach))
    spans = []
    for start, stop in itertools.pairwise(length * i // count for i in range(count + 1)):
        first = max(start - reach, 0)
        spans.append((slice(first, stop + reach), slice(start - first, stop - first), slice(start, stop)))
    return spans
