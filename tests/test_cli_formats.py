"""Pictures other than TIFF come back with their depth, alpha, orientation and profile."""

import re
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, PngImagePlugin

from torch_admm.cli import main

DEEP = np.random.default_rng(0).integers(256, 65536, (10, 12, 4), dtype=np.uint16)
RGBA = Image.fromarray((DEEP >> 8).astype(np.uint8))
RGB = RGBA.convert("RGB")
SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
GREY = imagecodecs.cms_profile("gray", gamma=2.2)


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def unchanged(name, out="out.png"):
    assert main(["restore", name, "--weight", "0", "--out", out]) == 0
    return Image.open(out)


@pytest.mark.parametrize(
    ("name", "mode", "options", "result"),
    [
        *(("in.png", mode, {}, mode) for mode in ("L", "LA", "RGB", "RGBA")),
        *((name, "1", {}, "L") for name in ("in.png", "in.bmp", "in.pbm")),
        *((name, "P", {}, "RGB") for name in ("in.png", "in.bmp", "in.gif")),
        *((name, "L", {}, "L") for name in ("in.bmp", "in.pgm", "in.jpg")),
        *((name, "RGB", {}, "RGB") for name in ("in.bmp", "in.ppm", "in.jpg", "in.webp")),
        ("in.png", "P", {"transparency": 100}, "RGBA"),
        ("in.webp", "RGBA", {"lossless": True}, "RGBA"),
        ("misnamed.jpg", "RGB", {"format": "PNG"}, "RGB"),
    ],
)
def test_weight_zero_returns_every_kind_as_it_was(name, mode, options, result):
    (RGBA if "A" in mode else RGB).convert(mode).save(name, **options)
    found = unchanged(name)
    assert found.mode == result and found.tobytes() == Image.open(name).convert(result).tobytes()
    assert not {"srgb", "gamma", "icc_profile"} & set(found.info)


def test_the_padding_of_a_bmp_is_not_transparency():
    Image.fromarray(np.dstack([RGB, np.zeros((10, 12), np.uint8)])).save("in.bmp")
    assert unchanged("in.bmp").tobytes() == RGB.tobytes()


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_a_png_keeps_sixteen_bits(channels):
    Path("in.png").write_bytes(imagecodecs.png_encode(pixels := DEEP[..., :channels].squeeze().copy()))
    unchanged("in.png")
    np.testing.assert_array_equal(imagecodecs.imread("out.png"), pixels)


@pytest.mark.parametrize("kind", ["P2", "P3", "P5", "P6"])
@pytest.mark.parametrize("white", [1023, 4095, 65535])
def test_a_deep_ppm_keeps_all_its_bits(kind, white):
    values = (DEEP[..., :3] if kind in ("P3", "P6") else DEEP[..., 0]) & white
    body = values.astype(">u2").tobytes() if kind > "P3" else " ".join(map(str, values.ravel())).encode() + b"\n"
    Path("in.ppm").write_bytes(f"{kind}\n# a comment\n12 10\n{white}\n".encode() + body)
    unchanged("in.ppm", "out.tif")
    np.testing.assert_array_equal(np.rint(tifffile.imread("out.tif") / 65535 * white), values)


@pytest.mark.parametrize("out", ["out.png", "out.jpg", "out.tif"])
@pytest.mark.parametrize("name", ["in.png", "in.jpg", "in.tif"])
@pytest.mark.parametrize(("mode", "profile"), [("RGB", SRGB), ("L", GREY)], ids=["colour", "grey"])
def test_the_profile_is_kept(mode, profile, name, out):
    RGB.convert(mode).save(name, icc_profile=profile)
    assert unchanged(name, out).info["icc_profile"] == profile


@pytest.mark.parametrize("name", ["in.jpg", "in.tif"])
def test_the_profile_of_ink_is_dropped_with_the_ink(name):
    RGB.convert("CMYK").save(name, icc_profile=SRGB[:16] + b"CMYK" + SRGB[20:])
    assert "icc_profile" not in unchanged(name, "out.tif").info


