"""Autocast, half precision, TF32 and complex data."""

from types import SimpleNamespace

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_admm as ta
from tests.pytorch.modes import Tf32
from tests.pytorch.table import CASES, NETWORKS, close, draw, evaluate, every_case, loss, over, reference
from torch_admm import functions as fn
from torch_admm import operators as op
from torch_admm._core import precision

# The setting that lets a CPU round. Older versions of PyTorch allow it only bfloat16.
ROUNDING = "high" if hasattr(torch.backends, "fp32_precision") else "medium"


@pytest.fixture
def tf32():
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision(ROUNDING)
    yield
    assert torch.get_float32_matmul_precision() == ROUNDING
    torch.set_float32_matmul_precision(before)


@every_case
def test_autocast_changes_neither_the_float32_result_nor_its_gradient(case):
    model, x = case.model().float(), case.data.float()
    found, expected = evaluate(model, x, torch.autocast("cpu", torch.bfloat16)(model)), evaluate(model, x)
    assert {t.dtype for t in (*found, *expected)} == {torch.float32}
    close(found, expected, 1e-6)
    close(found, reference(case.name), 1e-2)


@every_case
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
def test_half_precision_is_solved_in_float32(case, dtype):
    model, x = case.fixed().to(dtype), case.data.to(dtype)
    found = evaluate(model, x)
    assert {t.dtype for t in found} == {dtype}
    model.float()
    close(found[:2], evaluate(model, x.float(), lambda x: model(x).to(dtype))[:2], 4 * torch.finfo(dtype).eps)


def test_half_precision_input_under_autocast_gives_float32():
    layer, y = ta.layers.TVDenoise(0.5, ndim=1), torch.tensor([0.0, 4.0], dtype=torch.bfloat16)
    with torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close(layer(y), torch.tensor([0.5, 3.5]), rtol=0, atol=1e-3)


def test_casting_a_module_does_not_round_its_numbers():
    layer = ta.layers.Deblur(torch.ones(3), 0.1, fn.MCP(0.3, 3.3)).half().double()
    assert [float(t) for t in (layer.weight, layer.prior.weight, layer.prior.concavity)] == [0.1, 0.3, 3.3]


@over([case for case in CASES if not case.network])
def test_tf32_changes_no_result_beyond_tol(case, tf32):
    model, x = case.model().float(), case.data.float()
    with torch.no_grad():
        with Tf32():
            found = model(x)
        torch.set_float32_matmul_precision("highest")
        close(found, model(x), 1e-4)
    torch.set_float32_matmul_precision(ROUNDING)


def test_tf32_spares_the_products_in_a_users_function_and_the_gradient(tf32):
    # Ten bits round this matrix to a singular one.
    P, q = torch.tensor([[1.0, 0.9998], [0.9998, 1.0]]), torch.tensor([[1.0, -1.0]], requires_grad=True)
    problem = ta.Composite(fn.Smooth(lambda x: (x @ P * x / 2 - 2e-4 * q * x).sum(1)), fn.Zero(), x0=0 * q.detach())
    with Tf32():
        assert not (q @ P).any()
        x = ta.DouglasRachford(step=1e4)(problem).x
        x[0, 0].backward()
    close([x, q.grad], [torch.tensor([[1.0, -1.0]]), torch.tensor([[0.5, -0.5]])], 1e-2)


@pytest.fixture
def cudnn(monkeypatch):
    """Gives a CPU's convolutions the settings of cuDNN's, which must be the same afterwards."""
    rounds = precision._rounds_convolutions
    monkeypatch.setattr(precision, "_rounds_convolutions", lambda device: rounds(torch.device("cuda")))
    yield
    assert torch.backends.cudnn.allow_tf32


TAPS = torch.tensor([[[0.21, 1.0003, 0.33]]])


def blur(x):
    return torch.nn.functional.conv1d(x[:, None], TAPS, padding=1)[:, 0]


class Blur(op.Operator):
    def forward(self, x):
        return blur(x)

    def adjoint(self, y):
        return torch.nn.grad.conv1d_input((len(y), 1, y.shape[1]), TAPS, y[:, None], padding=1)[:, 0]


DEBLURRING = {
    "Linear": lambda y: fn.LeastSquares(op.Linear(blur, 8), y),
    "a subclass": lambda y: fn.LeastSquares(Blur(), y),
    "a physics": lambda y: fn.LeastSquares(SimpleNamespace(A=blur, A_adjoint=Blur().adjoint), y),
    "Smooth": lambda y: fn.Smooth(lambda x: (blur(x) - y).square().sum(1) / 2, convex=True),
    "FilterBank": lambda y: fn.LeastSquares(op.FilterBank(TAPS[0].flip(1), 8, "zero"), y[:, None]),
}


@pytest.mark.parametrize("fit", DEBLURRING.values(), ids=DEBLURRING)
def test_cudnn_rounds_no_convolution_of_a_solve_or_its_gradient(fit, cudnn):
    truth, inverse = 1 + torch.rand(2, 8), torch.linalg.inv(blur(torch.eye(8)))
    y = blur(truth).requires_grad_()
    with Tf32():
        assert (blur(truth) - y).abs().max() > 3e-4
        x = ta.solve(ta.Composite(fit(y), fn.NonNegative(), x0=torch.ones(2, 8)), tol=1e-5).x
        x.sum().backward()
    close([x, y.grad], [truth, inverse.sum(1).expand(2, 8)], 5e-5)


