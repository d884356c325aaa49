"""The command line, on pictures and kernels as users have them."""

import re
import struct
import subprocess
import sys
import zlib

import numpy as np
import pytest
import scipy.ndimage
from matplotlib import cbook
from PIL import Image

from torch_admm._app import demo, restore
from torch_admm.cli import main

STREAK = np.array([[0, 0, 0, 0, 0, 1, 3], [0, 0, 0, 1, 2, 1, 0], [2, 2, 2, 1, 0, 0, 0]]) / 15


@pytest.fixture(scope="module")
def photograph():
    image = Image.open(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False))
    return np.array(image.reduce(2))[40:168, 60:200] / 255


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(name, values, **options):
    Image.fromarray(np.rint(255 * values.clip(0, 1)).astype(np.uint8)).save(name, **options)


def run(*arguments, out="out.png"):
    assert main(["restore", *arguments, "--out", out]) == 0
    return np.array(Image.open(out))


def psnr(x, truth):
    return -10 * np.log10(np.mean((x - truth) ** 2))


def noisy(x, deviation):
    return x + deviation * np.random.default_rng(0).standard_normal(x.shape)


def png(width, height, depth, kind, rows, extra=()):
    chunks = [b"IHDR" + struct.pack(">IIBBBBB", width, height, depth, kind, 0, 0, 0), *extra]
    chunks += [b"IDAT" + zlib.compress(b"".join(b"\0" + row for row in rows)), b"IEND"]
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)) for chunk in chunks
    )


@pytest.mark.parametrize(("deviation", "gain"), [(0.02, 1.5), (0.1, 5)])
def test_denoising_finds_the_noise_and_removes_it(photograph, deviation, gain, capsys):
    truth = 0.25 + photograph / 2
    save("in.png", noisy(truth, deviation))
    assert psnr(run("in.png") / 255, truth) > -20 * np.log10(deviation) + gain
    found = float(re.search(r"luminance: noise ([\d.]+)", capsys.readouterr().out)[1])
    assert found == pytest.approx(deviation / np.sqrt(3), rel=0.15)


@pytest.mark.parametrize(("deviation", "gain"), [(0.003, 8), (0.03, 3)])
def test_deblurring_does_not_ring_at_the_borders(photograph, deviation, gain):
    scene = photograph.mean(2) * np.linspace(0.2, 1, 140)
    truth, blurred = scene[8:-8, 8:-8], noisy(scipy.ndimage.convolve(scene, STREAK)[8:-8, 8:-8], deviation)
    save("in.png", blurred)
    np.save("kernel.npy", STREAK)
    restored, border = run("in.png", "--kernel", "kernel.npy") / 255, np.ones(truth.shape, bool)
    border[6:-6, 6:-6] = False
    assert psnr(restored, truth) > psnr(blurred, truth) + gain
    assert psnr(restored[border], truth[border]) > psnr(blurred[border], truth[border]) + 2


def test_the_weight_is_that_of_total_variation():
    # Two flat halves of n pixels each move towards one another by weight / n.
    save("in.png", np.array([[0.2] * 4 + [0.8] * 4] * 3))
    assert run("in.png", "--weight", "0.4") / 255 == pytest.approx(np.array([[0.3] * 4 + [0.7] * 4] * 3), abs=0.005)


@pytest.mark.parametrize("kernel", [[], ["--kernel", "kernel.npy"]])
def test_tiles_leave_no_seams(photograph, kernel, monkeypatch):
    np.save("kernel.npy", STREAK)
    save("in.png", noisy(scipy.ndimage.convolve(np.tile(photograph[:24].mean(2), 2), STREAK), 0.02))
    monkeypatch.setattr(restore, "_TOLERANCE", 3e-4)
    whole = run("in.png", *kernel).astype(int)
    monkeypatch.setattr(restore, "_TILE", 100)
    assert np.abs(run("in.png", *kernel) - whole).max() <= 3


def test_colours_hidden_by_transparency_do_not_leak():
    np.save("kernel.npy", STREAK)
    pixels = np.full((20, 20, 2), [0.6, 1.0])
    pixels[5:12, 5:12] = 0
    save("in.png", pixels)
    assert np.abs(run("in.png", "--kernel", "kernel.npy") - 255 * pixels).max() <= 2


@pytest.mark.parametrize("name", ["in.jpg", "in.png"])
def test_exif_rotation_is_applied_once(photograph, name):
    exif = Image.Exif()
    exif[0x0112] = 6
    save(name, photograph[:16, :24], exif=exif)
    assert np.array_equal(run(name, "--weight", "0"), np.rot90(np.array(Image.open(name)), -1))
    assert 0x0112 not in Image.open("out.png").getexif()


def test_a_cmyk_progressive_jpeg_becomes_rgb():
    Image.new("RGB", (9, 9), (200, 100, 50)).convert("CMYK").save("in.jpg", progressive=True)
    assert run("in.jpg", out="new folder/out.JPG") == pytest.approx(np.full((9, 9, 3), (200, 100, 50)), abs=3)


