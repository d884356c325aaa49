"""A start from the compiled interior-point method, for a form whose functions all have a cone form.

On a CPU that finds the active set many times faster than Newton's method in torch, which then only has to confirm it.
"""

import functools
import math
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_admm._core.extras import optional
from torch_admm._core.host import on_host
from torch_admm._core.structure import library_only
from torch_admm.functions._cone_form import ConeProgram, Entries, NoConeForm
from torch_admm.operators import _entries as sparse
from torch_admm.solvers.conic.layout import Cones, Layout
from torch_admm.solvers.newton.algebra import Matrices, added


class Start(NamedTuple):
    """x and y, which samples they solve, and how many steps each took."""

    x: Tensor
    y: Tensor
    solved: Tensor
    steps: Tensor


def _program(algebra: Matrices) -> ConeProgram | None:
    """Its first unknowns are the rows Ax."""
    form = algebra.form
    program, rows = ConeProgram(form.height), torch.arange(form.height)[None]
    try:
        for piece in form.pieces:
            if not library_only(piece.function):
                return None
            piece.function._cone_form(program, Entries.of(piece.argument(piece.own(rows))), algebra.a.new_ones(()))
    except NoConeForm:
        return None
    return program


def _stacked(program: ConeProgram) -> tuple[Cones, sparse.Entries, Tensor]:
    """The cones, and the matrix and the constant that give their rows from the unknowns."""
    matrices, constants, first = [], [], 0
    sizes: dict[str, list[int]] = {kind: [] for kind in program.cones}
    for kind, arrays in program.cones.items():
        for parts in arrays:
            widths = [part.constant.shape[-1] for part in parts]
            shape = (*parts[0].constant.shape[1:-1], sum(widths))
            if not (count := math.prod(shape)):
                continue
            for part, rows in zip(parts, torch.arange(first, first + count).view(shape).split(widths, -1), strict=True):
                each = rows[..., None].expand(part.unknowns.shape[1:]).flatten()
                matrices.append(sparse.Entries(each, part.unknowns.flatten(), part.factors.flatten(1)))
                constants.append(sparse.Entries(rows.flatten(), rows.flatten(), part.constant.flatten(1)))
            sizes[kind] += [shape[-1]] * (count // shape[-1])
            first += count
    orders = tuple(math.isqrt(2 * size) for size in sizes["semidefinite"])
    cones = Cones(
        sum(sizes["zero"]), sum(sizes["nonnegative"]), tuple(sizes["second_order"]), orders, len(sizes["exponential"])
    )
    places, _, values = sparse.joined(constants)
    return cones, sparse.joined(matrices), added(values, places, first)


def _in_variables(algebra: Matrices, matrix: sparse.Entries) -> sparse.Entries:
    """A matrix on the program's unknowns, as one on x and the new unknowns."""
    m, n = algebra.form.height, algebra.form.size
    old = matrix.columns < m
    own, new = (sparse.Entries(matrix.rows[one], matrix.columns[one], matrix.values[:, one]) for one in (old, ~old))
    counts = torch.bincount(algebra.rows, minlength=m)
    lengths = counts[own.columns]
    left = torch.repeat_interleave(lengths)
    right = torch.arange(len(left)) + ((counts.cumsum(0) - counts)[own.columns] - lengths.cumsum(0) + lengths)[left]
    values = own.values.index_select(1, left) * algebra.a.index_select(1, right)
    return sparse.joined([sparse.Entries(own.rows[left], algebra.columns[right], values), new.moved(0, n - m)])


def _merged(matrix: sparse.Entries, width: int) -> tuple[bytes, Tensor]:
    """The places of a matrix's entries in row-major order, each once, and their values."""
    places, index = np.unique((matrix.rows * width + matrix.columns).numpy(), return_inverse=True)
    return places.tobytes(), added(matrix.values, torch.from_numpy(index), len(places))


@functools.lru_cache(maxsize=32)
def _structure(kernel: ModuleType, size: int, P: bytes, A: bytes, cones: Cones) -> Any:
    quadratic, linear = (np.divmod(np.frombuffer(places, np.int64), size) for places in (P, A))
    return kernel.Structure(Layout(size, quadratic, linear, cones))


def interior_start(algebra: Matrices, tol: float, most_steps: int) -> Start | None:
    """None where a function has no cone form, or the kernel is not at hand."""
    form, m, n = algebra.form, algebra.form.height, algebra.form.size
    program = None if form.complex or not on_host(algebra.a) else _program(algebra)
    if program is None or not any(program.cones.values()):
        return None
    if (kernel := optional("torch_admm.solvers.conic.solve")) is None:
        return None
    batch, size = form.problem.batch, n + program.size - m
    cones, rows, b = _stacked(program)
    costs = torch.zeros(batch, program.size, dtype=form.dtype)
    for cost in program.linear:
        costs += added(cost.factors.flatten(1), cost.unknowns.flatten(), program.size)
    q = form.gradient(costs.new_zeros(batch, n)) + algebra.transposed_times(costs[:, :m])
    upper = algebra.p_rows <= algebra.p_columns
    squares = [
        sparse.Entries(u.unknowns.flatten(), u.unknowns.flatten(), w.flatten(1)).moved(n - m, n - m)
        for u, w in program.squares
    ]
    hessian = sparse.Entries(algebra.p_rows[upper], algebra.p_columns[upper], algebra.p[:, upper])
    (P, p), (A, a) = (_merged(one, size) for one in (sparse.joined([hessian, *squares]), _in_variables(algebra, rows)))
    values = torch.cat([t.expand(max(len(p), len(a)), -1) for t in (p, -a)], 1)
    data = (t.contiguous().numpy() for t in (values, torch.cat([q, costs[:, m:]], 1), b.expand(batch, -1)))
    result = kernel.solve(_structure(kernel, size, P, A, cones), *data, tol, most_steps)
    x, duals, solved = map(torch.from_numpy, (result.x, result.z, result.status == 0))
    y = costs - added(duals.index_select(1, rows.rows) * rows.values, rows.columns, program.size)
    return Start(x[:, :n], y[:, :m], solved, torch.from_numpy(result.iterations))
