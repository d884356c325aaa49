"""The package's imports run one way, and importing it loads nothing heavy."""

import ast
import subprocess
import sys
from pathlib import Path

import torch_admm

PACKAGE = Path(torch_admm.__file__).parent
ORDER = [
    *("_version", "_core", "operators", "functions", "problem", "theory", "surrogates", "engine", "solvers"),
    *("modelling", "layers", "_migration", "_pickling", "compat", "distributed"),
    *("testing", "_app", "cli", "__main__"),
]
PEERS = {"cvxpy", "cvxpylayers", "deepinv", "osqp", "proxsuite", "pyproximal", "qpth", "skglm", "sporco"}
# A back end must derive from cvxpylayers' class, and ask CVXPY how it rewrites a constraint. Neither solves anything.
INTERFACE = {("compat/cvxpy_solver.py", "cvxpylayers"), *(("compat/_outputs.py", p) for p in ("cvxpy", "cvxpylayers"))}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_point_one_way_and_never_at_a_peer():
    wrong = []
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        rank = ORDER.index(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))
        for name in imports(path):
            if (path.relative_to(PACKAGE).as_posix(), name[0]) in INTERFACE:
                continue
            if name[0] in PEERS or (name[0] == "torch_admm" and name[1] not in ORDER[: rank + 1]):
                wrong.append(f"{path.relative_to(PACKAGE)} imports {'.'.join(name)}")
    assert not wrong


def test_importing_and_solving_load_no_extra():
    code = (
        "import sys, torch; before = set(sys.modules); import torch_admm as ta; "
        "ta.layers.Lasso(torch.eye(2), 0.1)(torch.ones(2)); print(*set(sys.modules) - before)"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, cwd=PACKAGE.parent
    )
    heavy = {"torchvision", "matplotlib", "scipy", "sklearn", "numba", "PIL", "cvxpy", "torch._dynamo"}
    assert "torch_admm" in loaded.stdout.split()
    assert not heavy & set(loaded.stdout.split())
