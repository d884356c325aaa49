"""The operators of scanners, against closed forms."""

import math
from types import SimpleNamespace

import pytest
import torch
from torch.testing import assert_close

import torch_admm as ta
from torch_admm import functions as fn
from torch_admm import operators as op
from torch_admm.operators import _projection

F64 = torch.float64
ANGLES = torch.arange(90) * 2.0


def bump(shape, right, up, width):
    rows, columns = (torch.arange(n, dtype=F64) - (n - 1) / 2 for n in shape)
    return (-((columns - right).square() + (rows[:, None] + up).square()) / (2 * width**2)).exp()[None]


def test_a_gaussian_projects_to_a_gaussian_at_the_shadow_of_its_centre():
    A, turns = op.Radon((56, 65), ANGLES), ANGLES.double().deg2rad()[:, None]
    offsets = torch.arange(A.detectors) - (A.detectors - 1) / 2 - 7 * turns.cos() - 3 * turns.sin()
    expected = math.sqrt(2 * math.pi) * 5 * (-offsets.square() / 50).exp()
    # Pixels that straddle two detectors add a variance of 1/4, which lowers the peak by half a percent.
    assert_close(A(bump((56, 65), 7, 3, 5))[0], expected, atol=0.07, rtol=0)


def test_every_projection_holds_the_whole_picture_and_the_first_its_columns():
    x = torch.rand(2, 3, 9, 12, dtype=F64)
    y = op.Radon((9, 12), [0, 17.5, 45, 90, 200])(x)
    assert_close(y.sum(-1), x.sum((-2, -1))[..., None].expand(-1, -1, 5))
    assert_close(y[..., 0, 2:-2], x.sum(-2))


@pytest.mark.parametrize("angles", [ANGLES, torch.cat([ANGLES, ANGLES[:30] + 181])])
def test_filtered_back_projection_gives_the_picture_back(angles):
    A, x = op.Radon((56, 65), angles), bump((56, 65), 7, 3, 5)
    assert_close(A.filtered_back_projection(A(x)), x, atol=0.02, rtol=0)


UNEVEN = {
    "90°": torch.arange(90.0),
    "90°, sparsely": torch.arange(30) * 3.0,
    "150°": torch.arange(150.0),
    "across zero, and opposite": torch.cat([torch.arange(-45.0, 45), torch.arange(135.0, 225)]),
    "two wedges": torch.cat([torch.arange(30.0), torch.arange(90.0, 120)]),
    "dense and sparse": torch.cat([torch.arange(90) / 2, torch.arange(45, 180, 13.5)]),
    "random": 180 * torch.rand(40, generator=torch.Generator().manual_seed(0)),
}


@pytest.mark.parametrize("angles", UNEVEN.values(), ids=UNEVEN)
def test_filtered_back_projection_of_uneven_angles_is_no_worse_than_scikit_images(angles):
    transform, data = (pytest.importorskip(f"skimage.{name}") for name in ("transform", "data"))
    phantom, degrees = transform.resize(data.shepp_logan_phantom(), (64, 64)), angles.numpy()
    theirs = torch.tensor(transform.iradon(transform.radon(phantom, degrees), degrees))
    A, x = op.Radon((64, 64), angles), torch.tensor(phantom)
    assert (A.filtered_back_projection(A(x[None])) - x).norm() <= (theirs - x).norm()


def test_filtered_back_projection_keeps_the_detail_that_a_wedge_of_angles_sees():
    # These stripes are all in the directions near 45°.
    index = torch.arange(64, dtype=F64)
    x, A = bump((64, 64), 0, 0, 9) * (0.5 * (index - index[:, None])).cos(), op.Radon((64, 64), torch.arange(91.0))
    assert (A.filtered_back_projection(A(x)) - x).norm() < 0.1 * x.norm()


@pytest.mark.parametrize("detectors", [None, 4, 15])
@pytest.mark.parametrize("dtype", [torch.float32, F64], ids=str)
def test_a_scan_too_large_to_keep_gives_the_same_without_a_matrix(detectors, dtype, monkeypatch):
    A, x = op.Radon((6, 7), [0, 26, 45, 90, 133, 180, -70], detectors), torch.rand(2, 3, 6, 7, dtype=dtype)
    expected = A(x), A.adjoint(A(x))
    monkeypatch.setattr(_projection, "_LARGEST", 42)
    monkeypatch.setattr(torch, "sparse_csr_tensor", None)
    assert_close((A(x), A.adjoint(A(x))), expected)


