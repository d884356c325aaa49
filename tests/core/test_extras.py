"""A Numba that is missing costs nothing, and one that is broken costs one warning."""

import importlib
import logging
import sys
import threading
import warnings

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_admm as ta
from torch_admm._core import extras

KERNEL = """
from torch_admm._core.kernels import entry

@entry
def double(x):
    x[0] *= 2
"""


@pytest.fixture(autouse=True)
def _whole(monkeypatch):
    monkeypatch.setattr(extras, "_broken", threading.Event())
    extras._imported.cache_clear()
    yield
    extras._imported.cache_clear()


@pytest.fixture
def kernels(monkeypatch):
    pytest.importorskip("numba")
    from torch_admm._core import kernels

    # A failure empties the cache of every kernel listed here.
    monkeypatch.setattr(kernels, "_cached", [])
    return kernels


def lasso():
    b = torch.linspace(-2, 2, 64).expand(32, 64)
    assert_close(ta.layers.Lasso(torch.eye(64), 1.0)(b), torch.nn.functional.softshrink(b, 1.0))


def program():
    q = torch.tensor([-3.0, 0.5], requires_grad=True)
    x = ta.layers.QP()(torch.eye(2), q, torch.eye(2), -1.0, 1.0)
    assert_close(x, torch.tensor([1.0, -0.5]))
    assert_close(torch.autograd.grad(x.sum(), q)[0], torch.tensor([0.0, -1.0]))


def variation():
    y = torch.tensor([0.0, 0, 4, 4]).expand(2048, 4, 4)
    network = ta.Unrolled(ta.ADMM(penalty=2.0, relaxation=1.8), 30, learn=[])
    assert_close(ta.layers.TVDenoise(0.5, solver=network)(y), 0.25 + 0.875 * y, rtol=0, atol=1e-2)


def warnings_of(*jobs):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for job in jobs:
            job()
    return [str(warning.message) for warning in caught]


@pytest.mark.parametrize(
    ("error", "count"),
    [(OSError("libllvmlite.so"), 1), (ImportError("needs an older NumPy"), 1), (ModuleNotFoundError(name="numba"), 0)],
)
def test_an_import_that_fails(error, count, monkeypatch):
    def fail(name):
        raise error

    monkeypatch.setattr(extras, "importlib", type("Importer", (), {"import_module": fail}))
    messages = warnings_of(lasso, program)
    assert len(messages) == count and all(str(error) in message for message in messages)


@pytest.mark.parametrize("job", [lasso, program, variation])
def test_a_kernel_that_fails_when_it_is_called(job, kernels, monkeypatch):
    def fail(*args):
        raise SystemError("no compiler")

    failing = property(lambda self: fail, lambda self, dispatcher: vars(self).update(dispatcher=dispatcher))
    monkeypatch.setattr(kernels._Entry, "dispatcher", failing, raising=False)
    (message,) = warnings_of(job, lasso)
    assert "no compiler" in message and "torch path" in message


def test_a_damaged_cache_is_reported_once_and_then_rebuilt(kernels, tmp_path, monkeypatch, caplog):
    (tmp_path / "doubling.py").write_text(KERNEL)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(kernels.numba.config, "CACHE_DIR", "")

    def doubled():
        sys.modules.pop("doubling", None)
        x = np.ones(1)
        importlib.import_module("doubling").double(x)
        return x[0]

    with caplog.at_level(logging.INFO, "torch_admm"):
        assert doubled() == doubled() == 2
    assert [record.getMessage().split(",")[0] for record in caplog.records] == ["compiling the kernel doubling.double"]
    for file in tmp_path.rglob("*.nbi"):
        file.write_bytes(b"")
    with pytest.warns(RuntimeWarning, match="EOFError"), pytest.raises(extras.KernelError):
        doubled()
    assert extras.optional("torch_admm._core.kernels") is None
    assert doubled() == 2
