"""States a problem as it is written, and splits it for the solvers. `docs/modelling.md` describes it."""

from torch_admm.modelling.expressions import Variable
from torch_admm.modelling.statement import Problem, explain

__all__ = ["Problem", "Variable", "explain"]
