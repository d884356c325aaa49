"""What each operator computes, against SciPy, NumPy and published values, and the errors that bad input gets."""

import math
import pickle

import numpy as np
import pytest
import scipy.fft
import scipy.ndimage
import scipy.sparse
import torch
from torch.testing import assert_close

from torch_admm import operators as op
from torch_admm.linalg.gram import CosineGram, DenseGram, FourierGram, ScalarGram


def rand(*shape):
    return torch.randn(*shape, dtype=torch.float64)


MODES = {"periodic": "wrap", "zero": "constant", "reflect": "mirror", "symmetric": "reflect", "replicate": "nearest"}


@pytest.mark.parametrize("size", [(3, 5), (2, 4), (1, 1)])
@pytest.mark.parametrize("boundary", MODES)
def test_convolutions_match_scipy(boundary, size):
    x, filters = rand(1, 6, 7), rand(2, *size)
    expected = torch.tensor(np.stack([scipy.ndimage.convolve(x[0], k, mode=MODES[boundary]) for k in filters]))
    assert_close(op.Convolution(filters[0], (6, 7), boundary)(x)[0], expected[0])
    assert_close(op.FilterBank(filters, (6, 7), boundary)(x)[0], expected)


def test_gradient_is_forward_differences():
    x = torch.tensor([[[1, 4], [9, 16]]])
    assert op.Gradient((2, 2))(x).tolist() == [[[[8, 12], [0, 0]], [[3, 0], [7, 0]]]]
    assert op.Gradient((2, 2), periodic=True)(x).tolist() == [[[[8, 12], [-8, -12]], [[3, -3], [7, -7]]]]


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("shape", [(1,), (1, 3), (3, 1), (2, 2)])
def test_gradient_takes_axes_of_length_one(shape, periodic):
    D, x, y = op.Gradient(shape, periodic), rand(2, *shape), rand(2, len(shape), *shape)
    assert_close((D(x) * y).sum(), (x * D.adjoint(y)).sum())


@pytest.mark.parametrize("shape", [(5, 4), (257,), (3, 258), (259, 2, 3)])
def test_transforms_match_scipy(shape):
    x, dims = rand(2, *shape), range(1, len(shape) + 1)
    assert_close(op.DCT(shape)(x), torch.tensor(scipy.fft.dctn(x.numpy(), axes=dims, norm="ortho")))
    assert_close(op.DCT(shape).adjoint(x), torch.tensor(scipy.fft.idctn(x.numpy(), axes=dims, norm="ortho")))
    assert_close(op.FFT(shape)(x), torch.tensor(scipy.fft.fftn(x.numpy(), axes=dims, norm="ortho")))
    D = op.Gradient(shape)
    assert_close(D.gram(x).apply(x), D.adjoint(D(x)))


def test_db2_has_its_published_taps():
    root = math.sqrt(3)
    taps = torch.tensor([1 + root, 3 + root, 3 - root, 1 - root], dtype=torch.float64) / math.sqrt(32)
    atom = op.Wavelet((8,), "db2", levels=1).adjoint(torch.eye(8, dtype=torch.float64)[1:2])
    assert_close(atom[atom.abs() > 1e-12], taps)


@pytest.mark.parametrize("moments", range(1, 9))
def test_wavelets_are_orthogonal_and_annihilate_polynomials(moments):
    W, x = op.Wavelet((64,), f"db{moments}", levels=1), rand(1, 64)
    assert_close(W.adjoint(W(x)), x, atol=1e-12, rtol=0)
    details = W(torch.linspace(-1, 1, 64, dtype=torch.float64)[None] ** (moments - 1))[0, 32:]
    assert details[8:-8].abs().max() < 1e-12


def test_any_matrix_is_an_operator():
    dense, x = rand(3, 4) * (rand(3, 4) > 0), rand(2, 4)
    forms = [dense, torch.nn.Parameter(dense), dense.numpy(), dense.to_sparse(), scipy.sparse.csc_array(dense.numpy())]
    for form in forms:
        assert_close(op.as_operator(form)(x), x @ dense.T)
        assert_close((op.Identity() @ form)(x), x @ dense.T)
    assert_close((dense.numpy() @ op.Identity())(x), x @ dense.T)
    assert_close(sum([np.float64(2) * op.Identity(), op.Identity()])(x), 3 * x)


def test_a_sparse_matrix_gets_its_gradient_on_its_pattern():
    A = torch.tensor([[0.0, 2.0], [3.0, 0.0]]).to_sparse().requires_grad_()
    op.as_operator(A)(torch.tensor([[5.0, 7.0]])).sum().backward()
    assert A.grad.to_dense().tolist() == [[0, 7], [5, 0]]


def test_dtypes_promote():
    x = torch.ones(1, 4)
    for A in (op.Matrix(rand(2, 4)), op.Convolution(rand(3), 4), op.Diagonal(rand(4)), op.FilterBank(rand(2, 3), 4)):
        assert A(x).dtype == torch.float64
        assert A.float()(x.double()).dtype == torch.float64
    assert (0.1 * op.Identity())(x).dtype == torch.float32
    assert op.Matrix([[1, 2, 3, 4]])(x.long()).dtype == torch.float32


