"""`LearnedPrior`: its formula, its bounds, and the solves that it is a term of."""

import copy
import pickle

import pytest
import torch

import torch_admm as ta
from torch_admm import functions as fn
from torch_admm import operators as op
from torch_admm.solvers.choice import choose_solver

SIDE = 20


def scrambled(noise=0.1):
    """A small prior with weights that have no structure."""
    torch.manual_seed(0)
    prior = fn.LearnedPrior(noise, filters=8, pools=8, size=5).double()
    with torch.no_grad():
        for parameter in prior.parameters():
            parameter.add_(0.5 * torch.randn_like(parameter))
    return prior


def picture():
    rows, columns = torch.meshgrid(*(torch.linspace(-1, 1, SIDE),) * 2, indexing="ij")
    return (0.3 + 0.1 * rows + 0.5 * (rows**2 + (columns - 0.2) ** 2 < 0.4))[None]


def test_gradient_is_that_of_the_value():
    prior = scrambled(torch.tensor([0.02, 0.3]).view(2, 1, 1, 1))
    for x in (torch.rand(2, 3, 4, 7, dtype=torch.float64), torch.rand(2, 1, 1, 2, dtype=torch.complex128)):
        torch.testing.assert_close(prior.grad(x), torch.autograd.grad(prior(x.requires_grad_()).sum(), x)[0])


def test_pictures_count_one_by_one_whichever_way_they_are_turned():
    x, levels = torch.rand(2, 2, 5, 8, dtype=torch.float64), (0.02, 0.3)
    apart = torch.stack([scrambled(level)(x[i]).sum() for i, level in enumerate(levels)])
    prior = scrambled(torch.tensor(levels, dtype=torch.float64).view(2, 1, 1, 1))
    for turned in (x, x.flip(-1), x.flip(-2), x.mT, x + 3, torch.complex(x[:, :1], x[:, 1:])):
        torch.testing.assert_close(prior(turned), apart)


@pytest.mark.parametrize("height", [9, 16, 29])
def test_a_large_picture_gives_in_strips_what_it_gives_whole(height, monkeypatch):
    prior, x = scrambled(), torch.rand(2, height, 7, dtype=torch.float64, requires_grad=True)
    value = prior(x)
    gradient = torch.autograd.grad(value.sum(), x)[0]
    monkeypatch.setattr("torch_admm.functions.prior._GROUP_PIXELS", 1)
    torch.testing.assert_close(prior(x), value)
    torch.testing.assert_close(prior.grad(x), gradient)


def test_a_large_batch_gives_what_its_samples_give():
    x, levels = torch.rand(3, 80, 80, dtype=torch.float64), torch.tensor([0.02, 0.1, 0.3], dtype=torch.float64)
    whole, apart = scrambled(levels.view(3, 1, 1)), list(zip(map(scrambled, levels), x[:, None], strict=True))
    torch.testing.assert_close(whole(x), torch.cat([prior(one) for prior, one in apart]))
    torch.testing.assert_close(whole.grad(x), torch.cat([prior.grad(one) for prior, one in apart]))


@pytest.mark.parametrize("shape", [(1, 1), (2, 9), (12, 11)])
@pytest.mark.parametrize("make", [scrambled, lambda: fn.LearnedPrior.pretrained(0.05).double()])
def test_curvature_bounds_the_hessian(make, shape):
    prior, flat = make(), torch.zeros(1, *shape, dtype=torch.float64)
    bounds, units = prior.curvature(flat), 1e-7 * torch.eye(flat.numel(), dtype=flat.dtype).view(-1, *shape)
    assert not bounds.estimated
    for size in (0.0, 0.03, 0.3):
        x = size * torch.randn_like(flat)
        with torch.no_grad():
            values = torch.linalg.eigvalsh((prior.grad(x + units) - prior.grad(x)).flatten(1) / 1e-7)
        assert bounds.lower - 1e-6 <= values[0] and values[-1] <= bounds.lipschitz + 1e-6
        assert size or min(shape) < 10 or values[-1] > 0.9 * bounds.lipschitz


