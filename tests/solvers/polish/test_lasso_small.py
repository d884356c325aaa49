"""Small lassos are pivoted in NumPy at their first iteration."""

import pytest
import torch

from torch_admm.layers import Lasso


@pytest.mark.parametrize("shape", [(1, 1), (4, 9), (9, 4), (3, 5, 6)])
@pytest.mark.parametrize("weight", [0.01, 0.3, 100.0])
def test_a_small_lasso_meets_its_optimality_conditions_at_once(shape, weight):
    A, b = torch.randn(shape, dtype=torch.float64), torch.randn(3, shape[-2], dtype=torch.float64)
    solution = Lasso(A, weight).solve(b)
    x = solution.x
    pull = (A.mT @ (b[..., None] - A @ x[..., None]))[..., 0]
    assert solution.iterations.tolist() == [1, 1, 1]
    assert (pull.abs() <= weight + 1e-10).all()
    torch.testing.assert_close(pull * x.sign(), weight * x.sign().abs(), atol=1e-10, rtol=0)
