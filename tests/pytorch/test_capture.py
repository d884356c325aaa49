"""A fixed count and a network do nothing that the capture of a CUDA graph refuses."""

import pytest
import torch

import torch_admm as ta
from benchmarks.counting import Launches
from tests.pytorch.table import CASES, NETWORKS, close, draw, evaluate, over

with_networks = over([*CASES, *NETWORKS[1:]])
# The other models decompose a matrix, and PyTorch reads whether that succeeded.
capturable = over(["TVDenoise", "Deblur", "LearnedDenoise", "Unrolled-Deblur"])
both_modes = pytest.mark.parametrize("backward", ["implicit", "unrolled"])


def counted(model, x):
    with Launches() as launches:
        evaluate(model, x)
    return launches


def test_copies_from_the_host_are_counted():
    number, x = torch.ones(()), torch.ones(3, device="meta")
    with Launches() as launches:
        number.to("meta"), x.copy_(number), x.new_tensor([1.0]), x.fill_(number), x * number
    assert launches.uploads == 3


@with_networks
@both_modes
def test_nothing_is_copied_from_the_host_or_read_forward_or_backward(case, backward):
    model = case.fixed(2, backward=backward)
    assert not counted(model, case.data).reads
    assert not counted(model.to("meta"), case.data.to("meta")).uploads


@pytest.mark.parametrize("size", [9, 34])
def test_the_fixed_count_of_a_derivative_agrees_with_the_one_that_stops_by_itself(size):
    layer, y = ta.layers.TVDenoise(0.05, tol=0, max_iter=60), draw(2, size, size)
    with Launches() as launches:
        found = evaluate(layer, y)
    assert not launches.reads
    close(found, evaluate(layer, y), 1e-4)


@capturable
@both_modes
def test_the_models_without_a_dense_matrix_decompose_nothing(case, backward):
    assert not counted(case.fixed(2, backward=backward), case.data).decompositions


@pytest.mark.cuda
@capturable
@both_modes
def test_a_captured_graph_gives_the_values_and_gradients_of_new_data(case, backward):
    model, x, new = case.fixed(6, backward=backward).cuda(), case.data.cuda(), draw(*case.data.shape, seed=5).cuda()
    stream, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    stream.wait_stream(torch.cuda.current_stream())
    # The first call makes cuFFT's plans and cuBLAS's workspace, which a capture can't.
    with torch.cuda.stream(stream):
        evaluate(model, x)
    torch.cuda.current_stream().wait_stream(stream)
    with torch.cuda.graph(graph, stream=stream):
        results = evaluate(model, x)
    x.copy_(new)
    graph.replay()
    close(results, evaluate(model, new), 1e-9)
