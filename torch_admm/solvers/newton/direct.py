"""The direct methods that a problem's matrices allow. Each is set up only once a budget can pay for it."""

import math
import sys
from functools import cached_property

import torch

from torch_admm._core.structure import structural
from torch_admm.engine.widening import promoting, widened
from torch_admm.functions._cone_form import ConeProgram
from torch_admm.operators._entries import Limits, needs_probing
from torch_admm.operators._sparse_algebra import TooLarge
from torch_admm.operators.base import Operator
from torch_admm.problem import Constrained
from torch_admm.solvers.newton import costs
from torch_admm.solvers.newton.algebra import Matrices, MatrixFree
from torch_admm.solvers.newton.form import StandardForm
from torch_admm.solvers.newton.interior import InteriorPoint, cone_program
from torch_admm.solvers.newton.normal import NormalMatrix

# The most numbers that the batch's matrices may hold, and that finding their entries may take at first and ever.
_MOST_HELD, _QUICK_PROBE, _LONGEST_PROBE = 2**26, 2**22, 2**28


class Direct:
    """Budgets are in the units of `costs`.

    Attributes:
        spent: What the run has cost so far. Probing an operator mostly finds a dense matrix, so it may cost no more.
        normal: The Newton matrix, once `steps` has found it affordable.
    """

    spent = 0
    normal: NormalMatrix | None = None
    # The largest budgets that did not pay for the matrices, and for a sample's factors.
    _refused = _too_little = -1
    _algebra: Matrices | None = None

    def __init__(self, problem: Constrained) -> None:
        with promoting(problem):
            self.form = StandardForm(widened(problem))
        self.room = _MOST_HELD // problem.batch

    @staticmethod
    def of(problem: Constrained, spent: int, budget: int) -> "Direct | None":
        """None where even a look at the problem would cost too much."""
        affordable = 64 * costs.entries(problem) <= _probed(budget) and _least_probed(problem) <= _probed(spent)
        return Direct(problem) if affordable else None

    @property
    def algebra(self) -> Matrices:
        """The matrices, once `steps` or `interior` has found a method."""
        assert self._algebra is not None
        return self._algebra

    def _has_matrices(self, budget: int) -> bool:
        if self._algebra is None and budget > self._refused:
            form, self._refused = self.form, budget
            # With e entries in n rows, a factor takes at least e²/4n multiplications.
            affordable = 2 * math.isqrt(max(form.height, form.size) * budget // form.problem.batch)
            limits = Limits(min(self.room, max(affordable, _QUICK_PROBE)), _probed(self.spent))
            with promoting(form.problem):
                try:
                    self._algebra = Matrices(form, limits) if _evaluates(form) else None
                except TooLarge:
                    return False
        return self._algebra is not None

    def steps(self, budget: int, least: int) -> int:
        """How many Newton steps the budget pays for, or 0 if fewer than `least`."""
        pieces, batch = self.form.pieces, self.form.problem.batch
        # The blocks of W are dense, whatever A is.
        held, work = (sum((p.stop - p.start) * p.block**power for p in pieces) for power in (1, 2))
        if held > self.room or least * batch * max(work // 3, costs.jacobian_cost(self.form)) > budget:
            return 0
        if not self._has_matrices(budget // least):
            return 0
        if self.normal is None and (most := budget // (least * batch)) > self._too_little:
            self.normal, self._too_little = NormalMatrix.of(self.algebra, self.room, most), most
        count = 0 if self.normal is None else budget // costs.step_cost(self.form, self.normal.work)
        return count * (count >= least)

    def any_normal(self) -> NormalMatrix | None:
        """The Newton matrix at any cost, if there is room for it."""
        self.steps(sys.maxsize, 1)
        return self.normal

    @cached_property
    def _interior(self) -> InteriorPoint | None:
        return None if self._program is None else InteriorPoint.of(self.algebra, self._program)

    @cached_property
    def _program(self) -> ConeProgram | None:
        return cone_program(self.form)

    def interior(self, budget: int) -> InteriorPoint | None:
        """The compiled interior-point method, if it takes the problem and the budget pays for a whole run."""
        if self._program is None or not self._has_matrices(budget // costs.INTERIOR_STEPS):
            return None
        method = self._interior
        return method if method is not None and method.is_within(budget) else None

    def for_certificates(self) -> MatrixFree | None:
        with promoting(self.form.problem):
            return self._algebra or (MatrixFree(self.form) if _evaluates(self.form) else None)


@structural
def _least_probed(problem: Constrained) -> int:
    probes = any(isinstance(module, Operator) and needs_probing(module) for module in problem.modules())
    return probes * torch.Size(problem.structure.shapes[-2]).numel() ** 2


def _probed(budget: int) -> int:
    return min(max(_QUICK_PROBE, budget // 200), _LONGEST_PROBE)


def _evaluates(form: StandardForm) -> bool:
    """Whether a user's own code takes the form's precision."""
    if form.problem.can_slice():
        return True
    x = torch.zeros(form.problem.batch, form.size, dtype=form.dtype, device=form.problem.device)
    try:
        rows, step = form.times(x), x.new_ones(1)
        found = [p.grad(p.own(rows)) if p.smooth else p.prox(p.own(rows), step) for p in form.pieces]
        return all(t.dtype == x.dtype for t in (rows, form.transposed_times(rows), form.gradient(x), *found))
    except (RuntimeError, TypeError):
        return False
