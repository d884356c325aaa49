"""One kernel, in every form in which it may be saved."""

import io
import json

import numpy as np
import pytest
from PIL import Image

from torch_admm._app.kernels import read_kernel
from torch_admm.cli import main

KERNEL = np.array([[0.5, 1, 0], [2, 4, 0.5]])


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def picture(array, mode=None):
    buffer, image = io.BytesIO(), Image.fromarray(array)
    (image if mode is None else image.convert(mode)).save(buffer, "PNG")
    return buffer.getvalue()


def read(tmp_path, content):
    (tmp_path / "kernel").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_kernel(tmp_path / "kernel").numpy()


def restored(tmp_path, content):
    """What the command makes of one picture with this kernel, or None if it fails."""
    image, kernel, out = (tmp_path / name for name in ("in.png", "kernel", "out.png"))
    image.write_bytes(picture(np.random.default_rng(0).integers(100, 150, (8, 8), dtype=np.uint8)))
    kernel.write_bytes(content.encode() if isinstance(content, str) else content)
    failed = main(["restore", str(image), "--kernel", str(kernel), "--weight", "0.001", "--out", str(out)])
    return None if failed else np.array(Image.open(out))


FORMS = {
    "spaces": "  5.0e-01   1  0\n 2 4 .5\n\n",
    "commas": "0.5,1,0,\r\n2,4,0.5,\r\n,,,\r\n",
    "commas and spaces": "0.5, 1, 0\r2, 4, 0.5",
    "decimal commas and semicolons": "sep=;\n0,5;1;0\n2;4;0,5\n",
    "decimal commas and tabs": "0,5\t1\t0\n2\t4\t0,5\n",
    "decimal commas and spaces": "0,5 1 0\n2 4 0,5\n",
    "decimal commas in quotes": '"0,5","1","0"\n"2","4","0,5"\n',
    "fractions": "1/16 1/8 0\n1/4 1/2 1/16\n",
    "comments": "# blur\n% from MATLAB\n0.5 1 0  # top\n2 4 0.5\n",
    "title and header": "Blur of lens 2, 50 mm\n\nleft,middle,right\n0.5,1,0\n2,4,0.5\n",
    "pandas": ",0,1,2\n0,0.5,1,0\n1,2,4,0.5\n",
    "R": '"V1" "V2" "V3"\n"1" 0.5 1 0\n"2" 2 4 0.5\n',
    "empty first column": ",0.5,1,0\n,2,4,0.5\n",
    "JSON": "[[0.5, 1, 0], [2, 4, 0.5]]",
    "NumPy's print": "[[0.5 1.  0. ]\n [2.  4.  0.5]]",
    "indented JSON": json.dumps({"kernel": KERNEL.tolist()}, indent=2),
    "NumPy's print, wrapped": "[[0.5 1.\n  0. ]\n [2.  4.\n  0.5]]\n",
    "NumPy's repr": repr(KERNEL.astype("f4")),
    "MATLAB on two lines": "k = [0.5 1 0\n2 4 0.5];",
    "R without quotes": "V1 V2 V3\n1 0.5 1 0\n2 2 4 0.5\n",
    "R with names": '"a" "b" "c"\n"1" 0.5 1 0\n"2" 2 4 0.5\n',
    "a named index": "id,a,b,c\n1,0.5,1,0\n2,2,4,0.5\n",
    "a title with brackets": "Size: [2 3]\n0.5 1 0\n2 4 0.5\n",
    "fraction signs": "¼ ½ 0\n1 2 ¼\n",
    "mixed numbers": "2½\t5\t0\n10\t20\t2 ½\n",
    "percentages": "6.25%,12.5%,0\n25%,50%,6.25%\n",
    "Fortran": "5.0D-01,1.0D+00,0.0D+00\n2.0D+00,4.0D+00,5.0D-01\n",
    "full width": "０．５，１，０\n２，４，０．５\n",
    "UTF-16 with no mark": "0.5 1 0\n2 4 0.5".encode("utf-16-be"),
    "Cyrillic title": "Размытие по горизонтали\n0.5 1 0\n2 4 0.5".encode("cp1251"),
    "MATLAB": "k = [0.5 1 0; 2 4 0.5];",
    "Markdown": "| a | b | c |\n|---|---|---|\n| 0.5 | 1 | 0 |\n| 2 | 4 | 0.5 |\n",
    "byte-order mark": "0.5,1,0\n2,4,0.5".encode("utf-8-sig"),
    "UTF-16": "0.5\t1\t0\r\n2\t4\t0.5".encode("utf-16"),
    "code page": "Unschärfe\n0.5 1 0\n2 4 0.5".encode("cp1252"),
    "npy": npy(np.asfortranarray(KERNEL.astype(">f4"))),
    "npy of integers with unit axes": npy((2 * KERNEL).astype(np.uint8)[None, :, :, None]),
    "grey picture": picture((60 * KERNEL).astype(np.uint8)),
    "colour picture": picture((60 * KERNEL).astype(np.uint8), "RGBA"),
    "16-bit picture": picture((2 * KERNEL).astype(np.uint16)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_kernel(form, tmp_path):
    np.testing.assert_allclose(read(tmp_path, FORMS[form]), KERNEL / 8, atol=1e-7)


def test_one_axis_keeps_its_direction(tmp_path):
    assert read(tmp_path, "1 2 1").shape == read(tmp_path, npy(np.ones(3))).shape == (1, 3)
    assert read(tmp_path, "1\n2\n1").shape == read(tmp_path, npy(np.ones((3, 1)))).shape == (3, 1)


TYPED = {
    "Binomial blur\n1 2 1\n": [[1, 2, 1]],
    "Blur of the lens\n1 4 6 4 1\n": [[1, 4, 6, 4, 1]],
    "Blur, horizontal\n0,2,1\n": [[0, 2, 1]],
    "# Binomial blur\n1 2 1\n2 4 2\n": [[1, 2, 1], [2, 4, 2]],
    "3x1\n1\n2\n1\n": [[1], [2], [1]],
    "1 2½ 1": [[1, 2.5, 1]],
    "−1½;10⅜;¾": [[-1.5, 10.375, 0.75]],
    "0 1\n0 2\n": [[0, 1], [0, 2]],
    json.dumps([1, 2, 4], indent=2): [[1, 2, 4]],
}


@pytest.mark.parametrize("text", TYPED)
def test_a_typed_kernel_restores_as_its_array_does(text, tmp_path):
    expected = restored(tmp_path, npy(np.array(TYPED[text])))
    assert expected is not None and np.array_equal(restored(tmp_path, text), expected)


ERRORS = {
    "line 1 could be a title": "Binomial blur\n1 2 1\n2 4 2\n",
    "line 2 could be a title": "\nRow motion blur\n1 2 1\n",
    "'2²' is not": "2²\n4\n1\n",
    "'10⁻³' is not": "1 10⁻³ 1",
    "'1_0' is not": "1 1_0 1",
    "'O.25' is not": "O.25\n0.5\n0.25\n",
    "'n/a' is not": "weight\nn/a\n0.5\n0.25\n",
    "'2\ufffd' is not": "1 2½ 1".encode("cp1252"),
    "'2 1/2' is not": "1\t2 1/2\t1",
    "'1 000' is not": "500\t1 000\t500",
    "'1/0' is not": "1 1/0 1",
    "'1,400' could": '0.5,"1,400",2.5',
    "'1.400' could": "0,5 1.400 2,5",
    "'[1]' is not": "[1] 1 2 1",
    "'top' is not": "0.5,top\n",
    "line 3: 'x' is not": "k = [\n[1, 2],\n[3, x]]",
    "line 2 has 2 numbers": "1 2 3\n4 5\n",
    "line 2: 'x' is not a number": "1 2 3\n4 x 6\n",
    "line 1: 'l' is not a number": "l 2 3\n4 5 6\n",
    "line 2: a cell is empty": "1,2,3\n4,,6\n",
    "'#DIV/0!' is not": "#DIV/0!,2,3\n4,5,6\n",
    "'about' is not": "about 1\t2\t3\n4\t5\t6\n",
    "'1.240' could": "500;1.240;500",
    "no table": "hello\n",
    "NaN": "1 nan 1",
    "sums to 0": "1 -2 1",
    "decimal comma": "0,25\n0,5\n0,25\n",
    "thousands": "500;1,000;500",
    "column numbers": "0,1,2\n1,2,1\n2,4,2\n1,2,1\n",
    "too large": "1 " * 300,
    "not a picture": bytes(range(2, 9)) + bytes(9) + b"x",
    "workbook": b"PK\x03\x04",
    "truncated": npy(KERNEL)[:-8],
    "not an array of numbers": npy(np.array([{}])),
    "real numbers": npy(1j * KERNEL),
    "one or two axes": npy(np.ones((2, 3, 3))),
    "Invert": picture(255 - 255 * np.eye(5, dtype=np.uint8)),
}


@pytest.mark.parametrize("message", ERRORS)
def test_a_bad_or_ambiguous_kernel_is_named(message, tmp_path, capsys):
    assert restored(tmp_path, ERRORS[message]) is None
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
