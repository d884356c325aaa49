"""A problem that is stated again is not split again, and gives exactly what a new splitting does."""

import gc
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from unittest import mock

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_admm as ta
from benchmarks import growth
from benchmarks.problem_set import CASES, Draw
from benchmarks.random_problems import RandomProblem
from torch_admm import functions as fn
from torch_admm import operators as op
from torch_admm.modelling import keeping, statement


@pytest.fixture(autouse=True)
def splits(monkeypatch):
    """Counts the splittings, in a process that has kept none."""
    monkeypatch.setattr(keeping, "_structures", {})
    counter, split = mock.Mock(), statement.split
    monkeypatch.setattr(statement, "split", lambda *arguments: (counter(), split(*arguments))[1])
    return counter


@contextmanager
def anew():
    with mock.patch.object(statement, "can_keep", lambda: False):
        yield


def listed(x):
    return list(x) if isinstance(x, tuple) else [x]


def outcome(state, data, **options):
    """The gradient of all that a solution tells, and all that."""
    data = [datum.clone().requires_grad_(datum.is_floating_point()) for datum in data]
    problem = state(*data)
    solution = ta.solve(problem, on_failure="ignore", **options)
    results = [*listed(solution.x), solution.objective, *map(solution.multiplier, problem.constraints)]
    loss = sum(result.nan_to_num(0.0, 0.0, 0.0).sin().sum() for result in results)
    learned = [datum for datum in data if datum.requires_grad]
    slopes = torch.autograd.grad(loss, learned, materialize_grads=True) if loss.requires_grad else ()
    return slopes, (results, solution.status, solution.iterations)


def check(state, data, **options):
    slopes, found = outcome(state, data, **options)
    with anew():
        expected = outcome(state, data, **options)
    assert_close(found, expected[1], rtol=0, atol=0, equal_nan=True)
    # The multipliers have a graph of their own, so their gradients are added in another order.
    rounding = 100 * torch.finfo(found[0][0].dtype).eps
    assert_close(slopes, expected[0], rtol=rounding, atol=rounding, equal_nan=True)


def keep(state, data):
    for _ in range(2):
        ta.solve(state(*(d.clone().requires_grad_(d.is_floating_point()) for d in data)), on_failure="ignore")


def bounded_lasso(A, b, weight, cap):
    x = ta.Variable(A.shape[-1])
    return ta.Problem(fn.SquaredL2()(A @ (x - 1) - b) + weight * fn.L1()(x) + b.sum(-1), [x <= cap, x <= 0.2, x >= -1])


def squares(A, b, weight, cap):
    x = ta.Variable(A.shape[-1])
    return ta.Problem(fn.SquaredL2(9.0)(A @ x - b) + weight * fn.SquaredL2()(x / cap), [x.sum() == 1, x <= cap])


def two_blocks(A, b, weight, cap):
    x, z = ta.Variable(A.shape[-1]), ta.Variable(A.shape[-2])
    return ta.Problem(fn.SquaredL2(cap)(x) + weight * fn.L1()(z), [A @ x + z == b])


def sparse_budget(A, b, weight, cap):
    x = ta.Variable(A.shape[-1], x0=cap)
    return ta.Problem(weight * fn.SquaredL2()(A @ x - b), [fn.Sparse(2)(x), x.sum() == 1, x >= 0])


def step_by_step(A, b, weight, cap):
    x, y = ta.Variable(A.shape[-1]), ta.Variable(300, 4)
    mixed = torch.cat([A @ x - b, cap * y[0] - x, b])
    return ta.Problem(weight * fn.L2()(mixed) + fn.SquaredL2()(op.Mask(cap > 0.3)(x) - cap) + fn.SquaredL2()(y - x))


STATES = (bounded_lasso, squares, two_blocks, sparse_budget, step_by_step)


def regression(seed, batch=3):
    draw = Draw(batch, seed)
    return draw.normal(6, 4)[0], draw.normal(6), draw.uniform(0.1, 1), draw.uniform(0.26, 0.6, 4)


def loop(name):
    family = growth.FAMILIES[name]
    return lambda *data: family.problem(12, *data), lambda seed: family.draw(Draw(2, seed), 12)


