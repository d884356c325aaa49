"""Deblurring of a photograph, whose edges do not wrap around and were blurred with a scene beyond them."""

import torch
from torch import Tensor, nn

from torch_admm.functions import GroupL2, LeastSquares
from torch_admm.linalg.fourier import fast_length
from torch_admm.operators import Convolution, Gradient, Mask
from torch_admm.problem import Composite
from torch_admm.solvers import ADMM

# Unobserved pixels that part opposite edges, beyond the kernel's reach.
_GAP = 6
# On a smaller grid ADMM would factor a dense matrix, which so few steps do not repay.
_LEAST_SIDE = 36


def deconvolve(y: Tensor, seen: Tensor, kernel: Tensor, weight: float, steps: int) -> Tensor:
    """Minimise ½‖k ∗ x − y‖² over the `seen` pixels of the `(H, W)` plane y, plus weight·TV(x), by `steps` of ADMM.

    x has a margin that no pixel of y is compared with, so nothing is assumed of the scene beyond the edges (Almeida and
    Figueiredo, 2013).
    """
    height, width = y.shape
    shape = tuple(fast_length(max(n + k + _GAP, _LEAST_SIDE)) for n, k in zip(y.shape, kernel.shape, strict=True))
    # In the middle, the picture's opposite edges do not pull on one another.
    top, left = (shape[0] - height) // 2, (shape[1] - width) // 2
    # The blur would spread the rounding of a flat picture's level.
    level = y[seen].median().nan_to_num()
    start = _bridged((y - level).where(seen, 0), shape).roll((top, left), (0, 1))[None]
    mask = Mask(nn.functional.pad(seen, (left, shape[1] - width - left, top, shape[0] - height - top)))
    fit = LeastSquares(mask @ Convolution(kernel, shape), mask(start))
    x = ADMM(tol=0, max_iter=steps)(Composite(fit, GroupL2(weight, dim=-3), Gradient(shape), x0=start)).x
    return x[0, top : top + height, left : left + width] + level


def _bridged(y: Tensor, shape: tuple[int, ...]) -> Tensor:
    """`y` enlarged to `shape` by straight ramps from each edge to the opposite one."""
    for length in shape:
        ramp = torch.linspace(0, 1, length - len(y) + 2, device=y.device)[1:-1, None]
        y = torch.cat((y, torch.lerp(y[-1:], y[:1], ramp))).T
    return y
