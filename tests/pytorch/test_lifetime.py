"""A layer over a long life: many steps, several threads, and interrupts."""

import gc
import inspect
import itertools
import os
import random
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.overrides import TorchFunctionMode

import torch_admm as ta
from tests.pytorch.table import close, evaluate, every_case, learned, loss, over


@every_case
def test_two_threads_share_a_layer(case):
    model, inputs = case.model(tol=1e-3), [case.data[:1], case.data[1:]]
    expected, interval = [evaluate(model, x) for x in inputs], sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    try:
        with ThreadPoolExecutor(2) as pool:
            found = list(pool.map(lambda x: evaluate(model, x), inputs))
    finally:
        sys.setswitchinterval(interval)
    for pair in zip(found, expected, strict=True):
        close(*pair, 1e-12)


class Interrupt(TorchFunctionMode):
    """Presses Ctrl-C at one call of a torch function."""

    def __init__(self, at=-1):
        super().__init__()
        self.at, self.calls = at, 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        # A real interrupt that lands within PyTorch's own switch of the grad mode breaks any program.
        self.calls += getattr(func, "__name__", "") != "_set_grad_enabled"
        if self.calls == self.at:
            self.at = -1
            raise KeyboardInterrupt
        return func(*args, **(kwargs or {}))


@every_case
def test_an_interrupt_leaves_the_layer_and_pytorch_as_they_were(case):
    model = case.model(tol=1e-3)
    expected = evaluate(model, case.data)
    with Interrupt() as counter:
        model(case.data)
    model = case.model(tol=1e-3)
    for share in (random.Random(case.name).uniform(0, 0.3), 0.5, 0.95):
        with pytest.raises(KeyboardInterrupt), Interrupt(max(int(share * counter.calls), 1)):
            model(case.data)
        assert torch.is_grad_enabled()
    close(evaluate(model, case.data), expected, 1e-12)


@over(["Lasso", "TVDenoise", "QP", "ADMM", "Unrolled-DouglasRachford"])
@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_an_interrupt_as_any_function_begins_reaches_the_user(case):
    # Python looks for a signal as a function begins, and drops what a finaliser or a callback raises.
    model, seen, package = case.model(tol=1e-2), set(), os.path.dirname(ta.__file__)

    def interrupt(frame, event, argument):
        code = frame.f_code
        ordinary = event == "call" and not code.co_flags & inspect.CO_GENERATOR and code.co_name != "__exit__"
        if ordinary and code.co_filename.startswith(package) and code not in seen:
            seen.add(code)
            raise KeyboardInterrupt

    def count_interrupts():
        for caught in itertools.count():
            sys.setprofile(interrupt)
            try:
                model(case.data)
                return caught
            except KeyboardInterrupt:
                pass
            finally:
                sys.setprofile(None)

    model(case.data)
    assert count_interrupts() == len(seen) > 20


def _live_tensors():
    return sum(type(thing) is torch.Tensor for thing in gc.get_objects(0))


@pytest.fixture
def no_collector():
    """With the collector off, new objects stay in its youngest generation, and a reference cycle is a leak."""
    gc.collect(0)
    gc.disable()
    yield
    gc.enable()


@every_case
def test_a_training_step_leaves_no_tensor_behind(case, no_collector):
    model, counts = case.model(max_iter=3, on_failure="ignore"), []
    for _ in range(2):
        loss(model(case.data)).backward()
        model(case.data)
        counts.append(_live_tensors())
    assert counts[0] == counts[1]


def test_a_thousand_training_steps_leave_memory_flat(no_collector):
    layer = ta.layers.Lasso(torch.ones(1, 1).double(), learned(0.5), step=1.0, tol=0, max_iter=1)
    b, optimiser, marks = torch.tensor([3.0]).double(), torch.optim.SGD(layer.parameters(), 1e-2), []
    for step in range(1, 1001):
        optimiser.zero_grad()
        (layer(b) - 2).square().sum().backward()
        optimiser.step()
        if step in (100, 1000):
            marks.append((_live_tensors(), len(gc.get_objects(0))))
    assert marks[1][0] == marks[0][0] and marks[1][1] - marks[0][1] < 100
    assert layer.weight.item() == pytest.approx(1)
