"""TIFF files as scanners, microscopes and editors save them."""

import io
import struct

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms

from torch_admm._app.kernels import read_kernel
from torch_admm.cli import main

RGB = np.random.default_rng(0).integers(0, 65536, (20, 18, 3), dtype=np.uint16)
GREY, WHITE = RGB[..., 0], 65535
BYTES = (RGB >> 8).astype(np.uint8)
ALPHA = np.full_like(GREY, 13107)[..., None]


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def unchanged(out="out.tif"):
    assert main(["restore", "in.tif", "--weight", "0", "--out", out]) == 0
    return tifffile.imread(out)


FORMS = {
    "interleaved": (RGB, {"photometric": "rgb"}, RGB),
    "separate planes": (RGB.transpose(2, 0, 1), {"photometric": "rgb", "planarconfig": "separate"}, RGB),
    "zero is white": (WHITE - GREY, {"photometric": "miniswhite"}, GREY),
    "12-bit data": (RGB >> 4, {"photometric": "rgb"}, RGB >> 4),
    "big": (RGB, {"photometric": "rgb", "bigtiff": True, "byteorder": ">"}, RGB),
    "tiles": (RGB, {"photometric": "rgb", "tile": (16, 16), "compression": "zlib", "predictor": True}, RGB),
    "8 bits": (BYTES, {"photometric": "rgb"}, BYTES),
    "counts": (GREY.astype(np.int32), {}, GREY),
    "counts of 64 bits": (GREY.astype(np.int64), {}, GREY),
    "counts beyond 16 bits": (GREY * np.uint32(100), {}, GREY * np.float32(100)),
    "Zstandard": (RGB, {"photometric": "rgb", "compression": "zstd"}, RGB),
    "LZW": (RGB, {"photometric": "rgb", "compression": "lzw", "predictor": True}, RGB),
    "4 bits": (BYTES[..., 0] >> 4, {"bitspersample": 4}, 17 * (BYTES[..., 0] >> 4)),
    "float64": (GREY / WHITE, {}, GREY / WHITE),
    "float32 colour": ((RGB / WHITE).astype("f4"), {"photometric": "rgb"}, (RGB / WHITE).astype("f4")),
    "noisy floats": (GREY / 5e4 - 0.1, {}, GREY / 5e4 - 0.1),
    "negative counts": (GREY.astype(np.int16), {}, GREY.astype(np.int16).astype("f4")),
    "ink": (np.dstack([WHITE - RGB, 0 * GREY]), {"photometric": "separated"}, RGB),
    "premultiplied": (
        np.dstack([RGB // 5, ALPHA]),
        {"photometric": "rgb", "extrasamples": ["assocalpha"]},
        np.dstack([RGB // 5 * 5, ALPHA]),
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_comes_back_at_full_depth(form):
    stored, options, expected = FORMS[form]
    tifffile.imwrite("in.tif", stored, **options)
    found = unchanged()
    assert found.dtype == expected.dtype
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6 * np.abs(expected).max())


def test_a_png_gets_sixteen_bits_of_a_deep_tiff(tmp_path):
    tifffile.imwrite("in.tif", RGB / WHITE, photometric="rgb")
    assert main(["restore", "in.tif", "--weight", "0"]) == 0
    np.testing.assert_array_equal(imagecodecs.imread(tmp_path / "in_restored.png"), RGB)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("mode", ["RGB", "P", "YCbCr"])
def test_orientation_is_applied_as_viewers_do(orientation, mode):
    image = Image.fromarray(BYTES).convert(mode)
    image.save("in.tif", tiffinfo={274: orientation})
    turn = [None, None, "FLIP_LEFT_RIGHT", "ROTATE_180", "FLIP_TOP_BOTTOM", "TRANSPOSE", "ROTATE_270", "TRANSVERSE"]
    name = [*turn, "ROTATE_90"][orientation]
    expected = (image.transpose(Image.Transpose[name]) if name else image).convert("RGB")
    np.testing.assert_allclose(unchanged().astype(int), expected, rtol=0, atol=mode == "YCbCr")


@pytest.mark.parametrize(
    ("pixels", "options"),
    [
        (BYTES, {"compression": "tiff_lzw"}),
        (BYTES, {"compression": "jpeg"}),
        (BYTES, {"compression": "packbits"}),
        (GREY > 30000, {"compression": "group4"}),
        (GREY, {"compression": "tiff_lzw", "tiffinfo": {317: 2}, "strip_size": 250}),
        ((GREY / WHITE).astype("f4"), {"compression": "tiff_lzw", "tiffinfo": {317: 3}}),
    ],
)
def test_the_usual_codecs_need_no_further_package(pixels, options):
    Image.fromarray(pixels).save("in.tif", **options)
    saved = Image.open("in.tif")
    np.testing.assert_allclose(unchanged(), saved.convert("L") if saved.mode == "1" else saved, rtol=0, atol=1e-6)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("out", ["out.tif", "out.png", "out.jpg"])
@pytest.mark.parametrize(
    ("lab", "rgb"),
    [
        ((100, 0, 0), (255, 255, 255)),
        ((50, 0, 0), (119, 119, 119)),
        ((54.29, 80.8, 69.89), (255, 0, 0)),
        ((29.57, 68.3, -112.03), (0, 0, 255)),
    ],
)
def test_lab_becomes_rgb_and_loses_its_profile(lab, rgb, out, dtype):
    # White, middle grey and two primaries of sRGB, under D50.
    white = np.iinfo(dtype).max
    stored = np.rint(np.multiply(lab, (white / 100, (white + 1) / 256, (white + 1) / 256))).astype(int).astype(dtype)
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("LAB")).tobytes()
    tifffile.imwrite("in.tif", np.tile(stored, (4, 4, 1)), photometric="cielab", iccprofile=profile)
    assert main(["restore", "in.tif", "--weight", "0", "--out", out]) == 0
    assert Image.open(out).getpixel((0, 0)) == pytest.approx(rgb, abs=3)
    assert "icc_profile" not in Image.open(out).info


def test_a_stack_is_restored_page_by_page_and_a_thumbnail_is_not_a_page():
    with tifffile.TiffWriter("in.tif") as file:
        file.write(BYTES[::4, ::4], subfiletype=1, photometric="rgb")
        for page in RGB.transpose(2, 0, 1):
            file.write(page)
    assert main(["restore", "in.tif", "--weight", "0"]) == 0
    np.testing.assert_array_equal(tifffile.imread("in_restored.tif"), RGB.transpose(2, 0, 1))


def saved(pixels, **options):
    buffer = io.BytesIO()
    tifffile.imwrite(buffer, pixels, **options)
    return buffer.getvalue()


STACK = saved(np.stack([GREY] * 5))
REFUSED = {
    "has 5 pages, which out.png can't hold": STACK,
    "a page is missing": STACK[: tifffile.TiffFile(io.BytesIO(STACK)).pages[1].offset],
    "values from 0 to 255, which out.png can't hold": saved(np.array([[0.0, 255.0]])),
    "NaN": saved(np.array([[0.5, np.nan]])),
    "complex64": saved(GREY.astype(np.complex64)),
    "5 channels": saved(np.zeros((4, 4, 5), np.uint16), photometric="minisblack", planarconfig="contig"),
    "no directory of its pages": saved(np.stack([GREY] * 5), truncate=True),
    "is truncated: its pixels": saved(RGB, photometric="rgb")[:-100],
    "truncated or damaged": b"II*\0" + struct.pack("<I", 4000),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_refusal_names_its_true_cause(cause, tmp_path, capsys):
    (tmp_path / "in.tif").write_bytes(REFUSED[cause])
    assert main(["restore", "in.tif", "--out", "out.png"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line and not (tmp_path / "out.png").exists()


@pytest.mark.parametrize("scale", [1e-7, 300.0])
def test_a_kernel_of_floats_keeps_its_values_in_any_units(scale, tmp_path):
    kernel = np.array([[0.25, 0.875, -0.125]])
    tifffile.imwrite("kernel.tif", scale * kernel)
    np.testing.assert_allclose(read_kernel(tmp_path / "kernel.tif"), kernel, atol=1e-6)
