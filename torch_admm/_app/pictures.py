"""Reads and writes pictures without losing depth, alpha or colour profile."""

import io
import struct
import warnings
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image, ImageOps, UnidentifiedImageError
from torch import Tensor

from torch_admm._app import InputError
from torch_admm._app.files import read_bytes, write_bytes

MOST_PIXELS = 80_000_000
_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "PPM", "WEBP")
_TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_TIFF_NAMES = (".tif", ".tiff")
_LONGEST_JPEG_SIDE = 65_500


class Picture(NamedTuple):
    """An upright picture with black as 0 and white as 1.

    Attributes:
        colour: `(1, H, W)` or `(3, H, W)`.
        alpha: `(H, W)`, or None.
        bits: 8 or 16, or 32 or 64 for floats, which may lie a little outside that range.
        lossy: Whether it was compressed with loss.
        profile: Its ICC profile.
        window: The stored values that 0 and 1 stand for, where those were far from that range.
        frames: How many frames an animation has, of which this is the first.
    """

    colour: Tensor
    alpha: Tensor | None = None
    bits: int = 8
    lossy: bool = False
    profile: bytes | None = None
    window: tuple[float, float] = (0.0, 1.0)
    frames: int = 1

    @property
    def stored(self) -> Tensor:
        """`colour` in the file's own units."""
        low, high = self.window
        return self.colour if self.window == (0, 1) else (low + (high - low) * self.colour.double())


def read_picture(path: Path) -> Picture:
    return decode_picture(read_bytes(path), path)


def read_pages(path: Path) -> list[Picture]:
    """The one picture in a file, or all the pages of a TIFF stack."""
    return _decode_pages(read_bytes(path), path)


def is_picture(data: bytes) -> bool:
    """Whether the data start as a picture's do."""
    starts = (b"\x89PNG", b"\xff\xd8\xff", b"GIF8", b"RIFF", *_TIFF_STARTS)
    return data.startswith(starts) or (data[:2] == b"BM" and b"\0" in data[:14]) or data[:3] in _PORTABLE


_PORTABLE = [b"P%d%s" % (kind, space) for kind in range(1, 7) for space in (b"\n", b"\r", b" ")]


def decode_picture(data: bytes, path: Path) -> Picture:
    picture, *others = _decode_pages(data, path)
    if others:
        raise InputError(f"{path} has {len(others) + 1} pages, but one picture is needed.")
    return picture


def _decode_pages(data: bytes, path: Path) -> list[Picture]:
    if not data.startswith(_TIFF_STARTS):
        return [_decode_checked(data, path)]
    from torch_admm._app.tiff import read_tiff

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return [_from_tiff(*page) for page in read_tiff(data, path, MOST_PIXELS)]


def _from_tiff(pixels: np.ndarray, bits: int, lossy: bool, profile: bytes | None) -> Picture:
    planes = torch.from_numpy(pixels.transpose(2, 0, 1).astype(np.float32, order="C"))
    colour, alpha = (planes, None) if len(planes) % 2 else (planes[:-1], planes[-1])
    low, high = min(float(colour.min()), 0.0), max(float(colour.max()), 0.0)
    # Noise takes a picture of floats a little beyond [0, 1]. One that goes further is in other units.
    if low > -1 and high < 2:
        return Picture(colour, alpha, bits, lossy, profile)
    return Picture(((colour.double() - low) / (high - low)).float(), alpha, bits, lossy, profile, (low, high))


def _decode_checked(data: bytes, path: Path) -> Picture:
    too_large = InputError(f"{path} is too large: the limit is {MOST_PIXELS // 10**6} megapixels.")
    try:
        with warnings.catch_warnings():
            # Pillow warns of sizes that are refused below, and of damaged metadata that does no harm.
            warnings.simplefilter("ignore")
            image = Image.open(io.BytesIO(data), formats=_FORMATS)
            if image.width * image.height > MOST_PIXELS:
                raise too_large
            image.verify()
            return _decode(data, path)
    except Image.DecompressionBombError:
        raise too_large from None
    except UnidentifiedImageError:
        cause = "is truncated or damaged" if is_picture(data) else "is not a PNG or JPEG picture, nor a TIFF"
        raise InputError(f"{path} {cause}.") from None
    except (OSError, SyntaxError, ValueError, EOFError, IndexError, struct.error, zlib.error) as error:
        raise InputError(f"{path} is truncated or damaged ({error}).") from None


def _upright(data: bytes, layout: str | None = None) -> Image.Image:
    """The first frame, turned as its EXIF data say. `layout` replaces the way Pillow unpacks a PNG's pixels."""
    image: Any = Image.open(io.BytesIO(data), formats=_FORMATS)
    if layout is not None:
        image.tile = [tile._replace(args=layout) for tile in image.tile]
    image.load()
    try:
        return ImageOps.exif_transpose(image)
    except (SyntaxError, ValueError, TypeError, struct.error):
        # Viewers too show a picture with damaged EXIF data as it is stored.
        return image


