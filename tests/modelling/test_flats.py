"""Under a count of nonzero differences, flat pieces are exactly flat, and the objective is that of the solution."""

import pytest
import torch
from torch.testing import assert_close

import torch_admm as ta
from torch_admm import functions as fn
from torch_admm import operators as op

Y = torch.tensor([0.1, -0.1, 0.05, 2, 2.1, 1.9], dtype=torch.float64)
MEANS = torch.tensor([0.05 / 3] * 3 + [2.0] * 3, dtype=torch.float64)
x = ta.Variable(6)
PENALTIES = {
    "diff": lambda: fn.L0(0.3)(x.diff()),
    "slices": lambda: 0.3 * fn.L0()(x[:-1] - x[1:]),
    "scaled": lambda: fn.L0(0.3)(x.diff() / 0.7),
    "Gradient": lambda: fn.L0(0.3)(op.Gradient((6,))(x)),
    "a matrix": lambda: fn.L0(0.3)(torch.eye(6).diff(dim=0) @ x),
    "a loop": lambda: sum(fn.L0(0.3)(x[i + 1] - x[i]) for i in range(5)),
    "Sparse": lambda: fn.Sparse(1)(x.diff()) + 0.3,
    "CappedL1": lambda: fn.CappedL1(3.0, 0.1)(x.diff()),
}


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("name", PENALTIES)
def test_a_step_in_a_signal(name, dtype):
    y = torch.stack([Y, Y.flip(0)]).to(dtype).requires_grad_()
    objective = fn.SquaredL2()(x - y) + PENALTIES[name]()
    solution = ta.solve(ta.Problem(objective))
    assert (solution.x.diff() != 0).tolist() == [[False, False, True, False, False]] * 2
    assert_close(solution.x[0], MEANS.to(dtype), atol=1e-3, rtol=0)
    expected = ((Y - MEANS).square().sum() / 2 + 0.3).expand(2).to(dtype)
    assert_close((solution.objective, solution.value(objective)), (expected, expected), atol=1e-4, rtol=0)
    assert_close(torch.autograd.grad(solution.x[0, 0], y)[0][0], (Y < 1).to(dtype) / 3, atol=1e-3, rtol=0)


def test_in_a_composite_and_beside_bounds_and_other_variables():
    found = ta.solve(ta.Composite(fn.SquaredL2(center=Y), fn.L0(0.3), op.Gradient((6,)))).x
    assert found.unique().numel() == 2
    t = ta.Variable()
    objective = fn.SquaredL2()(x - Y) + fn.L0(0.3)(10 * x.diff()) + fn.SquaredL2()(t - 1)
    solution = ta.solve(ta.Problem(objective, [x <= 1.9]))
    assert solution.value(x).unique().tolist() == pytest.approx([0.05 / 3, 1.9], abs=1e-5)
    assert solution.value(x).max() <= 1.9
    assert_close(solution.value(objective), solution.objective, atol=1e-5, rtol=0)


@pytest.mark.parametrize("penalty", [fn.L0(0.05), fn.Group(fn.L0(0.05), dim=-3)], ids=["entries", "groups"])
def test_a_square_in_an_image(penalty):
    clean = torch.nn.functional.pad(torch.ones(4, 4), (2, 3, 3, 2)).double()
    noisy = clean + 0.01 * torch.randn(9, 9, generator=torch.Generator().manual_seed(0))
    X = ta.Variable(9, 9)
    objective = fn.SquaredL2()(X - noisy) + penalty(op.Gradient((9, 9))(X))
    solution = ta.solve(ta.Problem(objective))
    # A group charges a pixel once for both its differences, which leaves the square's last corner free.
    pieces = clean.clone()
    pieces[6, 5] += isinstance(penalty, fn.Group)
    means = sorted(noisy[pieces == k].mean().item() for k in pieces.unique())
    assert solution.x.unique().tolist() == pytest.approx(means, abs=1e-5)
    assert_close(solution.value(objective), solution.objective, atol=1e-5, rtol=0)


@pytest.mark.parametrize("argument", [lambda: x.diff(2), lambda: x.diff() - 0.05, lambda: x[:3] + 0.3 * x[3:] - 0.6])
def test_where_no_point_has_exact_zeros_the_value_counts_those_of_the_prox(argument):
    fit, entries = fn.SquaredL2()(x - Y), argument()
    solution = ta.solve(ta.Problem(fit + fn.L0(0.3)(entries)))
    count = (solution.value(entries).abs() > 1e-4).sum()
    assert count < len(entries)
    assert_close(solution.value(fit + fn.L0(0.3)(entries)), solution.value(fit) + 0.3 * count)
    assert_close(solution.objective, solution.value(fit) + 0.3 * count, atol=1e-5, rtol=0)
