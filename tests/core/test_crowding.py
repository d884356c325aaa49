import math
import threading

import pytest
import torch

import torch_admm as ta
from torch_admm._core import crowding, implicit
from torch_admm._core.crowding import Usage
from torch_admm.engine import loop

needs_openmp = pytest.mark.skipif(crowding._set_openmp is None, reason="PyTorch's OpenMP is out of reach")


@pytest.mark.parametrize(
    ("own", "busy", "idle", "cores", "free"),
    [
        (2.0, 2.02, 0.0, 2, math.inf),
        (1.0, 1.1, 0.9, 2, math.inf),
        (1.33, 2.0, 0.0, 2, 1),
        (0.5, 2.0, 0.0, 2, 0),
        (4.0, 7.0, 1.0, 8, 5),
        # A hypervisor takes half a core, and a system that tells nothing.
        (1.0, 1.0, 0.5, 2, math.inf),
        (1.0, 0.0, 0.0, 2, math.inf),
    ],
)
def test_free_cores_are_those_that_others_did_not_use_in_a_second(own, busy, idle, cores, free):
    assert Usage(8.0, 3 + own, 5 + busy, 6 + idle, cores).free_since(Usage(7.0, 3, 5, 6, cores)) == free


@pytest.fixture
def counts(monkeypatch):
    """The thread counts at each test and each backward solve, with two threads set and one core free."""
    seen, before = [], torch.get_num_threads()
    monkeypatch.setattr(crowding, "_free_cores", lambda: 1)
    for owner, name in ((loop.Tracker, "enter"), (implicit, "_linear")):
        monkeypatch.setattr(owner, name, noting(seen, getattr(owner, name)))
    torch.set_num_threads(2)
    yield seen
    torch.set_num_threads(before)


def noting(seen, call):
    return lambda *args: seen.append(torch.get_num_threads()) or call(*args)


def denoise():
    return ta.layers.TVDenoise(0.01, tol=1e-2)(torch.rand(128, 128, requires_grad=True))


@needs_openmp
def test_a_crowded_solve_and_its_backward_take_one_thread_and_give_the_count_back(counts):
    before = torch.__config__.parallel_info()
    denoise().sum().backward()
    assert len(counts) > 1 and set(counts) == {1}
    assert torch.__config__.parallel_info() == before


@needs_openmp
def test_other_threads_keep_their_count_and_an_error_gives_it_back(counts, monkeypatch):
    def interrupt(*_):
        other = threading.Thread(target=lambda: counts.append(torch.get_num_threads()))
        other.start()
        other.join()
        raise KeyboardInterrupt(torch.get_num_threads())

    monkeypatch.setattr(loop.Tracker, "enter", interrupt)
    with pytest.raises(KeyboardInterrupt, match="1"):
        denoise()
    assert (counts, torch.get_num_threads()) == ([2], 2)


def test_deterministic_algorithms_keep_the_count(counts, monkeypatch):
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    with crowding.Crowding():
        crowding.give_way([torch.empty(128, 128)])
        assert torch.get_num_threads() == 2
