"""Reads and writes pictures through OpenImageIO, and hands TIFF, with its stacks and its types, to `tiff`."""

import itertools
import os
import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import OpenImageIO as oiio

from torch_admm._app import InputError
from torch_admm._app.picture import TOO_LARGE, Picture, Unreadable, check_size, fractions, upright
from torch_admm._app.tiff import LOSSY_WEBP, decode_tiff, encode_tiff

SIGNATURE = re.compile(
    rb"(?P<png>\x89PNG)|(?P<jpg>\xff\xd8\xff)|(?P<gif>GIF8[79]a)|(?P<webp>RIFF....WEBP)|(?P<bmp>BM.{0,11}\0)"
    rb"|(?P<pnm>P[1-6Ff]\s+[#\d])|(?P<tif>II[*+]\0|MM\0[*+])",
    re.DOTALL,
)
# Of a PNG, OpenImageIO counts no frames, and sees EXIF data only ahead of the pixels, where a copy is therefore put.
_PNG_HEADER = 33
_PNG_EXIF = re.compile(rb"(\0...)eXIf(?:II|MM)", re.DOTALL)
_PNG_FRAMES = re.compile(rb"\0\0\0\x08acTL(....)", re.DOTALL)
_TIFF_NAMES = (".tif", ".tiff")
_LONGEST_JPEG_SIDE = 65_500


def decode_pages(data: bytes, path: Path) -> list[Picture]:
    """The one picture in a file, or all the pages of a TIFF stack. Its content tells its format, whatever its name."""
    try:
        if not (start := SIGNATURE.match(data)):
            raise Unreadable("is not a PNG or JPEG picture, nor a TIFF, BMP, GIF, PPM or WebP")
        return decode_tiff(data) if start["tif"] else [_decode(data, str(start.lastgroup))]
    except Unreadable as fault:
        raise InputError(f"{path} {fault}.") from None


@contextmanager
def _scratch_file(suffix: str) -> Iterator[Path]:
    """OpenImageIO works on named files, and its codecs print what it also reports."""
    with tempfile.TemporaryDirectory() as folder, open(os.devnull, "wb") as nowhere:
        standard_error = os.dup(2)
        os.dup2(nowhere.fileno(), 2)
        try:
            yield Path(folder, f"picture{suffix}")
        finally:
            os.dup2(standard_error, 2)
            os.close(standard_error)


def _read(data: bytes, kind: str) -> tuple[np.ndarray, oiio.ImageSpec, int]:
    """The first frame as it is stored, its metadata, and the number of frames."""
    settings = oiio.ImageSpec()
    settings.attribute("oiio:UnassociatedAlpha", 1)
    with _scratch_file(f".{kind}") as file:
        file.write_bytes(data)
        if not (source := oiio.ImageInput.open(str(file), settings)):
            raise _damaged(oiio.geterror())
        with closing(source):
            spec = source.spec()
            check_size(spec.width * spec.height)
            values, complaint = source.read_image(oiio.UNKNOWN), source.geterror()
            # Of a JPEG that ends early there is only a warning, as there is of stray bytes that do no harm.
            if values is None or "premature end" in complaint.lower():
                raise _damaged(complaint)
            return values, spec, next(i for i in itertools.count(1) if not source.seek_subimage(i, 0))


def _damaged(complaint: str) -> Unreadable:
    # What follows a bracket is the scratch file's name.
    cause = re.split(r"[(\n]", complaint)[0].strip()
    # OpenImageIO's own limits lie above ours, and it tests them first.
    return Unreadable(TOO_LARGE if re.search(r"\d MB", complaint) else f"is truncated or damaged ({cause})")


def _decode(data: bytes, kind: str) -> Picture:
    if kind == "png" and (exif := _PNG_EXIF.search(data)):
        data = data[:_PNG_HEADER] + data[exif.start() :][: 12 + int.from_bytes(exif[1])] + data[_PNG_HEADER:]
    values, spec, frames = _read(data, kind)
    if kind == "png" and (animation := _PNG_FRAMES.search(data)):
        frames = int.from_bytes(animation[1])
    # These come with a fourth channel even if it is only padding.
    if kind in ("gif", "bmp") and ((values[..., 3:] == 255).all() or not values[..., 3:].any()):
        values = values[..., :3]
    if spec.get_int_attribute("bmp:bitsperpixel") == 1 and (values == values[..., :1]).all():
        values = values[..., :1]
    pixels, bits = fractions(upright(values, spec.get_int_attribute("Orientation")), 8 * values.itemsize)
    lossy = kind == "jpg" or (kind == "webp" and bool(LOSSY_WEBP.search(data)))
    profile = spec.getattribute("ICCProfile")
    return Picture.of(pixels, bits, lossy, None if profile is None else bytes(profile), frames)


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


def encode_pages(path: Path, pages: Sequence[Picture]) -> bytes:
    """The content of a file that `check_format` has passed."""
    if path.suffix.lower() in _TIFF_NAMES:
        return encode_tiff(pages)
    (picture,), png = pages, path.suffix.lower() == ".png"
    pixels = picture.pixels(min(picture.bits, 16)) if png else picture._replace(alpha=None).pixels(8)
    height, width, channels = pixels.shape
    spec = oiio.ImageSpec(width, height, channels, pixels.dtype.name)
    spec.attribute("oiio:UnassociatedAlpha", 1)
    spec.attribute("compression", "zip" if png else "jpeg:95")
    spec.attribute("jpeg:subsampling", "4:4:4")
    # Otherwise the file would claim to be sRGB, which the values need not be.
    spec.attribute("oiio:ColorSpace", "unknown")
    if picture.profile:
        spec.attribute("ICCProfile", f"uint8[{len(picture.profile)}]", np.frombuffer(picture.profile, np.uint8))
    with _scratch_file(path.suffix) as file:
        target = oiio.ImageOutput.create(str(file))
        assert target is not None
        with closing(target):
            if target.open(str(file), spec) and target.write_image(pixels) and target.close():
                return file.read_bytes()
            complaint = target.geterror()
    if not (picture.profile and "iCCP" in complaint):
        raise InputError(f"cannot write {path}: {complaint}.")
    print("leaving out the ICC profile, which is too damaged for a PNG")
    return encode_pages(path, [picture._replace(profile=None)])