@pytest.mark.parametrize("kernel", [[], ["--kernel", "kernel.npy"]])
@pytest.mark.parametrize("shape", [(1, 1), (1, 37), (37, 2), (17, 19, 3)])
def test_any_size_works_and_a_flat_picture_stays_flat(shape, kernel):
    np.save("kernel.npy", STREAK)
    for level in (0, 0.4):
        save("in.png", np.full(shape, level))
        assert np.array_equal(run("in.png", *kernel), np.full(shape, 255 * level))
    save("in.png", noisy(np.full(shape, 0.4), 0.05))
    assert run("in.png", *kernel).shape == shape


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.png"], "cannot read missing.png"),
        (["."], "cannot read"),
        (["empty.png"], "is empty"),
        (["text.png"], "not a PNG or JPEG"),
        (["cut.png"], "truncated"),
        (["cut.jpg"], "truncated"),
        (["huge.png"], "too large"),
        (["vast.png"], "too large"),
        (["in.png", "--out", "./in.png"], "would overwrite"),
        (["in.png", "--out", "link.png"], "would overwrite"),
        (["in.png", "--kernel", "clear.png", "--out", "clear.png"], "would overwrite"),
        (["in.png", "--out", "in.png/out.png"], "cannot write"),
        (["in.png", "--out", "out.gif"], "must end in"),
        (["clear.png", "--out", "out.jpg"], "transparent"),
        (["in.png", "--kernel", "missing.txt"], "cannot read missing.txt"),
        (["in.png", "--device", "abacus"], "abacus"),
        (["in.png", "--device", "cuda:99"], "cuda:99"),
        (["in.png", "--noise", "25"], "0.098"),
        (["in.png", "--weight", "-1"], "--weight"),
        (["in.png", "--weight", "nan"], "--weight"),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(arguments, message, photograph, tmp_path, capfd):
    for name in ("in.png", "cut.png", "cut.jpg"):
        save(name, photograph[:32, :32])
    for name in ("cut.png", "cut.jpg"):
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-100])
    save("clear.png", np.full((3, 3, 4), 0.5))
    (tmp_path / "link.png").symlink_to("in.png")
    (tmp_path / "empty.png").touch()
    (tmp_path / "text.png").write_text("not a picture")
    (tmp_path / "huge.png").write_bytes(png(10_000, 10_000, 8, 0, []))
    (tmp_path / "vast.png").write_bytes(png(100_000, 100_000, 8, 0, []))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(SystemExit) as stop:
        sys.exit(main(["restore", *arguments]))
    (line,) = capfd.readouterr().err.splitlines()
    assert stop.value.code != 0 and message in line
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_the_module_runs_and_names_its_output(tmp_path, request):
    save("my photo.jpg", np.full((4, 4), 0.5))
    command = [sys.executable, "-m", "torch_admm", "restore", str(tmp_path / "my photo.jpg")]
    assert subprocess.run(command, cwd=request.config.rootpath, capture_output=True, text=True).stderr == ""
    assert (tmp_path / "my photo_restored.png").exists()


def test_only_a_file_that_out_names_is_replaced(tmp_path, capsys):
    save("photo.png", np.full((4, 4), 0.4))
    (mine := tmp_path / "photo_restored.png").write_text("my own work")
    (tmp_path / "photo_restored_2.png").symlink_to("elsewhere.png")
    for number in (3, 4):
        assert main(["restore", "photo.png"]) == 0
        assert f"wrote photo_restored_{number}.png" in capsys.readouterr().out
        assert Image.open(f"photo_restored_{number}.png").getpixel((0, 0)) == 102
    assert mine.read_text() == "my own work" and len(list(tmp_path.iterdir())) == 5
    assert run("photo.png", out=mine.name)[0, 0] == 102


def test_a_file_that_appears_during_the_work_is_kept(tmp_path, monkeypatch):
    save("photo.png", np.full((4, 4), 0.4))
    other = tmp_path / "photo_restored.png"
    monkeypatch.setattr(restore, "noise_level", lambda *_: 0.0 * other.write_text("of another run"))
    assert main(["restore", "photo.png"]) == 0
    assert other.read_text() == "of another run" and Image.open("photo_restored_2.png").size == (4, 4)


def test_the_demo_restores_and_learns(monkeypatch, capsys, tmp_path):
    (tmp_path / "pictures").mkdir()
    (mine := tmp_path / "pictures" / "demo.png").write_text("my own work")
    monkeypatch.setattr(demo, "SCORED", (130, 200, 64))
    monkeypatch.setattr(demo, "TRAINING", demo.TRAINING[2:3])
    monkeypatch.setattr(demo, "STEPS", 4)
    assert main(["demo", "--out", "pictures"]) == 0
    blurred, guessed, learned = map(float, re.findall(r"PSNR ([\d.]+)", capsys.readouterr().out))
    assert blurred + 1 < guessed < learned - 0.5
    assert Image.open("pictures/demo_2.png").format == "PNG" and mine.read_text() == "my own work"


def test_the_demo_learns_on_other_pixels_than_it_scores():
    uses = np.zeros((600, 512), int)
    for top, left, side in (demo.SCORED, *demo.TRAINING):
        uses[top : top + side, left : left + side] += 1
    assert uses.max() == 1
