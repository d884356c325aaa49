"""The base install needs nothing that only Linux has."""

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
