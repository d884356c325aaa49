"""Times tiny calls on request, with whichever `torch_admm` is first on the path. It uses only released names.

Run as a script, it answers each job's name on its input with a line of JSON: the best time of a few calls, and x.
"""

import json
import sys
import time
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torch_admm import layers

_TURN = 0.04


def _with_backward(layer: torch.nn.Module, data: Tensor) -> Tensor:
    data = data.clone().requires_grad_()
    x = layer(data)
    torch.autograd.grad(x.square().sum(), data)
    return x


def jobs() -> dict[str, Callable[[], Tensor]]:
    draw = partial(torch.randn, generator=torch.Generator().manual_seed(0))
    square, wide = torch.tensor([[1.0, 1.0], [0.0, 1.0]]), draw(8, 12)
    problems: dict[str, tuple[Callable[..., torch.nn.Module], Tensor]] = {
        "lasso, 2 × 2": (partial(layers.Lasso, square, 1.0), torch.tensor([4.0, 2.0])),
        "lasso, 8 × 12": (partial(layers.Lasso, wide, 1.0), draw(8)),
        "TV, 4 × 4": (partial(layers.TVDenoise, 0.3), draw(4, 4)),
        "TV, 16 samples": (partial(layers.TVDenoise, 0.5, ndim=1), draw(16)),
    }
    found: dict[str, Callable[[], Tensor]] = {}
    for name, (make, data) in problems.items():
        found[f"{name}|one iteration"] = partial(make(tol=0, max_iter=1), data)
        found[f"{name}|a solve"] = partial(make(), data)
        found[f"{name}|a solve and its backward pass"] = partial(_with_backward, make(), data)
    return found


def serve() -> None:
    table = jobs()
    for line in sys.stdin:
        job, times = table[json.loads(line)], [0.0]
        while len(times) < 3 or sum(times) < _TURN:
            start = time.perf_counter()
            x = job()
            times.append(time.perf_counter() - start)
        print(json.dumps([min(times[1:]), x.flatten().tolist()]), flush=True)


if __name__ == "__main__":
    serve()
