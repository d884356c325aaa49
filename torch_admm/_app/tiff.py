"""Reads and writes the pages of a TIFF file at their full depth."""

import io
import logging
import struct
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile
from PIL import Image
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from torch_admm._app import InputError

_CHANNELS = {PHOTOMETRIC.MINISWHITE: 1, PHOTOMETRIC.MINISBLACK: 1, PHOTOMETRIC.RGB: 3, PHOTOMETRIC.SEPARATED: 4}
_LOSSY = (COMPRESSION.JPEG, COMPRESSION.OJPEG)
# For each value of the Orientation tag: the quarter turns to the left, after mirroring left and right or not.
_TURNS = {2: (0, True), 3: (2, False), 4: (2, True), 5: (1, True), 6: (3, False), 7: (3, True), 8: (1, False)}


class Page(NamedTuple):
    """An upright picture in grey or RGB, with white as 1 unless it held floats or negative numbers.

    Attributes:
        pixels: `(H, W, C)`. An even C ends in alpha.
        bits: 8 or 16 for integers, and 32 or 64 for what only floats can hold.
    """

    pixels: np.ndarray
    bits: int
    lossy: bool = False
    profile: bytes | None = None


def read_tiff(data: bytes, path: Path, most_pixels: int) -> list[Page]:
    """Every page that is not a thumbnail or a mask."""
    with _faults_named(path), tifffile.TiffFile(io.BytesIO(data)) as file:
        pages: list[Any] = [page.aspage() for page in file.pages]
        shown = [page for page in pages if not (page.is_reduced or page.is_mask)]
        if not shown:
            cause = "holds only thumbnails, as a camera's raw file does" if pages else "is truncated or damaged"
            raise InputError(f"{path} {cause}.")
        if sum(page.imagewidth * page.imagelength * page.imagedepth for page in shown) > most_pixels:
            raise InputError(f"{path} is too large: the limit is {most_pixels // 10**6} megapixels.")
        if any(
            sum(span) > len(data) for page in shown for span in zip(page.dataoffsets, page.databytecounts, strict=True)
        ):
            raise InputError(f"{path} is truncated: its pixels run past its end.")
        if (file.is_imagej or file.is_shaped or file.is_stk) and file.series[0].is_truncated:
            raise InputError(f"{path} is a stack with no directory of its pages. Save it as a plain multi-page TIFF.")
        return [found for page in shown for found in _pictures(page, data, path)]


@contextmanager
def _faults_named(path: Path) -> Iterator[None]:
    """tifffile logs a broken chain of pages and reads on, which would lose the rest of a stack in silence."""
    errors: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        if "page offset" in record.getMessage() or "corrupted tag list" in record.getMessage():
            errors.append("a page is missing")
        return False

    tifffile.logger().addFilter(note)
    try:
        yield
    except (InputError, MemoryError):
        if not errors:
            raise
    except Exception as error:
        errors.append(str(error))
    finally:
        tifffile.logger().removeFilter(note)
    if errors:
        raise InputError(f"{path} is truncated or damaged ({errors[0]}).")


def _pictures(page: Any, data: bytes, path: Path) -> list[Page]:
    """The picture on a page, or each slice of its volume."""
    kind, lossy = page.photometric, page.compression in _LOSSY
    depth = max(page.bitspersample) if isinstance(page.bitspersample, tuple) else page.bitspersample
    profile = None if kind == PHOTOMETRIC.SEPARATED else page.iccprofile
    if depth < 8 or (depth == 8 and (kind not in _CHANNELS or not _decodable(page))):
        return [Page(_through_pillow(page, data, path) / np.float32(255), 8, lossy, profile)]
    if kind not in _CHANNELS or page.dtype is None or page.dtype.kind not in "uif":
        held = _name(kind) if kind not in _CHANNELS else page.dtype
        raise InputError(f"{path} holds {depth}-bit {held} data. Convert it to grey or RGB.")
    stored = _stored(page, data, path)
    # Planes may be separate or interleaved, so one of the first and the last axis has a length of 1.
    slices = np.moveaxis(stored, 0, -1).reshape(*stored.shape[1:4], -1)
    pixels, bits = _as_fractions(slices, depth, path)
    pixels, (turns, mirrored) = _as_rgb(pixels, page, path), _TURNS.get(page.tags.valueof("Orientation"), (0, False))
    return [Page(np.rot90(one[:, ::-1] if mirrored else one, turns), bits, lossy, profile) for one in pixels]


def _name(code: Any) -> str:
    return getattr(code, "name", f"type {code}")


def _decodable(page: Any) -> bool:
    return page.compression in tifffile.TIFF.DECOMPRESSORS and page.compression not in _LOSSY


def _through_pillow(page: Any, data: bytes, path: Path) -> np.ndarray:
    """A page of up to 8 bits, of a kind that Pillow has the codec or the colour conversion for."""
    try:
        image = Image.open(io.BytesIO(data), formats=["TIFF"])
        image.seek(page.index)
        base = "L" if image.mode in ("1", "L", "LA") else "RGB"
        # Loading turns it upright.
        return np.atleast_3d(np.asarray(image.convert(base + "A" * image.has_transparency_data)))
    except (OSError, ValueError, KeyError) as error:
        kind = f"{_name(page.photometric)} data with {_name(page.compression)} compression"
        raise InputError(f"{path} holds {kind}, which could not be decoded ({error}).") from None