def test_shipped_prior_is_small_frozen_and_an_ordinary_module():
    prior, x = fn.LearnedPrior.pretrained(0.1), picture()
    assert sum(parameter.numel() for parameter in prior.parameters()) < 20_000
    assert not prior(x).requires_grad
    blank = fn.LearnedPrior()
    blank.load_state_dict(prior.state_dict())
    for twin in (blank, copy.deepcopy(prior), pickle.loads(pickle.dumps(prior))):
        assert twin(x) == prior(x)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fn.LearnedPrior.pretrained(-0.1), "noise must be above 0"),
        (lambda: fn.LearnedPrior.pretrained(torch.tensor([[[0.1]], [[float("nan")]]])), "noise must be above 0"),
        (lambda: fn.LearnedPrior.pretrained(torch.ones(3)), "one value for each picture"),
        (lambda: fn.LearnedPrior(filters=12), "multiple of 8"),
        (lambda: fn.LearnedPrior(size=4), "odd"),
        (lambda: fn.LearnedPrior()(torch.ones(4, 4)), "batch axis"),
        (lambda: fn.LearnedPrior()(ta.Variable(4)), "height, width"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def operators():
    shape, seen = (SIDE, SIDE), torch.rand(SIDE, SIDE, generator=torch.Generator().manual_seed(1)) < 0.6
    return {
        "denoising": (op.Identity(), 0.1, 1.0),
        "deblurring": (op.Convolution(torch.ones(3, 3) / 9, shape, "reflect"), 0.01, 0.03),
        "inpainting": (op.Mask(seen), 0.01, 0.03),
        "tomography": (op.Radon(shape, torch.arange(8) * 22.5), 0.05, 1.0),
        "fourier": (op.Mask(seen | (torch.eye(SIDE) > 0)) @ op.FFT(shape), 0.01, 0.03),
    }


@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("name", operators())
def test_a_problem_with_a_quadratic_data_term_converges_under_a_guarantee(name, bounded):
    torch.manual_seed(0)
    (A, noise, weight), truth, prior = operators()[name], picture(), fn.LearnedPrior.pretrained(0.1)
    b, x = A(truth) + noise * torch.randn_like(A(truth)), ta.Variable(SIDE, SIDE)
    problem = ta.Problem(fn.SquaredL2()(A(x) - b) + weight * prior(x), [x >= 0.25, x <= 1] * bounded)
    solution = ta.solve(problem, history=True)
    assert solution.converged.all() and solution.guarantee.holds and "PANOC" in solution.guarantee.theorem
    back = A.adjoint(b).real
    assert (solution.x - truth).norm() < 0.75 * ((back * truth).sum() / back.square().sum() * back - truth).norm()
    at = solution.x.double().requires_grad_()
    (pull,) = torch.autograd.grad(weight * prior(at).sum(), at)
    slope = pull + A.adjoint(A(solution.x) - b).real
    free = (at > 0.25) | (slope < 0) if bounded else torch.ones_like(at, dtype=torch.bool)
    assert (slope * free).norm() < 2e-3 * pull.norm()
    assert not bounded or solution.x.min() == 0.25


def test_every_statement_of_denoising_has_one_answer():
    torch.manual_seed(0)
    y, prior = (picture() + 0.1 * torch.randn(2, SIDE, SIDE))[:, 5:13, :8], fn.LearnedPrior.pretrained(0.1)
    fit, x, expected = fn.SquaredL2(center=y), ta.Variable(8, 8), prior.prox(y, 1.0)
    stated = ta.Problem(1e3 * fn.SquaredL2()(x - y) + 1e3 * prior(x))
    assert "ForwardBackward" in ta.explain(stated)
    for problem in (ta.Composite(fit, prior), ta.Composite(prior, fit), stated):
        solution = ta.solve(problem)
        torch.testing.assert_close(solution.x, expected, rtol=0, atol=1e-4)
        assert ta.solve(problem, solution).iterations.max() <= 2
    torch.testing.assert_close(ta.solve(ta.Composite(fit, prior)).dual, y - expected, rtol=0, atol=1e-4)


def test_a_bad_sample_changes_no_other_and_spoils_no_gradient():
    prior, y = scrambled(), torch.rand(3, 5, 5, dtype=torch.float64)
    y[0, 2, 2], y[1] = torch.nan, 0.5
    solution = ta.solve(ta.Composite(fn.SquaredL2(center=y), prior), on_failure="ignore")
    assert solution.status.tolist() == [ta.Status.NON_FINITE, ta.Status.CONVERGED, ta.Status.CONVERGED]
    torch.testing.assert_close(solution.x[1], y[1])
    torch.testing.assert_close(solution.x[2:], prior.prox(y[2:], 1.0), rtol=0, atol=1e-6)
    solution.x[1:].square().sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in prior.parameters())


