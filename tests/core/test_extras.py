"""A Numba that is missing costs nothing, and one that is broken costs one warning."""

import importlib
import os
import signal
import subprocess
import sys
import threading
import warnings

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_admm as ta
from torch_admm._core import extras

SOURCES = {
    "__init__": "",
    "settings": "FACTOR = 2",
    "plain": "def describe(): return 'help'",
    "inner": """
from scaling.settings import FACTOR
from torch_admm.kernels.jit import compiled

@compiled
def grow(x):
    return FACTOR * x
""",
    "middle": """
from scaling.inner import grow
from torch_admm.kernels.jit import inlined

@inlined
def triple(x):
    return 3 * grow(x)
""",
    "outer": """
from scaling import middle
from scaling.plain import describe
from torch_admm.kernels.jit import entry

@entry
def scale(x):
    if not len(x):
        raise ValueError("empty")
    x[0] += middle.triple(x[0])
""",
}


@pytest.fixture(autouse=True)
def _whole(monkeypatch):
    monkeypatch.setattr(extras, "_broken", threading.Event())
    extras._imported.cache_clear()
    yield
    extras._imported.cache_clear()


@pytest.fixture
def kernels():
    pytest.importorskip("numba")
    from torch_admm.kernels import jit as kernels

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


@pytest.fixture
def fail(kernels, monkeypatch):
    """Makes the loading of any kernel raise. Code that this process has loaded is set aside meanwhile."""
    for job in (lasso, program, variation):
        job()

    def start(error):
        def compile(dispatcher, signature):
            raise error

        monkeypatch.setattr(kernels.Dispatcher, "compile", compile)
        for module in [module for name, module in sys.modules.items() if name.startswith("torch_admm.")]:
            for name, value in list(vars(module).items()):
                if isinstance(value, kernels.Dispatcher) and value in kernels._entries:
                    monkeypatch.setattr(module, name, lambda *args, entry=value: entry.compile(None))

    monkeypatch.setattr("numba.core.caching.Cache.flush", lambda cache: None)
    return start


@pytest.mark.parametrize("job", [lasso, program, variation])
def test_a_compiler_that_fails_costs_one_warning(job, fail):
    fail(SystemError("no compiler"))
    (message,) = warnings_of(job, lasso)
    assert "no compiler" in message and "torch path" in message


@pytest.mark.parametrize("job", [lasso, program, variation])
def test_types_that_a_kernel_does_not_take_cost_only_that_call(job, fail, kernels):
    fail(kernels.numba.TypingError("no such type"))
    assert "no such type" in warnings_of(job)[0]
    assert extras.optional("torch_admm.kernels.jit") is kernels


@pytest.mark.parametrize("error", [MemoryError, RecursionError])
def test_a_lack_of_room_reaches_the_user_and_leaves_the_kernels(error, fail, kernels):
    fail(error())
    with pytest.raises(error):
        program()
    assert extras.optional("torch_admm.kernels.jit") is kernels


@pytest.fixture
def package(kernels, tmp_path, monkeypatch):
    """Writes a package of kernels. Each call of the result imports it anew, as a later process would."""
    folder = tmp_path / "scaling"
    folder.mkdir()
    for name, source in SOURCES.items():
        (folder / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(kernels.numba.config, "CACHE_DIR", "")

    def forget():
        for name in [name for name in sys.modules if name.startswith("scaling")]:
            del sys.modules[name]

    def load(**edits):
        for name, (old, new) in edits.items():
            (folder / f"{name}.py").write_text(SOURCES[name].replace(old, new))
        forget()
        return importlib.import_module("scaling.outer").scale

    yield load
    forget()


def run(kernel):
    """The result for 1, and whether it came from the cache."""
    kernel(x := np.ones(1))
    return x[0], bool(kernel.stats.cache_hits)


def test_the_cache_follows_every_source_of_a_kernel_and_no_other_file(package):
    assert [run(package()), run(package())] == [(2 * 3 + 1, False), (7, True)]
    assert run(package(inner=("* x", "* x * 5"))) == (31, False)
    assert run(package(settings=("FACTOR = 2", "FACTOR = 4"))) == (61, False)
    assert run(package(middle=("3", "10"))) == (201, False)
    assert run(package(plain=("help", "other help"))) == (201, True)


def test_a_damaged_cache_is_rebuilt(package, tmp_path):
    run(package())
    for pattern in ("*.nbi", "*.nbc"):
        for file in tmp_path.rglob(pattern):
            file.write_bytes(b"")
        assert not warnings_of(lambda: run(package()))
        assert run(package()) == (7, True)


def test_a_full_disk_costs_only_the_cache(package, monkeypatch):
    def refuse(*args):
        raise OSError("No space left on device")

    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile._open_for_write", refuse)
    assert run(package()) == (7, False)


def test_an_error_of_a_running_kernel_leaves_the_kernels_and_their_cache(package, kernels):
    with pytest.raises(ValueError, match="empty"):
        package()(np.ones(0))
    assert extras.optional("torch_admm.kernels.jit") is kernels and run(package()) == (7, True)


def test_a_signal_during_compilation_reaches_the_user_and_leaves_the_kernels(package, kernels, monkeypatch):
    def time_out(number, frame):
        raise TimeoutError

    before = signal.signal(signal.SIGINT, time_out)
    try:
        with monkeypatch.context() as patch, pytest.raises(TimeoutError):
            patch.setattr("numba.core.compiler.compile_extra", lambda *a, **k: signal.raise_signal(signal.SIGINT))
            run(package())
    finally:
        signal.signal(signal.SIGINT, before)
    assert extras.optional("torch_admm.kernels.jit") is kernels and run(package()) == (7, False)


def test_one_line_says_that_a_process_is_compiling(package, tmp_path):
    code = "import numpy; from scaling.outer import scale; scale(numpy.ones(1)); scale(numpy.ones(1, 'float32'))"
    paths = {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path]), "NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (
        subprocess.run([sys.executable, "-c", code], env=os.environ | paths, capture_output=True, text=True, check=True)
        for _ in range(2)
    )
    (line,) = first.stderr.splitlines()
    assert "compiling" in line and not (first.stdout or second.stdout or second.stderr)
