"""What a tiny call costs: against the first release, which is taken from git, and for a QP against ProxSuite.

The two versions run in processes of their own and take turns, so that a slow spell hits them alike.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import torch

from benchmarks import qp, tiny_jobs
from benchmarks.harness import Table

RELEASE = "989b02d"
_ROOT = Path(__file__).parents[1]
_ROUNDS = 8


@contextmanager
def _released() -> Iterator[Path]:
    archive = subprocess.run(["git", "archive", RELEASE, "torch_admm"], cwd=_ROOT, capture_output=True)
    if archive.returncode:
        raise FileNotFoundError(f"it needs a clone that has the commit {RELEASE}")
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
        yield Path(folder)


def _server(root: Path) -> "subprocess.Popen[str]":
    command, environment = [sys.executable, "-P", tiny_jobs.__file__], {**os.environ, "PYTHONPATH": str(root)}
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment)


def _ask(server: "subprocess.Popen[str]", name: str) -> tuple[float, list[float]]:
    assert server.stdin is not None and server.stdout is not None
    print(json.dumps(name), file=server.stdin, flush=True)
    return tuple(json.loads(server.stdout.readline()))


def against_release(names: Sequence[str]) -> Table:
    header = ["problem", "call", f"at {RELEASE}, ms", "now, ms", "share", "largest difference in x"]
    table = Table("A tiny call in float32, on a CPU", header)
    with _released() as folder, _server(folder) as old, _server(_ROOT) as new:
        for name in names:
            turns = [(_ask(old, name), _ask(new, name)) for _ in range(_ROUNDS)]
            (before, x), (now, y) = (min(side) for side in zip(*turns, strict=True))
            difference = max(abs(a - b) for a, b in zip(x, y, strict=True))
            table.rows.append([*name.split("|"), 1e3 * before, 1e3 * now, f"{now / before:.0%}", difference])
    return table


def run(device: torch.device) -> Iterator[Table]:
    yield qp.tiny(device)
    yield against_release(list(tiny_jobs.jobs()))
