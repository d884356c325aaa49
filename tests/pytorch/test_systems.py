"""The base install needs nothing that only Linux has."""

import os
import subprocess
import sys

ELSEWHERE = """
import builtins, ctypes, os, sys
import torch

def without_proc(path, *args, real=builtins.open, **options):
    return real("missing" if str(path).startswith("/proc") else path, *args, **options)

builtins.open, ctypes.CDLL = without_proc, lambda *args, **options: object()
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
