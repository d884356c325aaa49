"""Singular matrices on which LAPACK's single-precision reduction underflows."""

import pytest
import torch
from torch.testing import assert_close

import torch_admm as ta
from torch_admm import functions as fn


@pytest.mark.parametrize("n", [6, 9, 10, 12])
@pytest.mark.parametrize("mapped", [False, True])
def test_a_matrix_of_rank_one_with_zero_rows_is_its_own_projection(n, mapped):
    trace = torch.eye(n).flatten()
    X = torch.outer(trace, trace)[None]
    projected = torch.func.vmap(lambda X: fn.PSD().prox(X, 1.0))(X[None])[0] if mapped else fn.PSD().prox(X, 1.0)
    assert_close(projected, X, atol=1e-4, rtol=0)


@pytest.mark.parametrize("n", [6, 9])
def test_a_bound_on_a_trace(n):
    # With the trace at n, the determinant is largest at the identity.
    X = ta.Variable(n, n)
    solution = ta.ADMM(polish=False)(
        ta.Problem(fn.NegLogDet()(X) + fn.L1(0.1)(X), [X.trace() <= torch.tensor([n + 0.0])])
    )
    assert_close(solution.x[0], torch.eye(n), atol=2e-3, rtol=0)
