"""Records a run, iteration by iteration."""

import torch
from torch import Tensor

from torch_admm.engine.algorithm import Algorithm, State
from torch_admm.engine.tracker import Tracker
from torch_admm.problem import Problem


class History:
    """One row for each iteration and one column for each sample. A finished sample repeats its last values."""

    def __init__(self) -> None:
        self._rows: dict[str, list[Tensor]] = {}

    def add(
        self, algorithm: Algorithm, problem: Problem, state: State, residual: Tensor, tracker: Tracker | None
    ) -> None:
        record = {
            "residual": residual,
            "objective": problem.objective(algorithm.read(problem, state)[0]),
            "merit": algorithm.merit(problem, state),
            **algorithm.tunable(problem, state),
            **algorithm.records(problem, state),
        }
        for name, value in record.items():
            if not isinstance(value, Tensor) or value.ndim > 1:
                continue
            rows, value = self._rows.setdefault(name, []), value.detach().expand_as(residual)
            rows.append(tracker.write(rows[-1], value) if rows and tracker is not None else value)

    def stacked(self) -> dict[str, Tensor]:
        return {name: torch.stack(rows) for name, rows in self._rows.items()}
