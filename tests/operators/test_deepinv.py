"""deepinv's linear physics in a ridge regression, against the normal equations of their matrices."""

import pytest
import torch
from torch.testing import assert_close

import torch_admm as ta
from torch_admm import functions as fn
from torch_admm import operators as op

P = pytest.importorskip("deepinv.physics")

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

GREY, PARTS, COLOUR = (1, 8, 8), (2, 8, 8), (3, 8, 8)


def kernel():
    return torch.rand(1, 1, 3, 3) / 4


def mask():
    return (torch.rand(8, 8) < 0.6).float()


PHYSICS = {
    "Blur": (lambda: P.Blur(kernel()), GREY),
    "BlurFFT": (lambda: P.BlurFFT(GREY, kernel()), GREY),
    "Downsampling": (lambda: P.Downsampling(GREY, "bicubic", 2), GREY),
    "Upsampling": (lambda: P.Upsampling((1, 16, 16), "bilinear", 2), GREY),
    "Demosaicing": (lambda: P.Demosaicing(COLOUR), COLOUR),
    "MRI": (lambda: P.MRI(mask=mask(), img_size=PARTS), PARTS),
    "MultiCoilMRI": (lambda: P.MultiCoilMRI(mask(), torch.randn(1, 3, 8, 8, dtype=torch.cfloat), PARTS), PARTS),
    "SinglePixelCamera": (lambda: P.SinglePixelCamera(20, GREY), GREY),
    "Tomography": (lambda: P.Tomography(6, 8, normalize=True), GREY),
    "an inexact adjoint": (lambda: P.CompressiveSpectralImaging(COLOUR), COLOUR),
    "Pansharpen": (lambda: P.Pansharpen(COLOUR, factor=2), COLOUR),
    "a stack": (lambda: P.stack(P.Blur(kernel()), P.BlurFFT(GREY, kernel())), GREY),
    "a product": (lambda: P.Inpainting(GREY, 0.5) * P.BlurFFT(GREY, kernel()), GREY),
}


def flat(y):
    return y.flatten(1) if isinstance(y, torch.Tensor) else torch.cat([part.flatten(1) for part in y], 1)


def matrix(physics, shape, dtype=torch.float32):
    units = torch.eye(torch.Size(shape).numel(), dtype=dtype)
    return torch.cat([flat(physics.A(unit.reshape(1, *shape))) for unit in units]).T


def ridge(M, y, shape):
    return torch.linalg.solve(M.mH @ M + 0.3 * torch.eye(M.shape[1]), M.mH @ flat(y).T).T.reshape(-1, *shape)


def stated(physics, y, shape, prior=lambda x: x, **options):
    x = ta.Variable(*shape, **options)
    return ta.solve(ta.Problem(fn.SquaredL2()(op.as_operator(physics)(x) - y) + fn.SquaredL2(0.3)(prior(x)))).x


FORMS = {
    "Problem": stated,
    "float64": lambda physics, y, shape: stated(physics, y.to(torch.float64), shape).float(),
    "beside an FFT": lambda physics, y, shape: stated(physics, y, shape, op.FFT((8, 8))),
    "Composite": lambda physics, y, shape: ta.solve(ta.Composite(fn.LeastSquares(physics, y), fn.SquaredL2(0.3))).x,
}


@pytest.mark.parametrize(("make", "shape"), PHYSICS.values(), ids=PHYSICS)
@pytest.mark.parametrize("solve", FORMS.values(), ids=FORMS)
def test_a_physics_on_a_real_variable(make, shape, solve):
    physics, truth = make(), torch.rand(2, *shape, requires_grad=True)
    y = physics.A(truth)
    found, expected = solve(physics, y, shape), ridge(matrix(physics, shape), y, shape)
    assert_close(found, expected, atol=5e-4, rtol=0)
    slopes = (torch.autograd.grad(x.sin().sum(), truth, retain_graph=True) for x in (found, expected))
    assert_close(*slopes, atol=2e-3, rtol=0)


def test_a_physics_of_complex_pictures_on_a_complex_and_on_a_real_variable():
    physics = P.CompressedSensing(20, GREY, dtype=torch.cfloat)
    y, M = physics.A(torch.rand(2, *GREY, dtype=torch.cfloat)), matrix(physics, GREY, torch.cfloat)
    assert_close(stated(physics, y, GREY, complex=True), ridge(M, y, GREY), atol=5e-4, rtol=0)
    expected = ridge(torch.cat([M.real, M.imag]), torch.cat([y.real, y.imag], 1), GREY)
    assert_close(stated(physics, y, GREY), expected, atol=2e-3, rtol=0)


def test_several_outputs_as_the_centre_of_a_function():
    physics = P.Pansharpen(COLOUR, factor=2)
    y = physics.A(torch.rand(2, *COLOUR))
    x = ta.solve(ta.Composite(fn.SquaredL2(0.3), fn.SquaredL2(center=y), physics)).x
    assert_close(x, ridge(matrix(physics, COLOUR), y, COLOUR), atol=5e-4, rtol=0)


def test_a_physics_whose_derivative_is_inexact_too_is_refused():
    with pytest.raises(ValueError, match=r"not the adjoint.*adjoint_via_backprop=True"):
        op.as_operator(P.Tomography(6, 8, normalize=False, adjoint_via_backprop=False)).output_shape(GREY)
