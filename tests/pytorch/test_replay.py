"""Repeated solves on a GPU's branches are replayed from graphs, and give what a CPU gives."""

import contextlib
import threading
from unittest import mock

import pytest
import torch

import torch_admm as ta
from benchmarks.problem_set import CASES
from benchmarks.qp_problems import control_job, random_job
from tests.pytorch.graphs import simulated_graphs
from torch_admm import functions as fn
from torch_admm._core import capture, replay


@contextlib.contextmanager
def real_graphs():
    replays, plain = [], torch.cuda.CUDAGraph.replay
    with mock.patch.object(torch.cuda.CUDAGraph, "replay", lambda graph: replays.append(plain(graph))):
        yield replays


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def device(request):
    return request.param


def graphs(device):
    return real_graphs() if device == "cuda" else simulated_graphs()


def both_passes(solve, data, device):
    leaves = [datum.detach().to(device).requires_grad_() for datum in data]
    solution = solve(*leaves)
    x = solution.x[0] if isinstance(solution.x, tuple) else solution.x
    return [
        t.cpu() for t in (solution.status, x.detach()[solution.converged], *torch.autograd.grad(x.cos().sum(), leaves))
    ]


def agree_on_new_data(solve, draw, device, calls=4):
    """Every call's results are kept to the end, so that a later replay could have overwritten them."""
    with graphs(device) as replays:
        found = [both_passes(solve, draw(seed), device) for seed in range(calls)]
    for seed, results in enumerate(found):
        torch.testing.assert_close(results, both_passes(solve, draw(seed), "cpu"), rtol=1e-3, atol=1e-5)
    return len(replays)


@pytest.mark.parametrize("name", ["SVM", "logistic", "Markowitz", "nearest correlation"])
def test_the_interior_point_method_replays_its_steps(device, name):
    case = CASES[name]
    assert (
        agree_on_new_data(lambda *data: ta.solve(case.problem(*data)), lambda seed: case.data(2, seed=seed), device)
        > 12
    )


@pytest.mark.parametrize("job", [random_job(9, 5, False), random_job(9, 5, True), control_job(5, 3, 2, 4)])
def test_the_active_set_method_sees_new_matrices_and_bounds(device, job):
    A, l, u = job.stacked()

    def draw(seed):
        return job.P * (1 + seed), job.q - seed / 4, A * (1 + seed / 8)

    def solve(P, q, A):
        return ta.layers.QP().solve(P, q, A, l.to(q), u.to(q))

    assert agree_on_new_data(solve, draw, device, 5) > 6


def test_a_weight_that_is_a_number_may_change_between_replays(device):
    weights = iter([0.1, 0.2, 0.3, 0.4, 0.5] * 2)

    def solve(A):
        x = ta.Variable(3)
        return ta.InteriorPoint()(ta.Problem(fn.L1()(A @ x - 1) + fn.L2(next(weights))(x), [x <= 0.5]))

    A = torch.randn(2, 6, 3, dtype=torch.float64)
    assert agree_on_new_data(solve, lambda seed: (A,), device, 5) > 12


def test_a_failed_sample_in_a_replay_spoils_no_other(device):
    def solve(level):
        x = ta.Variable(3)
        problem = ta.Problem(fn.L2()(x - level.new_tensor([3.0, 0, 1])), [x.sum() == level, x >= 0, x <= 1])
        return ta.solve(problem, on_failure="ignore")

    levels = torch.tensor([[1.1, 2.2], [1.5, 0.5], [2.5, 1.2], [1.2, 4.0], [torch.nan, 1.7]], dtype=torch.float64)
    assert agree_on_new_data(solve, lambda seed: (levels[seed],), device, 5) > 12


def test_newtons_method_replays_its_line_search(device):
    def solve(y):
        x = ta.Variable(4)
        solution = ta.InteriorPoint()(ta.Problem(fn.SquaredL2()(x - y) + fn.Lp(1.5)(x.cumsum(-1)), [x >= -0.2]))
        assert solution.method == "semismooth Newton"
        return solution

    y = torch.arange(8.0, dtype=torch.float64).view(2, 4)
    assert agree_on_new_data(solve, lambda seed: (3 * (y + seed).sin(),), device) > 12


def test_a_users_code_runs_at_every_call(device):
    centre = torch.zeros((), dtype=torch.float64)

    def solve(shift):
        x = ta.Variable(3)
        centre.copy_(shift.detach().sum())
        cost = fn.Smooth(lambda x: (x - float(centre)).cosh().sum(1), convex=True)(x) + fn.L1(0.1)(x - shift)
        return ta.InteriorPoint()(ta.Problem(cost, [x.sum() <= 1]))

    agree_on_new_data(solve, lambda seed: (torch.tensor([[0.3, -0.2, 0.1 * seed]], dtype=torch.float64),), device)


@pytest.mark.parametrize(
    "wait",
    [lambda x: x * float(x.sum()), lambda x: x[x > 2], lambda x: torch.linalg.eigvalsh(x.diag()), torch.rand_like],
    ids=["read", "mask", "decomposition", "random"],
)
def test_what_a_capture_would_refuse_just_runs(device, wait):
    with graphs(device) as replays:
        for k in range(5):
            x = torch.arange(4.0, device=device) + k
            found = replay.replayed(x, wait, x)
            assert found.shape == wait(x).shape and (wait is torch.rand_like or torch.equal(found, wait(x)))
    assert not replays


def test_a_capture_that_fails_warns_once_and_changes_no_result(monkeypatch):
    case, captured = CASES["SVM"], capture.captured
    monkeypatch.setattr(capture, "_failed", failed := threading.Event())
    monkeypatch.setattr(capture, "_recorded", mock.Mock(side_effect=RuntimeError("operation not permitted")))
    real = mock.patch.multiple(capture, captured=captured, may_capture=lambda: not failed.is_set())
    with simulated_graphs() as replays, real, pytest.warns(RuntimeWarning, match="not permitted") as caught:
        found = both_passes(lambda Z: ta.solve(case.problem(Z)), case.data(2), "cpu")
    assert len(caught) == 1 and not replays
    torch.testing.assert_close(found, both_passes(lambda Z: ta.solve(case.problem(Z)), case.data(2), "cpu"))


def test_nothing_is_captured_beside_another_thread():
    done, answers = threading.Event(), []
    worker = threading.Thread(target=lambda: (answers.append(capture.may_capture()), done.wait()))
    worker.start()
    answers.append(capture.may_capture())
    done.set()
    worker.join()
    assert answers == [False, False]


@pytest.mark.cuda
def test_a_capture_leaves_the_random_state_and_serves_other_streams():
    case, state = CASES["SVM"], torch.cuda.get_rng_state()
    expected = both_passes(lambda Z: ta.solve(case.problem(Z)), case.data(3), "cpu")
    for stream in (torch.cuda.current_stream(), torch.cuda.Stream()):
        with torch.cuda.stream(stream):
            for _ in range(4):
                with torch.inference_mode():
                    ta.solve(case.problem(case.data(3)[0].cuda()))
                found = both_passes(lambda Z: ta.solve(case.problem(Z)), case.data(3), "cuda")
        torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-6)
    assert torch.equal(state, torch.cuda.get_rng_state())
