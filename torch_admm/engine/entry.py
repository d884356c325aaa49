"""What a call of a layer or a solver has to arrange with PyTorch before it starts."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import torch

from torch_admm._core.buffers import Buffers
from torch_admm._core.extras import retrying
from torch_admm._core.precision import exact_products, is_exact
from torch_admm._core.versions import hidden_from_old_compilers, uncompiled

Method = TypeVar("Method", bound=Callable[..., Any])


@uncompiled
def _exactly(method: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    with exact_products(), Buffers():
        return retrying(method, *args, **kwargs)


def solving(method: Method) -> Method:
    """Marks a method that solves. `torch.compile` leaves it to eager mode, and TF32 does not reach its products.

    A network, whose module says that it `_is_network`, is compiled and rounded like any other.
    """

    @functools.wraps(method)
    def call(self: Any, /, *args: Any, **kwargs: Any) -> Any:
        # A layer may have arranged it all for its solver.
        if (not torch.compiler.is_compiling() and is_exact()) or self._is_network:
            return retrying(method, self, *args, **kwargs)
        return _exactly(method, self, *args, **kwargs)

    return hidden_from_old_compilers(call)  # type: ignore[return-value]
