"""A quadratic program as the solver sees it."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from torch_admm._core.binding import bind, common_dtype, working_dtype
from torch_admm._core.host import anywhere, readable
from torch_admm._core.linalg import times, transposed_times
from torch_admm._core.precision import has_float64
from torch_admm._core.tensors import inner, take
from torch_admm._core.term import shallow_copy, swap
from torch_admm.functions import Function
from torch_admm.problem import Blocks, Problem
from torch_admm.solvers.common.equilibration import Squares

Value = TypeVar("Value")


class QuadraticProgram(Problem):
    """Minimise ½xᵀPx + qᵀx subject to l ≤ Ax ≤ u, for dense matrices on one device.

    `q` is `(B, n)`. `P`, `A`, `l` and `u` have a first axis of B, or of 1 where they are shared. None is the identity.

    Attributes:
        may_wait: Whether setting up the solve may read the device.
        warm: Whether the solve starts from an earlier one.
        store: Results that depend on the matrices alone and outlive the call, or None.
        unexpanded: Gives the objective as the user stated it, where P is a product of its data.
        sound: On a bound copy, whether all data are known to be finite and all bounds to be in order.
    """

    P: Any
    A: Any
    q: Tensor
    l: Tensor
    u: Tensor
    dense = True
    may_wait = warm = sound = False
    store: dict[Any, Any] | None = None
    unexpanded: Callable[[], Function] | None = None

    def __init__(self, P: Any, q: Tensor, A: Any, l: Tensor, u: Tensor) -> None:
        super().__init__()
        # A solve is short enough for `register_data` to show in its profile.
        self._buffers.update(q=q, l=l, u=u)
        table: dict[str, Any] = self._buffers if self.dense else self._modules
        table.update(P=P, A=A)
        self.__dict__.update(_declared=("P", "q", "A", "l", "u"), _may_be_infinite=("l", "u"))

    def operand_ndim(self, name: str, ndim: int) -> int:
        return 3 if self.dense and name in ("P", "A") else 2

    @property
    def shared(self) -> bool:
        """Whether all samples have the same matrices."""
        return self.P.shape[0] == 1 and (self.A is None or self.A.shape[0] == 1)

    def apply_P(self, x: Tensor) -> Tensor:
        """P·x."""
        return transposed_times(self.P, x)

    def apply_A(self, x: Tensor) -> Tensor:
        """A·x."""
        return x if (A := self.A) is None else times(A, x)

    def apply_At(self, y: Tensor) -> Tensor:
        """Aᵀ·y."""
        return y if (A := self.A) is None else transposed_times(A, y)

    def diagonal(self) -> Tensor:
        """P's diagonal, detached."""
        return self.P.detach().diagonal(0, 1, 2)

    def squares(self) -> Squares | None:
        """A's squared entries, or None for the identity."""
        if self.A is None:
            return None
        squares = self.A.detach().square()
        general = (squares.sum(2) - squares.amax(2)).sign()
        return Squares(partial(times, squares), partial(transposed_times, squares), general)

    def point(self, blocks: Blocks) -> Tensor:
        return blocks[0]

    def objective(self, blocks: Blocks) -> Tensor:
        return inner(blocks[0], self.apply_P(blocks[0]) / 2 + self.q)

    def bound(self) -> Self:
        twin = shallow_copy(self)
        twin.__dict__["may_wait"] = self.may_wait and readable(self.q)
        twin = twin._bound_if_sound() or bind(twin)
        if self.dense:
            swap(twin, "P", torch.lerp(twin.P, twin.P.mT, 0.5))
        return twin

    def _bound_if_sound(self) -> Self | None:
        """What `bind` gives where no entry needs replacing, without its copies of the matrices."""
        if not (self.dense and self.may_wait):
            return None
        result_dtype = common_dtype(t for t in self._buffers.values() if t is not None)
        dtype = working_dtype(result_dtype)
        twin = self.mapped(0, lambda datum: datum.tensor.to(dtype))
        with torch.no_grad():
            total = twin.q.sum() + twin.P.sum() if twin.A is None else twin.q.sum() + twin.P.sum() + twin.A.sum()
            # NaN fails the comparison, and so do two bounds at the same infinity.
            if anywhere(~(twin.u - twin.l >= total * 0)):
                return None
        batch, device = self.q.shape[0], self.q.device
        finite = torch.ones(batch, dtype=torch.bool, device=device)
        twin.__dict__.update(
            batch=batch, dtype=dtype, result_dtype=result_dtype, device=device, finite=finite, sound=True
        )
        return twin

    def samples(self, index: Tensor) -> "QuadraticProgram":
        """Some samples of a dense program that is not bound."""
        return QuadraticProgram(*take((self.P, self.q, self.A, self.l, self.u), index))

    def widened(self) -> Self:
        """A bound copy in float64 where the device has it. `dtype` remains that of the data."""
        if self.q.dtype == torch.float64 or not has_float64(self.device):
            return self
        return self.cached(
            "widened", lambda: self.mapped(0, lambda d: d.tensor.double() if d.tensor.is_floating_point() else d.tensor)
        )

    def without_linear_cost(self) -> Self:
        """A bound copy with q = 0, which has a solution if it is feasible."""
        assert self._constants is not None
        twin = shallow_copy(self)
        swap(twin, "q", torch.zeros_like(self.q))
        twin.__dict__.update(_memo={}, _constants={k: value for k, value in self._constants.items() if k != "sizes"})
        return twin

    def reused(self, name: str, build: Callable[[], Value]) -> Value:
        """`constant`, for a result that depends only on the matrices and the kinds of row. It may outlive the call."""

        def fetch() -> Value:
            if self.store is None:
                return build()
            if name not in self.store:
                self.store[name] = build()
            return self.store[name]

        return self.constant(name, fetch)

    def remember(self, name: str, value: Any) -> None:
        """Replace a `constant` of a bound copy."""
        assert self._constants is not None
        self._constants[name] = value

    def forget(self, name: str) -> None:
        """Drop what `cached` holds under this name."""
        assert self._memo is not None
        for graph in (False, True):
            self._memo.pop((name, graph), None)

    def kinds(self) -> tuple[Tensor, Tensor]:
        """Which rows are equalities, and which have no bound. With shared matrices: in every sample."""

        def build() -> tuple[Tensor, Tensor]:
            width = self.u.detach() - self.l.detach()
            equal, free = width == 0, self.l.isneginf() & self.u.isposinf()
            if self.shared and width.shape[0] != 1:
                # A sample with bad data must not slow the others.
                assert self.finite is not None
                bad = ~self.finite[:, None]
                return (equal | bad).all(0, keepdim=True), (free | bad).all(0, keepdim=True)
            return equal, free

        return self.constant("kinds", build)