def _stored(page: Any, data: bytes, path: Path) -> np.ndarray:
    """The samples as `(separate, depth, H, W, interleaved)`."""
    if page.compression == COMPRESSION.LZW and not _decodable(page):
        with tifffile.TiffFile(_deflated(page, data)) as file:
            return _stored(file.pages[page.index], data, path)
    try:
        return page.asarray(squeeze=False)
    except (ValueError, NotImplementedError, ImportError, KeyError) as error:
        if "imagecodecs" not in str(error):
            raise
        if page.samplesperpixel == 1 and page.imagedepth == 1 and page.tags.valueof("Orientation", 1) == 1:
            image = Image.open(io.BytesIO(data), formats=["TIFF"])
            image.seek(page.index)
            return np.array(image).reshape(page.shaped)
        raise InputError(
            f"{path} needs a codec that is not installed ({error}). Run: pip install imagecodecs"
        ) from None


def _deflated(page: Any, data: bytes) -> io.BytesIO:
    """The file with this page's LZW turned to Deflate. Pillow has the codec, but would cut deep colour to 8 bits."""
    width = (page.tilewidth or page.imagewidth) * page.shaped[-1] * page.bitspersample
    rows = page.tilelength * page.tiledepth or page.rowsperstrip
    strips, copy, offsets, counts = -(-page.imagelength // rows), io.BytesIO(data), [], []
    copy.seek(0, io.SEEK_END)
    for i, (start, count) in enumerate(zip(page.dataoffsets, page.databytecounts, strict=True)):
        height = rows if page.is_tiled else min(rows, page.imagelength - i % strips * rows)
        offsets.append(copy.tell())
        counts.append(copy.write(zlib.compress(_unpacked(data[start : start + count], -(-width // 8), height), 0)))
    copy.seek(0)
    with tifffile.TiffFile(copy) as file:
        tags, unit = file.pages[page.index].aspage().tags, "Tile" if page.is_tiled else "Strip"
        tags["Compression"].overwrite(COMPRESSION.ADOBE_DEFLATE)
        tags[f"{unit}Offsets"].overwrite(offsets, dtype=4)
        tags[f"{unit}ByteCounts"].overwrite(counts, dtype=4)
    copy.seek(0)
    return copy


def _unpacked(segment: bytes, width: int, height: int) -> bytes:
    """The bytes of one LZW strip or tile, which Pillow is shown as a whole picture in 8-bit grey."""
    tags = {256: width, 257: height, 258: 8, 259: COMPRESSION.LZW, 262: 1, 273: 8, 278: height, 279: len(segment)}
    entries = b"".join(struct.pack("<HHII", code, 4, 1, value) for code, value in tags.items())
    wrapped = b"II*\0" + struct.pack("<I", 8 + len(segment)) + segment + struct.pack("<H", len(tags)) + entries
    return Image.open(io.BytesIO(wrapped + bytes(4)), formats=["TIFF"]).tobytes()


def _as_fractions(values: np.ndarray, depth: int, path: Path) -> tuple[np.ndarray, int]:
    """The values with white as 1, and the bits that hold them. Wide integers are mostly counts, and have no white."""
    if values.dtype.kind == "f":
        if not (np.abs(values) <= np.finfo(np.float32).max).all():
            raise InputError(f"{path} holds NaN or infinity. Replace them with numbers.")
        return values.astype(np.float32), max(depth, 32)
    if values.min() < 0 or int(values.max()) > 65535:
        return values.astype(np.float32), 32
    return values.astype(np.float32) / (2 ** min(depth, 16) - 1), 8 if depth == 8 else 16


def _as_rgb(pixels: np.ndarray, page: Any, path: Path) -> np.ndarray:
    """Grey or RGB, followed by alpha if there is one, which no longer multiplies the colour."""
    count = _CHANNELS[page.photometric]
    colour, extras = pixels[..., :count], pixels[..., count:]
    kinds = [kind for kind in page.extrasamples[:1] if kind != EXTRASAMPLE.UNSPECIFIED]
    if colour.shape[-1] < count or extras.shape[-1] > (len(kinds) if count == 1 else 1):
        raise InputError(f"{path} has {pixels.shape[-1]} channels, which are not grey or RGB. Save each as a page.")
    alpha = extras[..., : len(kinds)]
    if kinds == [EXTRASAMPLE.ASSOCALPHA]:
        colour = np.divide(colour, alpha, out=np.zeros_like(colour), where=alpha > 0)
        colour = colour if page.dtype.kind == "f" else colour.clip(max=1)
    if page.photometric == PHOTOMETRIC.MINISWHITE:
        colour = 1 - colour
    elif page.photometric == PHOTOMETRIC.SEPARATED:
        colour = (1 - colour[..., :3]) * (1 - colour[..., 3:])
    return np.concatenate([colour, alpha], -1)


def encode_tiff(pages: Sequence[Page]) -> bytes:
    """A file with these pages, whose pixels are already of the type to store."""
    buffer = io.BytesIO()
    with tifffile.TiffWriter(buffer) as file:
        for pixels, _, _, profile in pages:
            channels = pixels.shape[-1]
            file.write(
                pixels[..., 0] if channels == 1 else pixels,
                photometric="rgb" if channels > 2 else "minisblack",
                planarconfig=None if channels == 1 else "contig",
                extrasamples=None if channels % 2 else ["unassalpha"],
                compression="zlib",
                iccprofile=profile,
                metadata=None,
            )
    return buffer.getvalue()
