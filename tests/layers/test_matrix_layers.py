"""What all the matrix layers owe for degenerate data."""

import warnings

import pytest
import torch
from torch import nn

from torch_admm import ConvergenceWarning, layers


def weight():
    return nn.Parameter(torch.tensor(0.3))


def affinity(D):
    X, Y = layers.LatentLRR(weight())(D)
    return X, Y, layers.LatentLRR.affinity(X)


MASK = torch.arange(20).reshape(5, 4) % 7 != 3
CALLS = {
    "robust PCA": lambda M: layers.RobustPCA()(M),
    "noisy robust PCA": lambda M: layers.RobustPCA(weight(), noise=weight())(M, MASK),
    "completion": lambda M: (layers.MatrixCompletion()(M, MASK),),
    "noisy completion": lambda M: (layers.MatrixCompletion(weight())(M, MASK),),
    "graphical lasso": lambda M: (layers.GraphicalLasso(weight())(M @ M.mT),),
    "NMF": lambda M: (torch.matmul(*layers.NMF(2)(M)),),
    "NMF with ridges": lambda M: layers.NMF(2, (weight(), weight()))(M),
    "latent LRR": affinity,
}
MATRICES = {
    "zero": lambda: torch.zeros(5, 4),
    "zero row and column": lambda: nn.functional.pad(torch.rand(4, 3), (0, 1, 0, 1)),
    "rank one": lambda: torch.rand(5, 1) @ torch.rand(1, 4),
    "ones": lambda: torch.ones(5, 4),
    "tied": lambda: 2 * torch.eye(5, 4),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("matrix", MATRICES)
@pytest.mark.parametrize("call", CALLS)
def test_degenerate_data_give_finite_results_and_gradients(call, matrix, dtype):
    M = MATRICES[matrix]().to(dtype).requires_grad_()
    outputs = CALLS[call](M)
    with warnings.catch_warnings():
        # A factorisation of such data may not be unique, nor an exact completion's multiplier. The backward says so.
        degenerate = "NMF" in call or (call, matrix) == ("completion", "rank one")
        warnings.simplefilter("ignore" if degenerate else "error", ConvergenceWarning)
        sum(output.sum() for output in outputs).backward()
    assert all(output.isfinite().all() and output.dtype == dtype for output in outputs) and M.grad.isfinite().all()


@pytest.mark.parametrize("call", CALLS)
def test_an_empty_batch_and_integers(call):
    assert all(len(output) == 0 for output in CALLS[call](torch.zeros(0, 5, 4)))
    M = torch.randint(0, 9, (5, 4))
    torch.testing.assert_close(CALLS[call](M), CALLS[call](M.float()))