PROBLEMS = {
    **{name: (case.problem, lambda seed, case=case: case.data(2, seed=seed)) for name, case in CASES.items()},
    **{state.__name__: (state, regression) for state in STATES},
    **{name: loop(name) for name in growth.FAMILIES if "loop" in name},
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_other_values_need_no_splitting_and_give_the_same(name, splits):
    state, draw = PROBLEMS[name]
    keep(state, draw(0))
    ta.solve(state(*(datum.clone().requires_grad_() for datum in draw(1))), on_failure="ignore")
    assert splits.call_count == 2
    check(state, draw(2))


@pytest.mark.parametrize("seed", range(24))
def test_random_problems_give_the_same(seed):
    random = RandomProblem(seed)

    def state(t):
        return random.stated(t)[0]

    keep(state, [torch.zeros((), dtype=random.dtype)])
    check(state, [torch.tensor(0.01, dtype=random.dtype)], max_iter=60)


def changed(place, value):
    def change(data):
        data = [datum.clone() for datum in data]
        data[place][(1,) * data[place].ndim] = value
        return data

    return change


CHANGES = {
    "a NaN": changed(1, torch.nan),
    "a shared NaN": changed(0, torch.nan),
    "a NaN weight": changed(2, torch.nan),
    "a zero": changed(3, 0.0),
    "an infinity": changed(3, torch.inf),
    "another batch": lambda data: regression(1, batch=4),
    "one sample": lambda data: regression(1, batch=1),
    "float32": lambda data: [datum.float() for datum in data],
    "other strides": lambda data: [data[0].mT.contiguous().mT, *data[1:]],
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("state", [bounded_lasso, squares])
def test_decisions_from_values_are_taken_again(state, change):
    usual, odd = regression(0), CHANGES[change](regression(1))
    for first, second in ((usual, odd), (odd, usual), (CHANGES[change](usual), odd)):
        keeping._structures.clear()
        keep(state, first)
        check(state, second, max_iter=200)


@pytest.mark.parametrize("state", [bounded_lasso, squares])
def test_a_weight_may_be_trained_below_zero_and_back(state):
    A, b, weight, cap = regression(0)
    problem = state(A, b, weight := nn.Parameter(weight), cap)

    def result(sign):
        x = ta.solve(problem, on_failure="ignore", max_iter=200).x
        return x, torch.autograd.grad(sign * x.square().sum(), weight)

    for value in (0.5, 0.4, 0.3, *[-0.01] * 5, 0.2):
        weight.data[1] = value
        found = result(1), result(-1)
        with anew():
            assert_close(found, (result(1), result(-1)), rtol=0, atol=0)


def test_numbers_indices_and_settings_are_part_of_the_structure():
    y = torch.tensor([3.0, -1.0, 2.0])

    def solved(weight=1.0, scale=1.0, shift=0.0, index=0, swapped=False, k=3):
        x = ta.Variable(3)
        rules = [x[index] >= shift if swapped else x[index] <= shift, fn.Sparse(k)(x)][: 1 + (k < 3)]
        return ta.solve(ta.Problem(fn.SquaredL2(weight)(scale * x - y) + x.sum(), rules)).x[0]

    cases = [
        ({"weight": 2.0}, [0, -1.5, 1.5]),
        ({"weight": torch.tensor(4.0)}, [0, -1.25, 1.75]),
        ({"weight": torch.tensor(0.5)}, [0, -3, 0]),
        ({"scale": 2.0}, [0, -0.75, 0.75]),
        ({"shift": 1.0}, [1, -2, 1]),
        ({"index": 2}, [2, -2, 0]),
        ({"swapped": True}, [2, -2, 1]),
        ({"k": 2}, [0, -2, 1]),
        ({"k": 1}, [0, -2, 0]),
    ]
    for options, expected in [({}, [0, -2, 1]), *cases]:
        for _ in range(3):
            assert_close(solved(**options), torch.tensor(expected, dtype=y.dtype), atol=1e-3, rtol=0)


def test_one_tensor_in_two_places_is_not_two_tensors():
    A, b, *_ = regression(0)

    def state(first, second):
        x = ta.Variable(4)
        return ta.Problem(fn.L1()(x - b[:, :4]), [first @ x <= 0.1, second @ x >= -0.1])

    for _ in range(3):
        ta.solve(state(A, A))
    x = ta.solve(state(A, 5 * A)).x
    assert (5 * x @ A.T).min() > -0.1 - 1e-5


def test_the_order_of_the_variables_is_that_of_each_statement():
    for flipped in (False, False, False, True, True, True):
        x, y = (ta.Variable(2), ta.Variable(2))[:: -1 if flipped else 1]
        solution = ta.solve(ta.Problem(fn.SquaredL2()(x - torch.ones(2)) + fn.SquaredL2()(y + torch.ones(2))))
        assert_close(solution.value(x), torch.ones(1, 2))
        assert_close(solution.x[flipped], torch.ones(1, 2))


@pytest.mark.parametrize("mode", [nullcontext, torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("state", [bounded_lasso, squares, sparse_budget])
def test_a_solution_stays_when_its_data_change_and_the_next_solve_follows_them(state, mode, splits):
    data = [nn.Parameter(datum) for datum in regression(0)]
    problem = state(*data[:1], data[1].detach(), *data[2:]) if state is not bounded_lasso else None

    def solved():
        stated = problem or state(*data)
        with mode():
            return stated, ta.solve(stated)

    def read(stated, solution):
        return solution.x, solution.objective, [solution.multiplier(one) for one in stated.constraints]

    with anew():
        before = read(*solved())
    *_, early = solved(), solved(), solved()
    for datum, new in zip(data, regression(1), strict=True):
        datum.data.copy_(new)
    late = solved()
    assert splits.call_count == 3
    with anew():
        assert_close((read(*early), read(*late)), (before, read(*solved())), rtol=0, atol=0)


@pytest.mark.parametrize("name", PROBLEMS)
def test_what_is_kept_holds_no_data(name):
    state, draw = PROBLEMS[name]
    memory = []
    for seed in range(3):
        data = [datum.clone().requires_grad_() for datum in draw(seed)]
        memory += [weakref.ref(one) for datum in data for one in (datum, datum.untyped_storage())]
        ta.solve(state(*data), on_failure="ignore")
    del data
    gc.collect()
    assert any(one.kept for one in keeping._structures.values())
    assert not any(reference() is not None for reference in memory)


def test_what_is_kept_is_bounded(monkeypatch):
    monkeypatch.setattr(keeping, "_MOST_STRUCTURES", 3)
    for step in range(8):
        x = ta.Variable(2)
        ta.solve(ta.Problem(fn.SquaredL2()(x - step)))
    assert len(keeping._structures) == 3


def test_a_users_code_and_hooks_are_never_passed_by():
    calls = []
    for step in range(4):
        target = torch.full((2,), float(step))
        x, smooth = ta.Variable(2), fn.Smooth(lambda x, target=target: (x - target).square().sum(-1))
        assert_close(ta.solve(ta.Problem(smooth(x))).x[0], target, atol=1e-3, rtol=0)
    norms = [fn.L1() for _ in range(4)]
    for i, norm in enumerate(norms):
        x = ta.Variable(2)
        solution = ta.solve(ta.Problem(fn.SquaredL2()(x - target) + norm(x)))
        if i == 1:
            norm.register_forward_hook(lambda *arguments: calls.append(1))
        elif i > 1:
            assert_close(solution.objective, torch.tensor([5.0]))
    assert not calls


def test_a_layer_binds_its_inputs_and_fails_a_bad_sample_alone(splits):
    class Lasso(ta.Layer):
        event_ndim = (1, 0, 1)

        def __init__(self):
            super().__init__(on_failure="ignore")
            self.A = nn.Parameter(regression(0)[0])

        def problem(self, *inputs):
            return bounded_lasso(self.A, *inputs)

    layer = Lasso()

    def result(data):
        solution = layer.solve(*data[1:])
        return solution.x, solution.status, torch.autograd.grad(solution.x.nan_to_num().square().sum(), layer.A)

    batches = [regression(0), regression(1), regression(2), *(changed(1, torch.nan)(regression(i)) for i in range(3))]
    found = [result(data) for data in batches]
    assert splits.call_count == 4
    with anew():
        assert_close(found, [result(data) for data in batches], rtol=0, atol=0, equal_nan=True)


def test_a_multiplier_that_is_first_read_within_a_transform_is_the_same():
    for _ in range(3):
        x = ta.Variable(2)
        ball = fn.L2(2.0)(x) <= 2
        solution = ta.solve(ta.Problem(fn.SquaredL2()(x - torch.tensor([3.0, 4.0])), [ball]))
    slope = torch.func.grad(lambda price: (price * solution.multiplier(ball)).sum())(torch.ones(()))
    assert_close(slope, torch.tensor(2.0), atol=1e-3, rtol=0)


def test_threads_share_what_is_kept():
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda seed: outcome(bounded_lasso, regression(seed)), range(9)))
    with anew():
        assert_close(found, [outcome(bounded_lasso, regression(seed)) for seed in range(9)], rtol=1e-13, atol=1e-13)
