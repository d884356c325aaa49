"""The base install needs nothing that only Linux has, and nothing that PyTorch keeps private."""

import os
import subprocess
import sys

import pytest

ELSEWHERE = """
import ctypes, os, sys
import torch

ctypes.CDLL = lambda *args, **options: object()
for name in ("fork", "register_at_fork", "sched_getaffinity", "sysconf", "getloadavg", "uname"):
    vars(os).pop(name, None)
sys.modules.update(dict.fromkeys(("fcntl", "resource", "llvmlite", "numba", "qdldl", "scipy")))

import torch_admm as ta, torch_admm.cli

torch.set_num_threads(2)
y = torch.tensor([0.0, 4.0]).repeat(2**13, 1).requires_grad_()
x = ta.layers.TVDenoise(0.5, ndim=1)(y)
x[0, 0].backward()
v = ta.Variable(3)
ta.solve(ta.Problem(ta.functions.L1()(v.cumsum(-1) - 1), [ta.functions.L2()(v) <= 0.5]))
print(*(round(float(value), 2) + 0 for value in (*x.detach()[-1], *y.grad[0])))
"""


def test_a_solve_on_two_threads_needs_no_linux_and_no_extra():
    printed = subprocess.check_output([sys.executable, "-W", "error::RuntimeWarning", "-c", ELSEWHERE], text=True)
    assert printed.split() == ["0.5", "3.5", "1.0", "0.0"]


# PyTorch needs these names itself, so they are missing only while the library looks for them.
WITHOUT_PRIVATE_NAMES = """
import sys, pytest, torch
from torch.autograd.forward_ad import dual_level, make_dual, unpack_dual

with pytest.MonkeyPatch.context() as patch:
    for name in sys.argv[1:]:
        patch.delattr(f"torch.{name}")
    import torch_admm as ta

layer, y = ta.layers.TVDenoise(0.5, ndim=1), torch.tensor([0.0, 4.0], requires_grad=True)
(x := layer(y))[0].backward()
print(*(round(value, 2) + 0 for value in torch.cat((x, y.grad)).tolist()))
try:
    with dual_level():
        print(round(unpack_dual(layer(make_dual(y, 2 * y))).tangent[1].item(), 2))
except RuntimeError as error:
    print(error)
"""
OF_AUTOGRAD_AND_MODES = """
    _assert_async _C._len_torch_dispatch_stack _C._is_fwd_grad_enabled _C._autograd._get_current_graph_task_keep_graph
    _C._autograd._saved_tensors_hooks_is_enabled _C._functorch.is_legacy_batchedtensor _subclasses.fake_tensor.is_fake
    autograd.forward_ad._current_level
"""
OF_TRANSFORMS = "_C._are_functorch_transforms_active _C._DisableFuncTorch _C._functorch.is_functorch_wrapped_tensor"


@pytest.mark.parametrize(
    ("missing", "tangent"),
    [(OF_AUTOGRAD_AND_MODES, "8.0"), (OF_TRANSFORMS, "torch_admm can't use forward mode or torch.func")],
    ids=["autograd and modes", "transforms"],
)
def test_without_private_names_of_torch_a_derivative_is_right_or_refused(missing, tangent):
    printed = subprocess.check_output([sys.executable, "-c", WITHOUT_PRIVATE_NAMES, *missing.split()], text=True)
    assert printed.startswith(f"0.5 3.5 1.0 0.0\n{tangent}")


AFTER_SETTING_THREADS = """
import torch
from torch_admm.linalg.dense import lu_factor

torch.set_num_threads(2)
torch.manual_seed(0)
A, x = torch.randn(3, 200, 200, dtype=torch.float64), torch.randn(3, 200, 1, dtype=torch.float64)
torch.testing.assert_close(torch.linalg.lu_solve(*lu_factor(A), A @ x), x)
"""


def test_a_batch_is_factored_rightly_after_the_count_of_threads_was_set():
    # With MKL, torch's own factors of a batch then hang or are wrong.
    environment = {**os.environ, "OMP_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", AFTER_SETTING_THREADS], check=True, timeout=120, env=environment)
