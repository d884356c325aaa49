"""The path that a GPU takes gives the CPU's results in few operations."""

import pytest
import torch

import torch_admm as ta
from benchmarks.counting import Launches
from benchmarks.launches import LAYERS, RELEASED, count
from tests.pytorch.table import close, draw, evaluate, over, reference
from torch_admm import functions as fn
from torch_admm import operators as op


def test_the_counter_sees_operations_and_reads_but_no_views():
    x = draw(4, 3)
    with Launches() as counted:
        (x.mT[1:].unsqueeze(0) + 1).sum().item(), x[x > 0], x.cpu()
    assert counted.operations == {"add": 1, "sum": 1, "_local_scalar_dense": 1, "gt": 1, "index": 1}
    assert counted.reads.total() == 3


@pytest.mark.parametrize("name", LAYERS)
def test_a_default_call_takes_about_half_of_the_released_operations_and_reads(name):
    passes, (operations, reads) = count(*LAYERS[name]()), RELEASED[name]
    # Deblurring also settles its groups of differences for the gradient's sake.
    assert sum(one.operations.total() for one in passes) <= (0.7 if "deblurring" in name else 0.5) * operations
    assert 2 * sum(one.reads.total() for one in passes) <= reads


@over(["Lasso", "SparseCode", "TVDenoise", "Deblur", "RobustPCA", "ADMM", "InertialADMM"])
def test_it_agrees_with_the_cpu(case):
    with Launches():
        found = evaluate(case.model(), case.data)
    close(found, reference(case.name))


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("shape", [(5,), (1, 4), (2, 3), (3, 1, 4)])
def test_gathered_differences_are_the_differences_and_their_adjoint(shape, periodic):
    x = torch.complex(draw(2, 3, *shape), draw(2, 3, *shape, seed=1))
    A = ta.Composite(fn.SquaredL2(center=x), fn.L1(), op.Gradient(shape, periodic)).bound().A
    ends = [(dim, x.narrow(dim, 0 if periodic else -1, 1)) for dim in range(-len(shape), 0)]
    expected = torch.stack([x.diff(dim=dim, append=end) for dim, end in ends], 2)
    y = draw(*expected.shape, seed=2).to(x)
    with Launches() as counted:
        image, pulled = A(x), A.adjoint(y)
    assert counted.operations["index_select"] == 2
    close(image, expected, 1e-14)
    close((x * pulled).sum(), (expected * y).sum(), 1e-13)


def test_reads_are_skipped_while_the_end_is_far_and_few_iterations_are_lost():
    layer, y = ta.layers.TVDenoise(0.2, penalty=1.0, tol=1e-4), draw(2, 12, 12)
    plain = layer.solve(y).iterations
    with Launches() as counted:
        solution = layer.solve(y)
    tests = sum(layer.solver.is_test(None, k) for k in range(1, int(plain.max()) + 1))
    assert solution.converged.all() and (solution.iterations <= 1.2 * plain).all()
    assert counted.reads["cpu"] <= 0.75 * tests


@pytest.mark.parametrize("batch", [1, 5, 40])
def test_pivoting_meets_the_lassos_optimality_conditions(batch):
    A, b, weight = (
        draw(batch, 10, 30),
        draw(batch, 10, seed=1),
        0.3 * draw(30, seed=2).abs().index_fill(0, torch.tensor(3), 0),
    )
    with Launches() as counted:
        x = ta.layers.Lasso(A, weight)(b)
    pull = (A.mT @ (b[..., None] - A @ x[..., None]))[..., 0]
    assert counted.operations["linalg_cholesky_ex"] and not counted.reads["index"]
    close(pull, torch.where(x == 0, pull.clamp(-weight, weight), weight * x.sign()), 1e-10)
