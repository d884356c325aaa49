"""The one table of kernels: ways to take many splitting steps at once, with NumPy, Numba or Triton."""

from typing import ClassVar, Protocol

from torch import Tensor
from torch.nn import Parameter

from torch_admm._core.autodiff import differentiated, plain
from torch_admm._core.extras import on_triton_device
from torch_admm._core.host import eager, recorded, transformed
from torch_admm._core.structure import library_only, structural
from torch_admm._core.tensors import padded
from torch_admm.problem import Composite, Constrained
from torch_admm.solvers.splitting.dense import Dense
from torch_admm.solvers.splitting.small import Small
from torch_admm.solvers.splitting.state import Norms, SplitState
from torch_admm.solvers.splitting.tv import QueuedVariation, Variation


class Kernel(Protocol):
    """What a kernel keeps of a bound problem's values. It gives what the torch path gives, with no graph."""

    # Whether it is for large problems. It is then faster than what `fused=True` makes.
    large: ClassVar[bool]

    @staticmethod
    def suits(problem: Composite, x: Tensor) -> bool:
        """Whether it takes problems of this structure, on variables like `x`."""

    @staticmethod
    def available(problem: Composite) -> bool:
        """Whether what it needs is installed, and worth loading for this batch."""

    def __init__(self, problem: Composite) -> None: ...

    def steps(self, problem: Constrained, state: SplitState, count: int) -> SplitState: ...

    def norms(self, problem: Constrained, state: SplitState) -> Norms | None:
        """Those of a convergence test, if it has its own way to them."""


KERNELS: tuple[type[Kernel], ...] = (Small, Variation)
QUEUED_KERNELS: tuple[type[Kernel], ...] = (Dense, QueuedVariation)


@structural
def _candidates(problem: Constrained) -> tuple[type[Kernel], ...]:
    if not isinstance(problem, Composite) or problem.dtype.is_complex:
        return ()
    (z, x), g = problem.start()[0], problem.g
    # A user's subclass inherits what its parent declares, but may act otherwise.
    if not (problem.can_slice() and library_only(g) and library_only(problem.blocks[1].operator)):
        return ()
    norms = g._shrinkage()
    if norms is not None and -min(norms.axes, default=0) >= z.ndim:
        return ()
    if norms is not None and any(padded(norms.weight, z.ndim).shape[axis] != 1 for axis in norms.axes):
        return ()
    table = QUEUED_KERNELS if on_triton_device(x) else KERNELS if x.is_cpu and norms is not None else ()
    return tuple(kernel for kernel in table if kernel.suits(problem, x))


def kernel(problem: Constrained, state: SplitState | None = None) -> Kernel | None:
    """The problem's kernel, unless a derivative or a trace must see the step from `state`."""
    # A dispatch mode sees the launch of a Triton kernel, but not the work of NumPy.
    unseen = eager() or (not (recorded() or transformed()) and on_triton_device(problem.start()[1]))
    if not (unseen and _candidates(problem)):
        return None
    if differentiated(*(() if state is None else (state.s, state.step, state.penalty, state.relaxation))):
        return None
    return problem.cached("kernel", lambda: _prepared(problem))


def _prepared(problem: Constrained) -> Kernel | None:
    assert isinstance(problem, Composite)
    tensors = problem.tensors()
    if not (plain(*tensors) and {Tensor, Parameter}.issuperset(map(type, tensors))):
        return None
    return next((kernel(problem) for kernel in _candidates(problem) if kernel.available(problem)), None)