@pytest.mark.parametrize("backward", ["implicit", "unrolled", "checkpoint"])
def test_gradients_match_finite_differences(backward):
    noise = torch.nn.Parameter(torch.tensor(0.1, dtype=torch.float64))
    prior, y = scrambled(noise), 0.2 * torch.randn(1, 4, 5, dtype=torch.float64)
    y, x = y.requires_grad_(), ta.Variable(4, 5)

    def loss(**options):
        problem = ta.Problem(fn.SquaredL2()(x - y) + prior(x), [x >= -0.05])
        return ta.solve(problem, tol=1e-11, **options).x.exp().sum()

    sources = [y, *prior.parameters()]
    directions = [torch.randn_like(source) for source in sources]
    grads = torch.autograd.grad(loss(backward=backward), sources)
    with torch.no_grad():
        values = []
        for length in (1e-6, -2e-6):
            for source, direction in zip(sources, directions, strict=True):
                source.add_(length * direction)
            values.append(loss())
    slope = sum((grad * direction).sum() for grad, direction in zip(grads, directions, strict=True))
    torch.testing.assert_close(slope, (values[0] - values[1]) / 2e-6, rtol=1e-4, atol=0)


def test_a_term_of_an_orthogonal_transform_has_its_subgradient_as_multiplier():
    torch.manual_seed(0)
    y, prior, W = torch.rand(1, 4, 4, dtype=torch.float64), scrambled(), 2 * op.Wavelet((4, 4))
    x = ta.Variable(4, 4)
    solution = ta.solve(ta.Problem(fn.SquaredL2()(x - y) + prior(x) + fn.L1(0.1)(W(x))), tol=1e-9)
    z, pull = W(solution.x), -W(solution.x - y + prior.grad(solution.x)) / 4
    zero = z.abs() < 1e-9
    assert solution.guarantee.holds and zero.any() and not zero.all() and pull.abs().max() <= 0.1 + 1e-7
    torch.testing.assert_close(pull[~zero], 0.1 * z[~zero].sign())


def test_solver_follows_what_is_known_of_the_other_terms():
    prior, y, x, w = scrambled(), torch.ones(1, 4, 4, dtype=torch.float64), ta.Variable(4, 4), ta.Variable(4, 4)

    def solver(terms, **options):
        return type(choose_solver(ta.Problem(prior(x) + terms), **options)).__name__

    assert solver(fn.SquaredL2()(x + w - y) + fn.L1()(w)) == solver(fn.Huber()(x - y)) == "ForwardBackward"
    assert solver(fn.SquaredL2()(x - y), step=0.01) == "DouglasRachford"
    assert solver(fn.Lp(1.0, 4)(x - y)) == solver(fn.Smooth(lambda v: v.exp().sum((1, 2)))(x)) == "DouglasRachford"
    assert solver(fn.SquaredL2()(x - y) + fn.L1()(op.Gradient((4, 4))(x))) != "ForwardBackward"
