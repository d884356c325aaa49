"""Functions under the rest of PyTorch. Compilation is slow, so it takes one function of each kind of rule."""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from torch_admm import functions as fn


@pytest.mark.parametrize(
    "make",
    [
        lambda w: fn.Scaled(2 * fn.L1(w), w),
        lambda w: fn.Tilted(fn.GroupL2(w, dim=-2), ridge=0.5),
        lambda w: fn.Spectral(fn.MCP(w, 3.0)),
        fn.TV1D,
    ],
)
@pytest.mark.full_graph
def test_a_function_built_inside_a_full_graph(make):
    def run(v, w):
        return make(w).prox(v, 0.7)

    inputs = (torch.randn(2, 3, 3, requires_grad=True), torch.tensor(0.4, requires_grad=True))
    torch.compiler.reset()
    results = torch.compile(run, fullgraph=True, backend="aot_eager")(*inputs), run(*inputs)
    assert_close(*results)
    assert_close(*(torch.autograd.grad(y.sin().sum(), inputs) for y in results))


def test_checkpointing_and_batched_gradients(entry):
    f, v, g = entry.make(), entry.draw().requires_grad_(), entry.draw()
    x = f.prox(v, 0.5)
    expected = torch.autograd.grad(x, v, g, retain_graph=True)[0]
    assert_close(torch.autograd.grad(checkpoint(f.prox, v, 0.5, use_reentrant=False), v, g)[0], expected)
    if entry.twice or isinstance(f, fn.Spectral | fn.Eigen):
        assert_close(torch.autograd.grad(x, v, torch.stack([g, -g]), is_grads_batched=True)[0][1], -expected)


@pytest.mark.fake_cuda
def test_a_prox_stays_on_the_device_and_reads_no_value(entry):
    f, shape = entry.make(), entry.draw().shape
    if f.iterative:
        return
    with FakeTensorMode(), torch.no_grad():
        f = f.mapped(len(shape), lambda d: torch.empty(d.tensor.shape, dtype=d.tensor.dtype, device="cuda"))
        assert f.prox(torch.empty(shape, dtype=torch.float64, device="cuda"), 0.5).is_cuda
