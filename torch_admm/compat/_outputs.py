"""The outputs of a CvxpyLayer that cvxpylayers would read from the wrong entries of the cone program's solution.

Each is a sparse linear function of x or of the multipliers z. Its entries are appended to that vector, and the layer is
told to read them there.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse
import torch
from cvxpy.constraints.cones import Cone
from cvxpylayers.utils.parse_args import LayersContext, VariableRecovery
from numpy import ndarray
from torch import Tensor

from torch_admm._core.host import upload


class Extension(NamedTuple):
    """The sparse matrix that takes a vector of `size` entries to the `added` ones that follow it."""

    size: int
    added: int
    rows: ndarray
    columns: ndarray
    weights: ndarray

    def joined(self, block: scipy.sparse.coo_array, start: int) -> tuple["Extension", slice]:
        """With more rows, which read the vector from `start` on, and where their results will be."""
        new = self.added + block.row.astype(np.int64), start + block.col.astype(np.int64), block.data
        grown = Extension(self.size, self.added + block.shape[0], *map(np.concatenate, zip(self[2:], new, strict=True)))
        return grown, slice(self.size + self.added, self.size + grown.added)

    def _entries(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        weights = torch.from_numpy(self.weights).to(like.dtype).to(like.device, non_blocking=True)
        return upload(self.rows, like.device), upload(self.columns, like.device), weights

    def extended(self, vectors: Tensor) -> Tensor:
        if not self.added:
            return vectors
        rows, columns, weights = self._entries(vectors)
        whole = vectors.new_zeros(len(vectors), self.size + self.added)
        whole[:, : self.size] = vectors
        return whole.index_add_(1, self.size + rows, vectors[:, columns] * weights)

    def pulled_back(self, grads: Tensor) -> Tensor:
        if not self.added:
            return grads
        rows, columns, weights = self._entries(grads)
        return grads[:, : self.size].index_add(1, columns, grads[:, self.size + rows] * weights)


def no_extension(size: int) -> Extension:
    return Extension(size, 0, np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))


def _entries_of(variable: cp.Variable) -> scipy.sparse.coo_array | None:
    """The map from the entries that CVXPY keeps of a variable to all of them, by columns. None if it keeps all."""
    shape, attributes = variable.shape, variable.attributes
    kept = np.full(shape, -1)
    if attributes["diag"]:
        np.fill_diagonal(kept, np.arange(shape[0]))
    elif variable.sparse_idx is not None:
        kept[variable.sparse_idx] = np.arange(len(variable.sparse_idx[0]))
    elif attributes["symmetric"] or attributes["PSD"] or attributes["NSD"]:
        rows, columns = np.triu_indices(shape[-1])
        triangles = np.arange(math.prod(shape[:-2]) * len(rows)).reshape((*shape[:-2], -1), order="F")
        kept[..., rows, columns] = kept[..., columns, rows] = triangles
    else:
        return None
    kept = kept.ravel("F")
    (rows,) = np.nonzero(kept >= 0)
    return scipy.sparse.coo_array((np.ones(len(rows)), (rows, kept[rows])), (len(kept), kept.max() + 1))


def _multiplier_of(constraint: Cone, position: int, solver: str) -> scipy.sparse.coo_array:
    """The map from z on a cone constraint's rows to the multiplier of one of its arguments, by columns.

    CVXPY rewrites the constraint as M·arguments in standard cones, so the multipliers are Mᵀz. It gives M when it
    rewrites the same constraint on plain variables.
    """
    arguments = [cp.Variable(argument.shape) for argument in constraint.args]
    data = cp.Problem(cp.Minimize(0), [constraint.copy(arguments)]).get_problem_data(solver, canon_backend="SCIPY")[0]
    program = data[cp.settings.PARAM_PROB]
    if len(program.constraints) > 1:
        raise ValueError(f"CVXPY approximates a {type(constraint).__name__}, so it has no multiplier to be an output.")
    first = program.var_id_to_col[arguments[position].id]
    return scipy.sparse.coo_array(-data["A"][:, first : first + arguments[position].size].T)


def _refuse_complex(what: str, expressions: Sequence[cp.Expression]) -> None:
    if any(expression.is_complex() for expression in expressions):
        raise ValueError(
            f"{what} is complex, and a CvxpyLayer takes and returns real tensors only. State its real and imaginary "
            "parts separately, or state the problem as a ta.Problem."
        )


def redirect_outputs(context: LayersContext, solver: str, n: int, m: int) -> tuple[Extension, Extension]:
    """The extensions of x and of z, which have n and m entries. The context is changed to read from them."""
    for parameter in context.parameters:
        _refuse_complex(f"The parameter {parameter.name()}", [parameter])
    assert context.problem is not None and context.variables is not None
    owners = {v.id: (rule, k) for rule in context.problem.constraints for k, v in enumerate(rule.dual_variables)}
    primal, dual = no_extension(n), no_extension(m)
    for index, (variable, recovery) in enumerate(zip(context.variables, context.var_recover, strict=True)):
        if recovery.primal is not None:
            _refuse_complex(f"The variable {variable.name()}", [variable])
            if (block := _entries_of(variable)) is not None:
                primal, places = primal.joined(block, recovery.primal.start)
                context.var_recover[index] = VariableRecovery(places, None, variable.shape)
        elif recovery.dual is not None:
            constraint, position = owners[variable.id]
            _refuse_complex(f"The multiplier of {constraint}", constraint.args)
            if isinstance(constraint, Cone):
                start = recovery.dual.start - sum(earlier.size for earlier in constraint.dual_variables[:position])
                dual, places = dual.joined(_multiplier_of(constraint, position, solver), start)
                context.var_recover[index] = VariableRecovery(None, places, variable.shape, source="dual")
    return primal, dual


def read_by_outputs(context: LayersContext, primal: Extension, dual: Extension) -> tuple[ndarray, ndarray]:
    """The masks of the entries of x and of z that the redirected outputs depend on."""
    x, z = (np.isin(np.arange(own.size + own.added), own.columns) for own in (primal, dual))
    for recovery in context.var_recover:
        if recovery.primal is not None:
            x[recovery.primal] = True
        else:
            z[recovery.dual] = z[list(getattr(recovery, "dual_indices", None) or ())] = True
    return x[: primal.size], z[: dual.size]
