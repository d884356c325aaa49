"""The lasso by pivoting alone, where that needs no start."""

from typing import Any

import torch

from torch_admm._core.host import anywhere, download
from torch_admm._core.status import Status
from torch_admm._core.tensors import detached, norm, per_sample
from torch_admm.engine.algorithm import where_state
from torch_admm.engine.history import History
from torch_admm.engine.loop import Outcome
from torch_admm.problem import Composite, Constrained
from torch_admm.solvers.douglas_rachford import DouglasRachford
from torch_admm.solvers.polish import lasso
from torch_admm.solvers.splitting.state import SplitState
from torch_admm.theory.guarantee import Guarantee
from torch_admm.theory.optimality import by_optimality

_PIVOTING = "active set"


class Pivoting(DouglasRachford):
    """An active-set method for the lasso. Its run counts as one iteration, and splitting takes what it leaves."""

    @property
    def _name(self) -> str:
        return DouglasRachford.__name__

    def _run(self, problem: Constrained, warm: SplitState | None) -> tuple[Outcome, SplitState]:
        if not (lasso.applies(problem) and isinstance(problem, Composite) and lasso.needs_no_start(problem)):
            return super()._run(problem, warm)
        start = detached(self._placeholder(problem, warm))
        x, pull, found = lasso.from_zero(problem, start.v)
        state = self._moved(problem, start, (x, x), pull, free=True)
        if not download(found).all() and anywhere(problem.finite & ~found):
            start = detached(self.init(problem, warm))
            outcome = self._iterate(problem, where_state(self._moved(problem, start, (x, x), pull), start, found))
            return outcome._replace(method=f"{_PIVOTING}, then {self._method(problem)}"), start
        ahead = problem.g.prox(torch.addcmul(x, per_sample(state.step, x), pull), state.step)
        # A gradient that is all rounding says nothing of the error, which the verdict then measures.
        error = norm(x - ahead)
        residual = (error / norm(x)).nan_to_num(0.0, 0.0).clamp(max=self.tolerance(problem))
        # Either the data or the result may not be finite.
        status = (problem.finite <= error.isnan()) * int(Status.NON_FINITE)
        log = History()
        if self.history:
            log.add(self, problem, state, residual, None)
        return Outcome(state, status, problem.finite.long(), residual, log.stacked() or None, method=_PIVOTING), start

    def _guarantee(
        self, problem: Constrained, state: SplitState | None = None, *run: Any, whole: bool = False
    ) -> Guarantee:
        return by_optimality(problem.batch, run[0] if run else None)
