"""Seven imaging problems, each as it is stated and as the parts of a primal-dual loop in plain torch."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

import torch_admm as ta
from benchmarks.images import camera_shake, noisy, picture
from torch_admm import functions as fn
from torch_admm import operators as op

Map = Callable[[Tensor], Tensor]
Prox = Callable[[Tensor, float], Tensor]


@dataclass
class Dual:
    """A term g(Kx): K, its adjoint, and the prox of g's conjugate."""

    forward: Map
    adjoint: Map
    prox: Prox


@dataclass
class Case:
    """`state` builds the problem, `objective` judges any solver's x, and the rest is what a loop needs."""

    state: Callable[[], ta.Problem]
    objective: Callable[[Tensor], Tensor]
    duals: list[Dual]
    prox: Prox
    zero: Tensor


def _grad(x: Tensor) -> Tensor:
    g = x.new_zeros(*x.shape[:-2], 2, *x.shape[-2:])
    torch.sub(x[..., 1:, :], x[..., :-1, :], out=g[..., 0, :-1, :])
    torch.sub(x[..., 1:], x[..., :-1], out=g[..., 1, :, :-1])
    return g


def _grad_adjoint(g: Tensor) -> Tensor:
    down, across = g[..., 0, :-1, :], g[..., 1, :, :-1]
    x = pad(down, (0, 0, 1, 0))
    x[..., :-1, :] -= down
    x[..., 1:] += across
    x[..., :-1] -= across
    return x


def _lengths(y: Tensor, dims: tuple[int, ...] = (-3,)) -> Tensor:
    return (y.real.square() + y.imag.square() if y.is_complex() else y.square()).sum(dims, keepdim=True).sqrt()


def _ball(radius: float, dims: tuple[int, ...] = (-3,)) -> Prox:
    return lambda y, _: y * (radius / _lengths(y, dims).clamp(min=radius))


def _tv(x: Tensor) -> Tensor:
    return _lengths(_grad(x)).sum()


def _tv_dual(weight: float) -> Dual:
    return Dual(_grad, _grad_adjoint, _ball(weight))


def _fit(A: op.Operator, b: Tensor) -> Dual:
    return Dual(A, A.adjoint, lambda y, step: torch.sub(y, b, alpha=step) / (1 + step))


def _squares(r: Tensor) -> Tensor:
    return r.abs().double().square().sum() / 2


def _cached(A: op.Operator) -> op.Operator:
    """The loop gets a copy that keeps its transfer function, as one does within a solve."""
    return A.mapped(3, lambda datum: datum.tensor)


def _random(like: Tensor) -> Tensor:
    return torch.rand(like.shape, generator=torch.Generator().manual_seed(1))