def _decode(data: bytes, path: Path) -> Picture:
    header: Any = Image.open(io.BytesIO(data), formats=_FORMATS)
    layout = header.tile[0].args if header.format == "PNG" else None
    # Pillow keeps only the high byte of 16-bit PNGs with several channels, so their bytes are unpacked otherwise.
    if layout == "LA;16B":
        pixels = np.array(_upright(data, "RGBA")).view(">u2")
    elif layout in ("RGB;16B", "RGBA;16B"):
        high, low = (np.array(_upright(data, layout[:-1] + order)) for order in "BL")
        pixels = high.astype(np.uint16) << 8 | low
    else:
        image = _upright(data)
        if image.mode.startswith("I") or image.mode == "F":
            pixels = np.array(image)
            pixels = np.rint(pixels * 65535) if image.mode == "F" else pixels
            if not (pixels.min() >= 0 and pixels.max() <= 65535):
                raise InputError(f"{path} has values outside the range of a 16-bit picture. Rescale it.")
        else:
            base = "L" if image.mode in ("1", "L", "LA") else "RGB"
            pixels = np.array(image.convert(base + "A" * image.has_transparency_data))
    bits = 8 if pixels.dtype == np.uint8 else 16
    planes = torch.from_numpy(np.atleast_3d(pixels).transpose(2, 0, 1).astype(np.float32, order="C"))
    if bits == 16 and (key := header.info.get("transparency")) is not None:
        planes = torch.cat((planes, 65535 * (planes != torch.tensor(key).reshape(-1, 1, 1)).any(0, keepdim=True)))
    planes /= 2**bits - 1
    colour, alpha = (planes, None) if len(planes) % 2 else (planes[:-1], planes[-1])
    # A CMYK profile does not describe the RGB values that the picture now has.
    profile = None if header.mode == "CMYK" else header.info.get("icc_profile")
    lossy = header.format in ("JPEG", "MPO")
    # A camera's further JPEG frames are previews and depth maps.
    return Picture(colour, alpha, bits, lossy, profile, frames=1 if lossy else getattr(header, "n_frames", 1))


def needs_tiff(pages: Sequence[Picture]) -> str | None:
    """What no other format could hold of these pages, if anything."""
    if len(pages) > 1:
        return f"{len(pages)} pages"
    low, high = float(pages[0].stored.min()), float(pages[0].stored.max())
    return f"values from {low:.3g} to {high:.3g}" if low < -(2**-17) or high > 1 + 2**-17 else None


def check_format(path: Path, pages: Sequence[Picture]) -> None:
    """Refuse a name whose format could not hold the pages."""
    if path.suffix.lower() in _TIFF_NAMES:
        return
    if path.suffix.lower() not in (".png", ".jpg", ".jpeg"):
        raise InputError(f"the output {path} must end in .png, .jpg or .jpeg, or in .tif or .tiff.")
    if excess := needs_tiff(pages):
        raise InputError(f"the picture has {excess}, which {path.name} can't hold. Write a .tif.")
    picture = pages[0]
    if path.suffix.lower() != ".png":
        if picture.alpha is not None and picture.alpha.min() < 1:
            raise InputError(f"the picture is partly transparent, which {path.name} can't hold. Write a .png.")
        if max(picture.colour.shape) > _LONGEST_JPEG_SIDE:
            raise InputError(f"a JPEG has at most {_LONGEST_JPEG_SIDE} pixels a side. Write a .png.")


def _pixels(picture: Picture, bits: int) -> np.ndarray:
    """`(H, W, C)` in the type that a file of this depth stores."""
    planes = [*picture.stored, *([] if picture.alpha is None else [picture.alpha])]
    pixels = np.empty((*planes[0].shape, len(planes)), f"{'u' if bits <= 16 else 'f'}{bits // 8}")
    for i, plane in enumerate(planes):
        pixels[..., i] = (plane.clamp(0, 1).mul_(2**bits - 1).round_() if bits <= 16 else plane).numpy()
    return pixels


def write_pages(path: Path, pages: Sequence[Picture]) -> None:
    """Write what `check_format` has passed."""
    if path.suffix.lower() in _TIFF_NAMES:
        from torch_admm._app.tiff import Page, encode_tiff

        write_bytes(path, encode_tiff([Page(_pixels(p, p.bits), p.bits, profile=p.profile) for p in pages]))
        return
    (picture,), png = pages, path.suffix.lower() == ".png"
    if png and picture.bits > 8:
        write_bytes(path, _deep_png(_pixels(picture, 16).astype(">u2"), picture.profile))
        return
    pixels = _pixels(picture if png else picture._replace(alpha=None), 8)
    buffer, image = io.BytesIO(), Image.fromarray(pixels[..., 0] if pixels.shape[-1] == 1 else pixels)
    image.save(buffer, "PNG" if png else "JPEG", quality=95, subsampling=0, icc_profile=picture.profile)
    write_bytes(path, buffer.getvalue())


def _deep_png(pixels: np.ndarray, profile: bytes | None) -> bytes:
    """A 16-bit PNG of big-endian `(H, W, C)` pixels. Pillow writes these only in plain grey."""
    height, width, channels = pixels.shape
    rows = pixels.reshape(height, -1).view(np.uint8)
    # Each row is stored as its difference from the one above, which is PNG's filter 2.
    filtered = np.insert(np.diff(rows, axis=0, prepend=np.zeros_like(rows[:1])), 0, 2, axis=1)
    chunks = [b"IHDR" + struct.pack(">IIBBBBB", width, height, 16, (0, 4, 2, 6)[channels - 1], 0, 0, 0)]
    if profile:
        chunks.append(b"iCCPprofile\0\0" + zlib.compress(profile))
    chunks += [b"IDAT" + zlib.compress(filtered.tobytes()), b"IEND"]
    framed = (struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)) for chunk in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)