@pytest.mark.parametrize("room", [8, 3])
def test_scans_that_take_turns_build_no_matrix_twice(room, monkeypatch):
    built, build = [], torch.sparse_csr_tensor
    monkeypatch.setattr(torch, "sparse_csr_tensor", lambda *args, **options: built.append(1) or build(*args, **options))
    monkeypatch.setattr(_projection, "_matrices", _projection._Matrices())
    monkeypatch.setattr(_projection, "_ROOM", room * _projection._LEAST)
    subsets, x = [op.Radon((4, 4), ANGLES[k::40]) for k in range(9)], torch.rand(1, 4, 4)
    for A in subsets[:8] * 20:
        A.adjoint(A(x))
    assert len(built) == room
    # One that comes later, and stays in use, gets its matrix too.
    for _ in range(50):
        subsets[8](x)
    assert len(built) == room + 1


def test_coils_whose_squares_add_up_to_one_lose_nothing_in_a_full_scan():
    maps, x = torch.randn(4, 6, 5, dtype=torch.complex128), torch.randn(2, 6, 5, dtype=torch.complex128)
    maps = maps / maps.norm(dim=0)
    scan = op.Mask(torch.ones(6, 5)) @ op.FFT((6, 5)) @ op.Coils(maps)
    assert_close(scan(x), torch.fft.fft2(maps * x[:, None], norm="ortho"))
    assert_close(scan.adjoint(scan(x)), x)


class Pairs:
    """What a deepinv physics offers: the sums of neighbouring pixels."""

    def A(self, x):
        return x.unflatten(-1, (-1, 2)).sum(-1)

    def A_adjoint(self, y):
        return y.repeat_interleave(2, -1)


def test_a_physics_is_taken_wherever_an_operator_is():
    y, x = torch.tensor([[[[3.0, 6.0]]]], dtype=F64), ta.Variable(1, 1, 4)
    problems = [
        ta.Composite(fn.LeastSquares(Pairs(), y), fn.SquaredL2()),
        ta.Composite(fn.SquaredL2(), fn.SquaredL2(center=y), Pairs()),
        ta.Problem(fn.SquaredL2()(op.as_operator(Pairs())(x) - y) + fn.SquaredL2()(x)),
    ]
    for problem in problems:
        assert_close(ta.solve(problem).x, y.repeat_interleave(2, -1) / 3, atol=1e-5, rtol=0)


def test_a_complex_tensor_inside_a_physics_leaves_the_problem_real():
    class Filter(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("response", torch.full((3,), 2 + 0j))

        def A(self, x):
            return torch.fft.irfft(self.response * torch.fft.rfft(x))

        A_adjoint = A

    y = torch.tensor([[1.0, 2.0, 3.0, 4.0]])
    assert_close(ta.solve(ta.Composite(fn.LeastSquares(Filter(), y), fn.NonNegative())).x, y / 2, atol=1e-4, rtol=0)


class Intensities(Pairs):
    def A(self, x):
        return super().A(x).square()


class Inverted(Pairs):
    def A_adjoint(self, y):
        return super().A_adjoint(y) / 2


class Opaque(Inverted):
    def A(self, x):
        return super().A(x.detach())


class Both(Pairs):
    def A(self, x):
        return super().A(x), x

    A_adjoint = None


@pytest.mark.parametrize("physics", [Inverted(), Both()], ids=["inexact", "two outputs"])
def test_autograd_gives_the_adjoint_that_a_physics_lacks(physics):
    A, x = op.as_operator(physics), torch.tensor([[1.0, 2, 3, 4]])
    expected = torch.tensor([[3.0, 3, 7, 7]]) + isinstance(physics, Both) * x
    assert_close(A.adjoint(A(x)), expected)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: op.Radon((8, 8), 30), "vector of degrees"),
        (lambda: op.Radon((8, 8), torch.zeros(2, 3)), r"shape \(2, 3\)"),
        (lambda: op.Radon((8, 8), [0, math.nan]), "finite"),
        (lambda: op.Radon((1, 8, 8), [0]), r"\(H, W\)"),
        (lambda: op.Coils(torch.ones(8, 8)), r"\(coils, H, W\)"),
        (lambda: op.Coils(torch.ones(8, 8, 4))(torch.ones(1, 8, 8)), "coils come before"),
        (lambda: op.as_operator(Intensities()).output_shape((4,)), "not linear"),
        (lambda: op.as_operator(Opaque()).output_shape((4,)), "not the adjoint"),
    ],
)
def test_bad_input_is_named(make, words):
    with pytest.raises(ValueError, match=words):
        make()


def test_a_physics_with_no_adjoint_is_called_not_linear():
    with pytest.raises(TypeError, match="not a linear physics"):
        op.as_operator(SimpleNamespace(A=torch.exp))