def _truth(n: int, number: int) -> Tensor:
    return avg_pool2d(picture(number)[None], 512 // n)


def _bell(size: int, width: float) -> Tensor:
    line = (-((torch.arange(size) - size // 2) / width).square() / 2).exp()
    return torch.outer(line, line) / line.sum() ** 2


def _variation(weight: float, x: ta.Variable, n: int) -> object:
    return fn.GroupL2(weight, dim=-3)(op.Gradient((n, n))(x))


def tomography(n: int, device: torch.device) -> Case:
    A, weight = op.Radon((n, n), torch.arange(30) * 6.0), n / 128
    b = noisy(A(_truth(n, 9)), 0.004 * n).to(device)

    def state() -> ta.Problem:
        x = ta.Variable(n, n)
        return ta.Problem(fn.SquaredL2()(A(x) - b) + _variation(weight, x, n), [x >= 0])

    def objective(x: Tensor) -> Tensor:
        return _squares(A(x) - b) + weight * _tv(x)

    return Case(state, objective, [_fit(A, b), _tv_dual(weight)], lambda x, _: x.relu(), b.new_zeros(1, n, n))


def resonance(n: int, device: torch.device) -> Case:
    line, turns = torch.linspace(-1, 1, n), torch.polar(torch.ones(8), torch.arange(8) * torch.pi / 4)[:, None, None]
    offsets = torch.complex(*torch.meshgrid(line, line, indexing="ij")) - 1.3 * turns
    maps = torch.polar((-offsets.abs().square() / 2).exp(), offsets.angle())
    lines = (_random(line) < 0.2) | (torch.fft.fftfreq(n).abs() < 0.04)
    A = op.Mask(lines.expand(n, n).float()) @ op.FFT((n, n)) @ op.Coils(maps / _lengths(maps))
    clean, W = A(_truth(n, 10) + 0j), op.Wavelet((n, n))
    A, b = A.to(device), (noisy(torch.view_as_real(clean), 0.01) * lines[:, None]).to(device)
    b, shrink, kept = torch.view_as_complex(b), fn.L1(0.002), _cached(W.to(device))

    def state() -> ta.Problem:
        x = ta.Variable(n, n, complex=True)
        return ta.Problem(fn.SquaredL2()(A(x) - b) + fn.L1(0.002)(W(x)) + _variation(0.004, x, n))

    def objective(x: Tensor) -> Tensor:
        return _squares(A(x) - b) + 0.002 * W(x).abs().sum() + 0.004 * _tv(x)

    def prox(x: Tensor, step: float) -> Tensor:
        return kept.adjoint(shrink.prox(kept(x), step))

    return Case(state, objective, [_fit(_cached(A), b), _tv_dual(0.004)], prox, b.new_zeros(1, n, n))


def poisson(n: int, device: torch.device) -> Case:
    A: op.Operator = op.Convolution(_bell(9, 1.5), (n, n))
    counts = torch.poisson(A(100 * _truth(n, 11)).relu(), torch.Generator().manual_seed(0)).to(device)
    A = _cached(A.to(device))

    def state() -> ta.Problem:
        x = ta.Variable(n, n)
        return ta.Problem(fn.Poisson(counts)(A(x)) + _variation(0.03, x, n), [x >= 0])

    def objective(x: Tensor) -> Tensor:
        rate = A(x).double().clamp(min=1e-30)
        return (rate - counts + torch.xlogy(counts, counts / rate)).sum() + 0.03 * _tv(x)

    fit = Dual(A, A.adjoint, lambda y, step: (1 + y - torch.add((y - 1).square(), counts, alpha=4 * step).sqrt()) / 2)
    return Case(state, objective, [fit, _tv_dual(0.03)], lambda x, _: x.relu(), torch.zeros_like(counts))


def impulses(n: int, device: torch.device) -> Case:
    A: op.Operator = op.Convolution(camera_shake(5), (n, n), "reflect")
    clean = A(_truth(n, 12))
    b = torch.where(_random(clean) < 0.2, (_random(clean) < 0.1).float(), clean).to(device)
    A = _cached(A.to(device))

    def state() -> ta.Problem:
        x = ta.Variable(n, n)
        return ta.Problem(fn.L1()(A(x) - b) + _variation(0.05, x, n))

    def objective(x: Tensor) -> Tensor:
        return (A(x) - b).double().abs().sum() + 0.05 * _tv(x)

    fit = Dual(A, A.adjoint, lambda y, step: torch.sub(y, b, alpha=step).clamp(-1, 1))
    return Case(state, objective, [fit, _tv_dual(0.05)], lambda x, _: x, torch.zeros_like(b))


def _boxed(A: op.Operator, b: Tensor, weight: float, n: int, duals: list[Dual], prox: Prox) -> Case:
    def state() -> ta.Problem:
        x = ta.Variable(n, n)
        return ta.Problem(fn.SquaredL2()(A(x) - b) + _variation(weight, x, n), [x >= 0, x <= 1])

    def objective(x: Tensor) -> Tensor:
        return _squares(A(x) - b) + weight * _tv(x)

    return Case(state, objective, [*duals, _tv_dual(weight)], prox, b.new_zeros(1, n, n))


def inpainting(n: int, device: torch.device) -> Case:
    truth = _truth(n, 9)
    mask = (_random(truth) < 0.3).float().to(device)
    b = mask * noisy(truth, 0.02).to(device)
    return _boxed(op.Mask(mask), b, 0.01, n, [], lambda x, t: (torch.add(x, b, alpha=t) / (1 + t * mask)).clamp(0, 1))


def super_resolution(n: int, device: torch.device) -> Case:
    A = op.Downsample((n, n), 2) @ op.Convolution(_bell(7, 1.0), (n, n))
    b = noisy(A(_truth(n, 10)), 0.01).to(device)
    return _boxed(A.to(device), b, 0.002, n, [_fit(_cached(A), b)], lambda x, _: x.clamp(0, 1))


def generalised_variation(n: int, device: torch.device) -> Case:
    """The loop's variable is the picture and then the two planes of its slope."""
    b = noisy(_truth(n, 11), 0.1).to(device)

    def state() -> ta.Problem:
        x, w, D = ta.Variable(n, n), ta.Variable(2, n, n), op.Gradient((n, n))
        first, second = fn.GroupL2(0.08, dim=-3)(D(x) - w), fn.GroupL2(0.16, dim=(-4, -3))(D(w))
        return ta.Problem(fn.SquaredL2()(x - b) + first + second)

    first = Dual(
        lambda v: _grad(v[:, 0]) - v[:, 1:], lambda y: torch.cat((_grad_adjoint(y)[:, None], -y), 1), _ball(0.08)
    )
    second = Dual(lambda v: _grad(v[:, 1:]), lambda y: pad(_grad_adjoint(y), (0, 0, 0, 0, 1, 0)), _ball(0.16, (-4, -3)))

    def objective(v: Tensor) -> Tensor:
        slopes = 0.08 * _lengths(first.forward(v)).sum() + 0.16 * _lengths(second.forward(v), (-4, -3)).sum()
        return _squares(v[:, 0] - b) + slopes

    def prox(v: Tensor, step: float) -> Tensor:
        v[:, 0].add_(b, alpha=step).div_(1 + step)
        return v

    return Case(state, objective, [first, second], prox, b.new_zeros(1, 3, n, n))


CASES = {
    "CT, 30 angles, TV, x ≥ 0": tomography,
    "MRI, 8 coils, wavelets and TV": resonance,
    "Poisson deblurring, TV, x ≥ 0": poisson,
    "TV-ℓ1 deblurring, not periodic": impulses,
    "inpainting, TV, 0 ≤ x ≤ 1": inpainting,
    "2× super-resolution, the same": super_resolution,
    "total generalised variation": generalised_variation,
}
