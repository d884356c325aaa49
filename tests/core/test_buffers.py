import pytest
import torch

import torch_admm as ta
from tests.pytorch.table import close, draw, evaluate, over, reference
from torch_admm._core import buffers
from torch_admm.functions import _tall


@pytest.fixture
def made(monkeypatch):
    """The sizes of the buffers that are made, where every tensor counts as large."""
    sizes, aligned = [], buffers._aligned
    monkeypatch.setattr(buffers, "_LARGE", 1)
    monkeypatch.setattr(buffers, "_aligned", lambda size: sizes.append(size) or aligned(size))
    return sizes


def test_memory_is_reused_only_once_no_view_of_it_is_left(made):
    x = torch.ones(3, 4)
    assert buffers.room(x) is None
    with buffers.Buffers():
        row = buffers.difference(x, 3 * x)[0]
        place, other = row.data_ptr(), buffers.difference(x, x)
        assert other.data_ptr() != place and row.tolist() == [-2] * 4
        del row
        assert buffers.room(x).data_ptr() == place
        assert buffers.room(x.mT) is buffers.room(x, x.double()) is buffers.room(x, x.clone().requires_grad_()) is None
    assert made == [48, 48]


@over(["SparseCode", "Deblur", "RobustPCA", "MatrixCompletion", "DouglasRachford", "InertialADMM"])
def test_buffers_change_no_value_and_no_gradient(case, request):
    expected, made = reference(case.name), request.getfixturevalue("made")
    close(evaluate(case.model(), case.data), expected, 1e-10)
    assert made


def test_more_iterations_need_no_more_buffers(made):
    def count(iterations):
        made.clear()
        ta.layers.Lasso(draw(30, 80), 0.1, step=1.0, tol=0, max_iter=iterations)(draw(20, 30))
        return len(made)

    assert 0 < count(40) == count(4)


def test_a_tall_product_in_pieces_is_the_product(made, monkeypatch):
    monkeypatch.setattr(_tall, "_LARGE", 1)
    monkeypatch.setattr(_tall, "_PIECE", 64)
    x, small = draw(1, 101, 7), draw(1, 7, 5, seed=1)
    with buffers.Buffers():
        close(_tall.times(x.float(), small.float()), x @ small)
    assert made
