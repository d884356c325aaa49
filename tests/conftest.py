import os
from pathlib import Path

import pytest
import torch

from torch_admm._core.versions import OLD_TORCH


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("TORCH_ADMM_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs real data: set TORCH_ADMM_DATA to its folder")
    return Path(folder)


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")
    if item.get_closest_marker("fake_cuda") and (OLD_TORCH or not torch.backends.cuda.is_built()):
        pytest.skip("fake CUDA tensors need a recent CUDA build of PyTorch")
    if item.get_closest_marker("full_graph") and OLD_TORCH:
        pytest.skip("compiling the library needs PyTorch 2.13 or later")
