"""Reads and writes the pages of a TIFF file at their full depth, through tifffile and its codecs."""

import io
import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import imagecodecs
import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, SAMPLEFORMAT, TiffPage

from torch_admm._app.picture import Picture, Unreadable, check_size, fractions, upright

# The start of a lossy frame, in a WebP file or in a TIFF's strip. No decoder tells which kind it has read.
LOSSY_WEBP = re.compile(rb"VP8 .{7}\x9d\x01\x2a", re.DOTALL)
_JPEG = (COMPRESSION.JPEG, COMPRESSION.OJPEG, COMPRESSION.ALT_JPEG, COMPRESSION.JPEG_LOSSY)
_CHANNELS: dict[int, int] = {
    **dict.fromkeys((PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.PALETTE), 1),
    **dict.fromkeys((PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR, PHOTOMETRIC.CIELAB), 3),
    PHOTOMETRIC.SEPARATED: 4,
}


def decode_tiff(data: bytes) -> list[Picture]:
    """Every page that is not a thumbnail or a mask, and each slice of a volume."""
    with _faults_named(), tifffile.TiffFile(io.BytesIO(data)) as file:
        pages = [page.aspage() for page in file.pages]
        shown = [page for page in pages if not (page.is_reduced or page.is_mask)]
        if not shown:
            cause = "holds only thumbnails, as a camera's raw file does" if pages else "is truncated or damaged"
            raise Unreadable(cause)
        check_size(sum(page.imagewidth * page.imagelength * page.imagedepth for page in shown))
        if any(max(np.add(page.dataoffsets, page.databytecounts)) > len(data) for page in shown):
            raise Unreadable("is truncated: its pixels run past its end")
        if (file.is_imagej or file.is_shaped or file.is_stk) and file.series[0].is_truncated:
            raise Unreadable("is a stack with no directory of its pages. Save it as a plain multi-page TIFF")
        return [picture for page in shown for picture in _pictures(page, data)]


@contextmanager
def _faults_named() -> Iterator[None]:
    """tifffile logs a broken chain of pages and reads on, which would lose the rest of a stack in silence."""
    errors: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        if "page offset" in record.getMessage() or "corrupted tag list" in record.getMessage():
            errors.append("a page is missing")
        return False

    tifffile.logger().addFilter(note)
    try:
        yield
    except (Unreadable, MemoryError):
        if not errors:
            raise
    except Exception as error:
        errors.append(str(error))
    finally:
        tifffile.logger().removeFilter(note)
    if errors:
        raise Unreadable(f"is truncated or damaged ({errors[0]})")


def _pictures(page: TiffPage, data: bytes) -> list[Picture]:
    kind, orientation = page.photometric, page.tags.valueof("Orientation", 1)
    if kind not in _CHANNELS or page.dtype is None or page.dtype.kind not in "buif":
        held = page.dtype if kind in _CHANNELS else getattr(kind, "name", "unknown")
        raise Unreadable(f"holds {held} data. Convert it to grey or RGB")
    depth = page.bitspersample if isinstance(page.bitspersample, int) else 8 * page.dtype.itemsize
    if kind == PHOTOMETRIC.YCBCR:
        # Only libtiff reads every subsampling. It mirrors by the orientation but does not turn, so that is undone.
        mirrored = imagecodecs.tiff_decode(data, index=page.index, asrgb=True)[..., :3]
        values, depth = upright(mirrored, (orientation - 1) % 4 + 1)[None], 8
    else:
        # Planes may be separate or interleaved, so one of the first and the last axis has a length of 1.
        values = np.moveaxis(page.asarray(squeeze=False), 0, -1).reshape(*page.shaped[1:4], -1)
    pixels, bits = fractions(values, depth)
    pixels = _as_grey_or_rgb(pixels, depth, page)
    lossy = page.compression in _JPEG or (page.compression == COMPRESSION.WEBP and bool(LOSSY_WEBP.search(data)))
    return [Picture.of(upright(one, orientation), bits, lossy, page.iccprofile) for one in pixels]


def _as_grey_or_rgb(pixels: np.ndarray, depth: int, page: TiffPage) -> np.ndarray:
    """The colour, followed by alpha if there is one, which no longer multiplies it."""
    count = _CHANNELS[page.photometric]
    colour, extras = pixels[..., :count], pixels[..., count:]
    kinds = [kind for kind in page.extrasamples[:1] if kind != EXTRASAMPLE.UNSPECIFIED]
    if colour.shape[-1] < count or extras.shape[-1] > (len(kinds) if count == 1 else 1):
        raise Unreadable(f"has {pixels.shape[-1]} channels, which are not grey or RGB. Save each as a page")
    alpha = extras[..., : len(kinds)]
    if kinds == [EXTRASAMPLE.ASSOCALPHA]:
        colour = np.divide(colour, alpha, out=np.zeros_like(colour), where=alpha > 0)
        colour = colour if page.sampleformat == SAMPLEFORMAT.IEEEFP else colour.clip(max=1)
    match page.photometric:
        case PHOTOMETRIC.MINISWHITE:
            colour = 1 - colour
        case PHOTOMETRIC.SEPARATED:
            colour = (1 - colour[..., :3]) * (1 - colour[..., 3:])
        case PHOTOMETRIC.PALETTE:
            colour = (np.asarray(page.colormap).T >> 8)[np.rint(colour[..., 0] * (2**depth - 1)).astype(int)] / 255
        case PHOTOMETRIC.CIELAB:
            colour = _from_lab(colour, depth)
    return np.concatenate([colour, alpha], -1)


def _from_lab(colour: np.ndarray, depth: int) -> np.ndarray:
    """sRGB, from a lightness and two signed numbers that were read as unsigned fractions."""
    signed = (256 * (1 - 2.0**-depth) * colour[..., 1:] + 128.001) % 256 - 128.001
    lab = np.concatenate([100 * colour[..., :1], signed], -1, dtype=np.float32)
    profiles = imagecodecs.cms_profile("lab4"), imagecodecs.cms_profile("srgb")
    rgb = imagecodecs.cms_transform(lab.reshape(1, -1, 3), *profiles, colorspace="lab", outcolorspace="rgb")
    return rgb.reshape(colour.shape).clip(0, 1)


def encode_tiff(pages: Sequence[Picture]) -> bytes:
    buffer = io.BytesIO()
    with tifffile.TiffWriter(buffer) as file:
        for page in pages:
            channels = (pixels := page.pixels(page.bits)).shape[-1]
            file.write(
                pixels[..., 0] if channels == 1 else pixels,
                photometric="rgb" if channels > 2 else "minisblack",
                planarconfig=None if channels == 1 else "contig",
                extrasamples=None if channels % 2 else ["unassalpha"],
                compression="zlib",
                iccprofile=page.profile,
                metadata=None,
            )
    return buffer.getvalue()