SWITCHES = {"allow_tf32": False} | ({"fp32_precision": "ieee"} if hasattr(torch.backends, "fp32_precision") else {})


@pytest.mark.parametrize(("name", "exact"), SWITCHES.items())
def test_convolutions_stay_single_once_cudnn_is_set_not_to_round(name, exact, cudnn, monkeypatch):
    backend = torch.backends.cudnn.conv if name == "fp32_precision" else torch.backends.cudnn
    before = getattr(backend, name)
    monkeypatch.setattr(precision, "_in_double", None)
    setattr(backend, name, exact)
    try:
        x = ta.solve(ta.Composite(DEBLURRING["Linear"](blur(torch.ones(1, 8))), fn.NonNegative())).x
    finally:
        setattr(backend, name, before)
    close(x, torch.ones(1, 8), 1e-3)


@every_case
def test_complex_data_turn_the_result_by_their_phase_or_are_refused(case):
    model, phase = case.model(), 0.6 + 0.8j
    if case.name == "GraphicalLasso":
        # Turning a variable turns its row and its column.
        turn = phase ** (torch.arange(3)[:, None] - torch.arange(3)).double()
        close(model(case.data * turn), reference(case.name)[0] * turn.flatten())
        return
    if not case.complex:
        with pytest.raises(TypeError, match="real"):
            model(case.data * phase)
        return
    found = evaluate(model, case.data, lambda x: model(x * phase) / phase)
    if case.name == "LatentLRR":
        # A singular vector's phase is free.
        close(found[0].abs(), reference(case.name)[0].abs())
    else:
        close([found[0], *found[1:]], [reference(case.name)[0] + 0j, *reference(case.name)[1:]], 1e-4)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128], ids=str)
def test_reconstruction_from_undersampled_fourier_data(dtype):
    image = torch.zeros(16, 16, dtype=dtype)
    image[3:9, 4:12], image[11:14, 2:7] = 1 + 0.5j, -0.7j
    mask = draw(16, 16) > 0.25
    mask[0, 0] = True
    data = (mask * torch.fft.fft2(image, norm="ortho"))[None].requires_grad_()

    def reconstruct(data):
        fit = fn.LeastSquares(op.Mask(mask) @ op.FFT((16, 16)), data)
        return ta.ADMM()(ta.Composite(fit, fn.L1(1e-3), op.Gradient((16, 16), periodic=True))).x

    x = reconstruct(data)
    assert x.dtype == dtype and mask.double().mean() < 0.45
    assert (torch.fft.ifft2(data, norm="ortho") - image).norm() > 0.5 * image.norm()
    assert (x - image).norm() < 0.01 * image.norm()
    # More of the zero frequency adds a constant to the image, and nothing else.
    (slope,) = torch.autograd.grad(loss(x.flatten(1)), data)
    close(slope[0, 0, 0], torch.tensor(1.5 * 16 + 0j), 1e-2)


def test_tf32_reaches_a_network(tf32):
    case = NETWORKS[0]
    model, x = case.model().float(), case.data.float()
    with Tf32():
        error = (model(x) - reference(case.name)[0]).abs().max()
    assert 1e-5 < error < 1e-2


class Products(TorchDispatchMode):
    """Notes the dtype of every matrix product."""

    def __init__(self):
        super().__init__()
        self.dtypes = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket.__name__ in ("mm", "addmm", "bmm"):
            self.dtypes.add(args[-1].dtype)
        return func(*args, **(kwargs or {}))


def test_a_product_may_take_its_factors_by_keyword(tf32):
    a, y = torch.eye(2), torch.tensor([[3.0, 0.5]])
    fit = fn.Smooth(lambda x: (torch.nn.functional.linear(input=x, weight=a) - y).square().sum(1) / 2)
    with Products() as products:
        x = ta.solve(ta.Composite(fit, fn.L1(1.0), x0=0 * y)).x
    close(x, torch.tensor([[2.0, 0.0]]), 1e-3)
    assert torch.float64 in products.dtypes


def test_a_denoiser_keeps_the_precision_that_the_user_set(tf32):
    network, y = torch.nn.Linear(4, 4), torch.randn(2, 4)
    with Products() as products, torch.no_grad():
        ta.DouglasRachford(step=1.0, tol=0, max_iter=2)(ta.Composite(fn.SquaredL2(center=y), fn.Denoiser(network)))
    assert products.dtypes == {torch.float32}


def test_products_stay_single_on_a_cpu_that_would_not_round_them(tf32, monkeypatch):
    fine = 1 + torch.rand(256, 256)
    if not torch.equal(fine @ torch.eye(256), fine):
        pytest.skip("this CPU rounds to TF32")
    monkeypatch.setattr(precision, "_in_double", None)
    close(ta.layers.SparseCode(torch.eye(2), fn.NonNegative())(torch.tensor([3.0, -1.0])), torch.tensor([3.0, 0]), 1e-3)