@pytest.mark.parametrize("out", ["out.png", "out.jpg"])
@pytest.mark.parametrize("profile", [SRGB[:-10], SRGB + b"\0", SRGB[:40]], ids=["cut", "padded", "only a header"])
def test_a_damaged_profile_does_not_cost_the_picture(profile, out):
    RGB.save("in.tif", icc_profile=profile)
    assert unchanged("in.tif", out).size == RGB.size


@pytest.mark.parametrize("kind", ["add_itxt", "add_text"])
@pytest.mark.parametrize("compressed", [True, False])
def test_megabytes_of_metadata_do_no_harm(kind, compressed, capfd):
    notes = PngImagePlugin.PngInfo()
    getattr(notes, kind)("XML:com.adobe.xmp", "<x>" + 200_000 * "<li>an ancestor</li>" + "</x>", zip=compressed)
    RGB.save("in.png", pnginfo=notes)
    assert unchanged("in.png").tobytes() == RGB.tobytes() and not capfd.readouterr().err


def test_stray_bytes_between_the_parts_of_a_jpeg_do_no_harm():
    RGB.save("in.jpg")
    Path("odd.jpg").write_bytes(Path("in.jpg").read_bytes().replace(b"\xff\xdb", b"\0\0\xff\xdb", 1))
    assert unchanged("odd.jpg").tobytes() == Image.open("in.jpg").tobytes()


def test_a_png_is_turned_by_exif_data_that_follow_its_pixels():
    exif = Image.Exif()
    exif[0x0112] = 6
    RGB.save("in.png", exif=exif)
    data = Path("in.png").read_bytes()
    start, stop = data.index(b"eXIf") - 4, data.index(b"IDAT") - 4
    Path("in.png").write_bytes(data[:start] + data[stop:-12] + data[start:stop] + data[-12:])
    np.testing.assert_array_equal(unchanged("in.png"), np.rot90(RGB, -1))


@pytest.mark.parametrize(
    ("name", "options", "levels"),
    [
        ("in.jpg", {}, 1.5),
        ("in.webp", {}, 1.5),
        ("in.webp", {"icc_profile": SRGB}, 1.5),
        ("in.tif", {"compression": "jpeg"}, 1.5),
        ("in.webp", {"lossless": True}, 0.4),
        ("in.webp", {"lossless": True, "xmp": b"<x>VP8 is not used</x>"}, 0.4),
        ("in.png", {}, 0.4),
    ],
)
def test_deblurring_allows_for_the_errors_of_lossy_compression(name, options, levels, capsys):
    Image.new("RGB", (16, 16), (128, 128, 128)).save(name, **options)
    Path("kernel.txt").write_text("1 2 1")
    assert main(["restore", name, "--kernel", "kernel.txt"]) == 0
    assert float(re.search(r"noise ([\d.]+)", capsys.readouterr().out)[1]) == pytest.approx(levels / 255, rel=0.01)


@pytest.mark.parametrize("name", ["in.gif", "in.png", "in.webp"])
def test_an_animation_gives_its_first_frame_and_says_so(name, capsys):
    RGB.save(name, save_all=True, append_images=[RGB.rotate(90), RGB.rotate(180)])
    assert unchanged(name).convert("RGB").tobytes() == Image.open(name).convert("RGB").tobytes()
    assert "first of 3 frames" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["in.png", "in.jpg", "in.gif", "in.bmp", "in.ppm", "in.webp"])
@pytest.mark.parametrize("end", [20, -40])
def test_a_truncated_file_gets_one_line(name, end, capfd):
    RGB.save(name)
    Path(name).write_bytes(Path(name).read_bytes()[:end])
    assert main(["restore", name]) == 1
    (line,) = capfd.readouterr().err.splitlines()
    assert f"{name} is truncated or damaged" in line
