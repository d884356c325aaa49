"""Skips a module, of the tests or of the package, that needs an extra which is not installed."""

import importlib
import os

import pytest
import torch

# Triton reads this as it is imported. With no GPU, its kernels are tested in its interpreter.
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"

EXTRAS = {
    **dict.fromkeys(("numba", "llvmlite", "qdldl"), "fast extra"),
    **dict.fromkeys(("cvxpy", "cvxpylayers"), "cvxpy extra"),
    **dict.fromkeys(("jsonargparse", "yaml", "skimage", "torchvision"), "experiments extra"),
    "triton": "CUDA build of PyTorch",
}


@pytest.hookimpl(tryfirst=True)
def pytest_make_collect_report(collector):
    if not isinstance(collector, pytest.Module):
        return None
    parts = collector.path.relative_to(collector.config.rootpath).with_suffix("").parts
    needed = {"torch_admm": ".".join(parts).removesuffix(".__init__"), "tests": None}.get(parts[0])
    try:
        # pytest's own import would leave half a module behind, which the library would then take for a kernel.
        if needed or parts[:2] == ("tests", "experiments"):
            importlib.import_module(needed or "experiments.common.runner")
    except ImportError as error:
        missing = (error.name or getattr(error.__cause__, "name", None) or "").partition(".")[0]
        if missing in EXTRAS:
            reason = f"needs {missing}, from the {EXTRAS[missing]}"
            return pytest.CollectReport(collector.nodeid, "skipped", (str(collector.path), 1, reason), [])
    return None
