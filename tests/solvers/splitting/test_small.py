"""The NumPy step for small problems gives what the torch path gives."""

from unittest import mock

import pytest
import torch

import torch_admm as ta
from torch_admm import functions as fn
from torch_admm import operators as op
from torch_admm.layers import Lasso, TVDenoise
from torch_admm.solvers.splitting.small import Small


def draw(*shape):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(len(shape)))


def own(g, A, shape, weight=1.0, **starts):
    return lambda **options: ta.ADMM(**options)(ta.Composite(fn.SquaredL2(weight, draw(3, *shape)), g, A, **starts))


EACH = torch.tensor([0.1, 0.0, 0.4], dtype=torch.float64)
SOLVES = {
    "signals": lambda **options: TVDenoise(0.3, 1, **options).solve(draw(3, 7)),
    "images": lambda **options: TVDenoise(EACH[:, None, None], **options).solve(draw(3, 4, 5)),
    "a weight for each pixel": lambda **options: TVDenoise(draw(4, 5).abs(), 2, False, **options).solve(draw(3, 4, 5)),
    "volumes": lambda **options: TVDenoise(0.2, 3, **options).solve(draw(2, 3, 2, 4)),
    "a wide matrix": own(fn.L1(0.2), draw(2, 5), (5,), EACH[:, None] + 1, x0=draw(3, 5), dual0=draw(3, 2)),
    "a wide lasso": lambda **options: Lasso(draw(3, 5), EACH[:, None], **options).solve(draw(3, 3)),
    "a tall group lasso": lambda **options: ta.ADMM(**options)(
        ta.Composite(fn.LeastSquares(draw(6, 4), draw(3, 2, 6)), fn.GroupL2(2.0))
    ),
    "groups of a tall matrix": own(fn.GroupL2(0.5), draw(6, 4), (2, 4)),
}


def both_paths(job):
    with mock.patch.object(Small, "steps", autospec=True, side_effect=Small.steps) as spy:
        found = job()
    assert spy.called
    with mock.patch.object(Small, "available", return_value=False):
        return found, job()


@pytest.mark.parametrize("name", list(SOLVES))
@pytest.mark.parametrize("options", [{"relaxation": 1.5}, {}], ids=["relaxed", "auto"])
def test_the_iterates_are_those_of_the_torch_path(name, options):
    found, expected = both_paths(lambda: SOLVES[name](tol=0, max_iter=8, **options))
    for field in ("x", "dual", "residual"):
        torch.testing.assert_close(getattr(found, field), getattr(expected, field), atol=1e-8, rtol=0)


@pytest.mark.filterwarnings("error")
def test_an_overflowing_sample_spoils_no_other_and_does_not_warn():
    y = torch.tensor([[0.0, 4.0], [3e38, -3e38]])
    x = TVDenoise(0.5, 1, on_failure="ignore")(y)
    torch.testing.assert_close(x[0], torch.tensor([0.5, 3.5]), atol=1e-3, rtol=0)


def test_a_subclass_keeps_its_own_prox():
    class Positive(fn.L1):
        sliceable = True

        def prox(self, v, step):
            return super().prox(v, step).relu()

    problem = ta.Composite(fn.SquaredL2(center=torch.tensor([[4.0, 0.0]])), Positive(0.5), op.Gradient((2,)))
    torch.testing.assert_close(ta.ADMM()(problem).x, torch.full((1, 2), 2.0), atol=1e-3, rtol=0)