def test_norms_need_no_input_where_the_data_tell():
    assert op.Identity().norm() == 1 and op.Zero().norm() == 0 and (-3 * op.Identity()).norm() == 3
    assert op.Gradient((4, 6), periodic=True).norm().item() == pytest.approx(math.sqrt(8))
    assert op.Convolution(torch.ones(2, 3, 3), (5, 5)).norm().item() == pytest.approx(9)
    A, B = rand(2, 3, 4), rand(4, 5)
    assert_close(op.Matrix(A).norm(), torch.linalg.matrix_norm(A, 2))
    assert_close((op.Matrix(A) @ B).norm(), torch.linalg.matrix_norm(A @ B, 2))
    assert_close(op.Linear(lambda x: x @ B, (4,)).norm(), torch.linalg.matrix_norm(B, 2))
    assert torch.autograd.gradcheck(lambda A: op.Matrix(A).norm(), A.requires_grad_())
    assert torch.autograd.gradcheck(lambda F: op.FilterBank(F, (5, 6)).norm(), rand(3, 2, 2).requires_grad_())


def test_a_large_unknown_operator_gets_an_estimate_and_leaves_the_generator_alone():
    D, x, state = op.Gradient((40, 40)), torch.zeros(2, 40, 40), torch.get_rng_state()
    spectrum = op.Linear(D, (40, 40)).spectrum(x)
    assert spectrum.estimated and spectrum.injective == spectrum.surjective == spectrum.positive == 0
    assert spectrum.largest.item() == pytest.approx(8 * math.sin(math.pi * 39 / 80) ** 2, rel=2e-3)
    assert spectrum.mean.item() == pytest.approx(3.9, rel=0.1)
    assert torch.equal(state, torch.get_rng_state())


def test_a_metric_keeps_its_structure():
    x, D, M, blur = rand(2, 5), op.Gradient(5), op.Matrix(rand(3, 5)), op.Convolution(rand(3), 5)
    metrics = {
        ScalarGram: 2 * op.Identity(),
        CosineGram: 5 * op.Identity() - D.H @ D,
        FourierGram: 99 * op.Identity() - 2 * blur.H @ blur,
        DenseGram: op.as_operator(M.matrix.T @ M.matrix) + op.Identity(),
        object: 99 * op.Identity() - 2 * M.H @ M,
    }
    for structure, metric in metrics.items():
        assert isinstance(metric.as_gram(x), structure)
        assert_close(metric.as_gram(x).apply(x), metric(x))


def test_the_adjoint_from_autograd_works_in_every_mode():
    A, y = op.Linear(lambda x: x.cumsum(-1), 3), torch.ones(1, 3)
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            assert A.adjoint(y * 1).tolist() == [[3, 2, 1]]
    assert torch.func.vmap(A.adjoint)(y[None]).tolist() == [[[3, 2, 1]]]


def test_an_operator_is_an_ordinary_module():
    kernel = torch.nn.Parameter(rand(3))
    A, x = 0.1 * op.Convolution(kernel, 5) + op.Identity(), rand(1, 5)
    assert list(A.parameters()) == [kernel]
    assert_close(pickle.loads(pickle.dumps(A))(x), A(x))
    before = A(x) - x
    kernel.data *= 2
    assert_close(A(x) - x, 2 * before)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: op.Matrix(rand(3, 4))(rand(2, 5)), r"4 columns.*\(5,\)"),
        (lambda: op.Matrix(rand(3, 4)).adjoint(rand(2, 4)), r"3 rows.*\(4,\)"),
        (lambda: op.Matrix(rand(3, 4))(rand(4)), "batch axis"),
        (lambda: op.Matrix(rand(2, 3, 4))(rand(5, 4)), "5 samples.*2"),
        (lambda: op.as_operator(rand(3)), r"matrix.*\(3,\)"),
        (lambda: op.as_operator(torch.sin), "operators.Linear"),
        (lambda: op.Gradient((4, 4))(rand(1, 4, 5)), r"\(4, 4\).*\(4, 5\)"),
        (lambda: op.Gradient((4, 0)), "at least 1"),
        (lambda: op.Gradient((4.5,)), "integers"),
        (lambda: op.Convolution(rand(3), (4, 4)), "kernel has shape"),
        (lambda: op.Convolution(rand(2, 3), 4)(rand(3, 5, 4)), "does not broadcast"),
        (lambda: op.Convolution(rand(3), 4, "mirror"), "'reflect'"),
        (lambda: op.FilterBank(rand(3, 3), (4, 4)), "axis of filters"),
        (lambda: op.Diagonal(rand(3))(rand(3, 4)), "does not broadcast"),
        (lambda: op.Mask(torch.tensor([1, math.nan])), "mask"),
        (lambda: op.Wavelet(8, "sym4"), "'db8'"),
        (lambda: op.Crop(4, 5), "does not fit"),
        (lambda: op.Downsample((4, 4), (2, 2, 2)), "3 entries"),
        (lambda: op.Stack([op.Identity(), rand(3, 4)])(rand(1, 4)), "Concatenate"),
        (lambda: op.Concatenate([op.Identity()]), "pass shape"),
        (lambda: (op.Identity() + rand(3, 4))(rand(1, 4)), "added"),
        (lambda: op.Identity() * op.Identity(), "A @ B"),
        (lambda: op.Linear(torch.nn.Linear(3, 2), 3).output_shape((3,)), "bias"),
        (lambda: (op.Identity() + op.Zero()).norm(), r"norm\(x\)"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("boundary", ["periodic", "reflect"])
def test_a_large_convolution_matches_scipys(boundary):
    ndimage = pytest.importorskip("scipy.ndimage")
    x, kernel = torch.rand(2, 2, 257, 259, dtype=torch.float64), torch.rand(5, 3, dtype=torch.float64)
    expected = ndimage.convolve(x, kernel[None, None], mode={"periodic": "wrap", "reflect": "mirror"}[boundary])
    torch.testing.assert_close(op.Convolution(kernel, (257, 259), boundary)(x), torch.from_numpy(expected))
